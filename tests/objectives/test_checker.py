"""What the checker makes of certificates with pair costs, honest or not."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import settings

from sossdp_ray import UnsoundError, solve, solve_graph, verify
from tests.certificates import leaves, mangled, packed, unpacked
from tests.objectives.cases import random_case

KINDS = ["normalized", "ratio", "rbf", "precomputed"]
NO_LABELS = {"labels.npy": np.empty(0, int)}


@pytest.fixture
def proof(tmp_path):
    return tmp_path / "proof"


def checked(parts, data, proof):
    proof.write_bytes(packed(parts))
    return verify(proof, data)


def with_manifest(parts, **entries):
    return parts | {"manifest.json": parts["manifest.json"] | entries}


def test_the_verification_states_the_objective(proof):
    case = random_case(0, "rbf")
    case.solve(gamma=0.7, certificate=proof)
    stated = verify(proof, case.data)
    assert (stated.criterion, stated.kernel, stated.gamma) == ("kernel k-means", "rbf", 0.7)


def test_another_graph_is_refused(proof):
    case = random_case(0, "ratio", n=6)
    case.solve(certificate=proof)
    with pytest.raises(UnsoundError, match="other data"):
        verify(proof, 2 * case.data)
    with pytest.raises(UnsoundError, match="shape"):
        verify(proof, np.pad(case.data, (0, 1)))


def test_a_graph_has_its_own_weights(proof):
    case = random_case(0, "normalized", k=2)
    result = case.solve(certificate=proof)
    forged = unpacked(proof) | {"weights.npy": np.ones(len(case.data))}
    assert checked(forged, case.data, proof).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("kind", ["normalized", "sigmoid", "precomputed"])
@pytest.mark.parametrize("method", ["subsets", "prices", "line", "spectral", "enumeration"])
def test_a_method_that_does_not_apply_is_refused(kind, method, proof):
    case = random_case(0, kind, k=2)
    with pytest.raises(ValueError, match="does not apply"):
        case.solve(method=method)
    case.solve(certificate=proof)
    with pytest.raises(UnsoundError, match="needs coordinates|not bounded by subsets"):
        checked(with_manifest(unpacked(proof), method=method), case.data, proof)


@pytest.mark.parametrize(
    ("forged", "fault"),
    [
        ({"groups.npy": np.array([0, 0, 1, 2, 3, 4])}, "merges rows"),
        ({"weights.npy": np.array([0.0, 1, 1, 1, 1, 1])}, "has no weight"),
        ({"limits.npy": np.array([0, np.inf, 9, 0])}, "need coordinates"),
        ({"outliers.npy": np.array([1.0, 0])}, "need coordinates"),
    ],
)
def test_a_statement_that_would_change_the_optimum_is_refused(forged, fault, proof):
    case = random_case(0, "rbf", n=6, k=2)
    case.solve(certificate=proof)
    with pytest.raises(UnsoundError, match=fault):
        checked(unpacked(proof) | forged, case.data, proof)


@pytest.mark.parametrize("kind", KINDS)
def test_no_altered_proof_passes_the_optimum(kind, proof):
    case = random_case(1, kind, "sizes" if kind == "ratio" else None, n=8, k=3)
    case.solve(certificate=proof, cuts=kind == "rbf")
    honest = packed(unpacked(proof) | NO_LABELS)
    optimum = case.optimum()
    accepted = 0
    for seed in range(settings().max_examples):
        rng = np.random.default_rng(seed)
        proof.write_bytes(honest)
        parts = unpacked(proof)
        for leaf in filter(None, leaves(parts)):
            array = leaf[name := rng.choice(sorted(leaf))]
            if array.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    leaf[name] = array * rng.choice([-1, 0.5, 0.999, 1.001, 2]).astype(array.dtype)
        try:
            assert checked(parts, case.data, proof).lower_bound <= optimum
            accepted += 1
        except UnsoundError:
            pass
    assert accepted


@pytest.mark.parametrize("kind", KINDS)
def test_a_proof_for_a_dearer_objective_does_not_carry_over(kind, proof):
    case = random_case(0, kind, n=8, k=3)
    case.solve(certificate=proof)
    dear = unpacked(proof) | NO_LABELS
    case.data[0] *= 0.3
    case.data[:, 0] *= 0.3
    case.solve(certificate=proof)
    forged = with_manifest(dear, points=unpacked(proof)["manifest.json"]["points"])
    with pytest.raises(UnsoundError, match="not positive definite"):
        checked(forged, case.data, proof)


@pytest.mark.parametrize("kind", KINDS)
def test_a_mangled_statement_is_refused_or_checked_without_a_crash(kind, proof):
    case = random_case(1, kind, "links", n=7, k=3)
    case.solve(certificate=proof)
    honest = proof.read_bytes()
    refused = 0
    for seed in range(settings().max_examples):
        proof.write_bytes(honest)
        try:
            checked(mangled(unpacked(proof), np.random.default_rng(seed)), case.data, proof)
        except ValueError:
            refused += 1
    assert refused


def test_cancellation_in_a_kernel_never_raises_a_bound(proof):
    """With one cluster the bound is the cost itself, less the margins."""
    for seed in range(12):
        points = 3e3 + np.random.default_rng(seed).random((4, 1)) * 0.1
        values = [
            [(Fraction(a) * Fraction(b) + 1) ** 3 for b in points[:, 0]] for a in points[:, 0]
        ]
        exact = sum(values[i][i] for i in range(4)) - sum(map(sum, values)) / 4
        result = solve(points, 1, kernel="poly", certificate=proof)
        unlabelled = checked(unpacked(proof) | NO_LABELS, points, proof)
        assert 0.5 * exact < max(result.lower_bound, unlabelled.lower_bound) <= exact


def test_rounding_in_a_cut_never_raises_a_bound(proof):
    """With a cluster for each vertex the bound is the cost itself, less the margins."""
    for seed in range(12):
        upper = np.triu(np.random.default_rng(seed).random((5, 5)), 1)
        exact = 2 * sum(map(Fraction, upper.ravel()))
        result = solve_graph(upper + upper.T, 5, "ratio", certificate=proof)
        unlabelled = checked(unpacked(proof) | NO_LABELS, upper + upper.T, proof)
        assert 0.999 * exact < max(result.lower_bound, unlabelled.lower_bound) <= exact


def test_contracting_light_edges_caps_the_bound(proof):
    path = np.eye(6, k=1) * [0, 1, 1.1, 1.1, 1.1, 1.1]
    solve_graph(path + path.T, 2, "ratio", certificate=proof)
    parts = {name: part for name, part in unpacked(proof).items() if "leaves/" not in name}
    parts |= {"groups.npy": np.array([0, 1, 1, 1, 1, 1]), "uncut_weight.npy": np.array([1.05])}
    parts |= {"pairs.npy": np.full((1, 2), -1), "first_children.npy": np.array([-1])}
    parts |= {"witnessed.npy": np.array([0]), "leaves/0.npz": {}} | NO_LABELS
    assert checked(parts, path + path.T, proof).lower_bound == pytest.approx(4 * 1.05 / 6)
