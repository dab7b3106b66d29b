"""What the checker makes of certificates under the general constraints, honest or not."""

import math

import numpy as np
import pytest
from hypothesis import settings

from sossdp_ray import Balance, Density, FixedCenters, Outliers, Sizes, UnsoundError, solve, verify
from tests.certificates import leaves, mangled, packed, unpacked
from tests.constraints.cases import random_case

LINE = np.array([0.0, 1, 2, 3, 10, 11, 12, 13])[:, None]


@pytest.fixture
def proof(tmp_path):
    return tmp_path / "proof"


def checked(parts, points, proof):
    proof.write_bytes(packed(parts))
    return verify(proof, points)


def test_the_verification_states_the_constraints(proof):
    groups = list("abababab")
    given = [
        Density(5, 1),
        Balance(groups, 0.3),
        Sizes(max=[4, 5]),
        FixedCenters([[1.0]]),
        Outliers(1, 0.5),
    ]
    solve(LINE, 2, constraints=given, certificate=proof)
    stated = verify(proof, LINE).constraints
    assert [
        {name: np.asarray(value).tolist() for name, value in each.items()} for each in stated
    ] == [
        {"kind": "Outliers", "count": 1, "cost": 0.5},
        {"kind": "FixedCenters", "centers": [[1]]},
        {"kind": "Sizes", "min": [0, 0], "max": [4, 5], "loads": [1] * 8},
        {"kind": "Balance", "groups": [0, 1] * 4, "within": 0.3},
        {"kind": "Density", "radius": 5, "neighbors": 1},
    ]


@pytest.mark.parametrize(
    ("options", "labels", "fault"),
    [
        ({"constraints": [Outliers(1)]}, [-1, -1, 0, 0, 1, 1, 1, 1], "too many outliers"),
        ({"constraints": [Outliers(4)]}, [-1, -1, -1, -1, 1, 1, 1, 1], "empty"),
        ({"constraints": [Density(9, 1)]}, [-1, 0, 0, 0, 1, 1, 1, 1], "out of range"),
        ({"constraints": [Sizes(max=[3, 5])]}, [0, 0, 0, 0, 1, 1, 1, 1], "cluster 0 break"),
        ({"constraints": [Sizes(min=[3, 5])]}, [0, 0, 0, 0, 1, 1, 1, 1], "cluster 1 break"),
        ({"constraints": [Balance(list("aaabbbba"), 0.2)]}, [0, 0, 0, 0, 1, 1, 1, 1], "balance"),
        ({"constraints": [Density(1, 1)]}, [0, 0, 0, 1, 1, 1, 1, 1], "too few neighbours"),
        ({"constraints": [Outliers(2)], "must_link": [(0, 1)]}, [-1, 0, 0, 0, 1, 1, 1, 1], "must"),
        ({"constraints": [Outliers(2)], "min_split": 1.5}, [-1, 0, 1, 1, 1, 1, 1, 1], "too near"),
        ({"constraints": [Outliers(2)], "max_diameter": 2}, [-1, 0, 0, 0, 1, 1, 1, 1], "too wide"),
    ],
)
def test_labels_that_break_a_constraint_are_refused(options, labels, fault, proof):
    solve(LINE, 2, **options, certificate=proof)
    with pytest.raises(UnsoundError, match=fault):
        checked(unpacked(proof) | {"labels.npy": np.array(labels)}, LINE, proof)


@pytest.mark.parametrize("method", ["tree", "subsets", "prices", "line", "spectral"])
def test_a_bound_that_ignores_outliers_cannot_be_passed_off_as_one_with_them(method, proof):
    points = LINE if method == "line" else np.random.default_rng(0).normal(size=(12, 3))
    assert solve(points, 2, method=method, node_limit=3, certificate=proof).lower_bound > 0
    forged = {"outliers.npy": np.array([2.0, 0]), "labels.npy": np.empty(0, int)}
    with pytest.raises(UnsoundError, match="ignores the outliers"):
        checked(unpacked(proof) | forged, points, proof)


def test_equal_rows_may_not_be_merged(proof):
    points = np.array([[0.0], [0], [0], [5], [9], [8]])
    solve(points, 2, constraints=[Outliers(1)], certificate=proof)
    with pytest.raises(UnsoundError, match="merges rows"):
        checked(unpacked(proof) | {"groups.npy": np.array([0, 0, 0, 1, 2, 3])}, points, proof)


def branched():
    """Its root is far below its optimum, with sizes for each cluster and outliers."""
    return random_case(17, ("sizes", "outliers"))


def test_branching_on_boxes_closes_a_gap(proof):
    case = branched()
    result = solve(case.points, case.k, **case.options, method="types", gap=1e-3, certificate=proof)
    assert result.status == "optimal" and result.nodes > 2
    assert result.node_log[0].lower_bound < 0.99 * case.optimum()
    assert 0.999 * case.optimum() <= verify(proof, case.points).lower_bound <= case.optimum()


@pytest.mark.parametrize("method", ["types", "anchors", "enumeration"])
@pytest.mark.parametrize("kinds", [None, ("fixed", "balance"), ("outliers", "links")], ids=str)
def test_no_altered_proof_passes_the_optimum(method, kinds, proof):
    case = random_case(3, kinds) if kinds else branched()
    solve(case.points, case.k, **case.options, method=method, node_limit=5, certificate=proof)
    honest = packed(unpacked(proof) | {"labels.npy": np.empty(0, int)})
    optimum = case.optimum()
    accepted = 0
    for seed in range(2 * settings().max_examples):
        rng = np.random.default_rng(seed)
        proof.write_bytes(honest)
        parts = unpacked(proof)
        for holder in [parts, *leaves(parts)]:
            _alter(holder, rng)
        try:
            assert checked(parts, case.points, proof).lower_bound <= optimum < math.inf
            accepted += 1
        except UnsoundError:
            pass
    assert accepted


def _alter(holder, rng):
    """Change one array of the proof, and none of the problem."""
    of_proof = {"basis", "origin", "boxes", "counts", "box_types", "parts", "penalty"}
    names = sorted(name for name in holder if "labels.npy" not in holder or name[:-4] in of_proof)
    if not names or rng.random() < 0.3:
        return
    array = holder[name := rng.choice(names)]
    is_changed = rng.random(array.shape) < rng.choice([0.2, 1])
    if array.dtype.kind == "f":
        changed = array * rng.choice([-1, 0.5, 0.99, 1.01, 2, 1e6])
    else:
        changed = array + rng.choice([-1, 1])
    holder[name] = np.where(is_changed, changed, array)


@pytest.mark.parametrize("method", ["types", "anchors", "enumeration"])
def test_a_mangled_statement_is_refused_or_checked_without_a_crash(method, proof):
    given = [
        FixedCenters([[1.0]]),
        Density(5, 1),
        Balance(np.arange(8) % 2, 0.4),
        Sizes(max=[4, 5]),
    ]
    solve(
        LINE, 2, constraints=[*given, Outliers(1)], method=method, node_limit=1, certificate=proof
    )
    honest = proof.read_bytes()
    refused = 0
    for seed in range(3 * settings().max_examples):
        proof.write_bytes(honest)
        try:
            checked(mangled(unpacked(proof), np.random.default_rng(seed)), LINE, proof)
        except ValueError:
            refused += 1
    assert refused > settings().max_examples
