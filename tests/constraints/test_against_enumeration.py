"""Every pair of constraints, and every method, against all the labellings of a few rows."""

import math
import os
from itertools import product
from unittest import mock

import numpy as np
import pytest

from sossdp_ray import Outliers, solve, verify
from sossdp_ray.bounds.anchors.parameters import params as anchor_params
from sossdp_ray.bounds.searches import SEARCHES
from sossdp_ray.search.state import State
from tests.constraints.cases import NEW, PAIRS, Case, random_case

SEEDS = {"brief": 1, "thorough": 60}.get(os.environ.get("HYPOTHESIS_PROFILE"), 7)


def solved(case, proof, **options):
    """Return the result, after checking it and each search's own bound; None if it is refused."""
    optimum = case.optimum()
    unclamped = [0.0]
    clamped = State.lower_bound.fget

    def watched(state):
        unclamped.extend(state.reduction.shrunk.bounds.lift(each.bound) for each in state.searches)
        return clamped(state)

    try:
        with mock.patch.object(State, "lower_bound", property(watched)):
            result = solve(case.points, case.k, **case.options, **options, certificate=proof)
    except ValueError:
        assert optimum == math.inf
        return None
    checked = verify(proof, case.points)
    assert max(*unclamped, checked.lower_bound) <= optimum * (1 + 1e-12)
    assert checked.lower_bound == pytest.approx(result.lower_bound, rel=1e-5, abs=1e-9)
    if result.labels is not None:
        cost = case.costs(result.labels[None])[0]
        assert [result.objective, checked.objective] == pytest.approx([cost, cost], abs=1e-12)
    return result


@pytest.mark.parametrize("kinds", PAIRS, ids="+".join)
def test_the_optimum_is_found_and_proved(kinds, tmp_path):
    for seed in range(SEEDS):
        case = random_case(seed, kinds)
        if result := solved(case, tmp_path / "proof"):
            assert result.status == ("optimal" if result.labels is not None else "infeasible")
            assert result.objective == pytest.approx(case.optimum(), rel=1e-4, abs=1e-12)


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        *product(["types", "anchors", "enumeration"], NEW),
        *product(
            ["tree", "subsets", "prices", "spectral"], [each for each in NEW if each != "outliers"]
        ),
    ],
)
def test_no_method_passes_the_optimum(method, kind, tmp_path):
    for seed in range(min(SEEDS, 3) if SEEDS < 10 else SEEDS):
        case = random_case(seed, (kind, "links"))
        if case.k > 1 or kind != "sizes":  # one size for one cluster is no general constraint
            solved(case, tmp_path / "proof", method=method, node_limit=4)


@pytest.mark.parametrize("whole_up_to", [100, 0], ids=["whole", "in parts"])
def test_anchors_are_valid_and_often_tight(whole_up_to, monkeypatch, tmp_path):
    monkeypatch.setattr(anchor_params, "whole_up_to", whole_up_to)
    monkeypatch.setattr(anchor_params, "part_size", 3)
    monkeypatch.setattr(anchor_params, "points_per_cluster", 1)
    shares = []
    for seed, kinds in product(
        range(max(SEEDS, 6)), [("outliers",), ("fixed",), ("fixed", "outliers")]
    ):
        case = random_case(seed, kinds)
        result = solved(case, tmp_path / "proof", method="anchors")
        shares.append(result.lower_bound / (case.optimum() or 1))
    assert sum(share > (0.98 if whole_up_to else 0.3) for share in shares) >= len(shares) / 5


@pytest.mark.parametrize("penalty", [0.01, 300.0])
def test_anchors_mend_a_poor_penalty_for_outliers(penalty, monkeypatch, tmp_path):
    points = np.array([[0, 0], [0, 1], [1, 0], [9, 0], [9, 1], [8, 0], [4, 9], [5, -7.0]])
    case = Case(points, 2, np.ones(8), [Outliers(2)])
    monkeypatch.setattr("sossdp_ray.bounds.anchors.search.row_penalty", lambda *_: penalty)
    assert solved(case, tmp_path / "proof", method="anchors").gap < 0.05
    monkeypatch.setattr(anchor_params, "most_penalties", 1)
    assert solved(case, tmp_path / "proof", method="anchors").gap > 0.5


@pytest.mark.parametrize("method", ["types", "anchors"])
def test_equal_rows_may_be_left_out_in_part(method, tmp_path):
    points = np.repeat([[0.0], [1.0], [5.0], [30.0]], [2, 1, 2, 3], axis=0)
    for count in (1, 2, 3):
        case = Case(points, 2, np.ones(8), [Outliers(count)])
        result = solved(case, tmp_path / "proof", method=method)
        assert result.objective == pytest.approx(case.optimum())
        assert result.status == "optimal" or method == "anchors"


@pytest.mark.parametrize("search", SEARCHES, ids=lambda search: search.method)
def test_a_method_that_knows_no_outliers_refuses_them(search):
    points = [[0.0], [1.0], [10.0], [11.0], [500.0]]
    options = {"constraints": [Outliers(1)], "method": search.method}
    if search.method in ("types", "anchors", "enumeration", "heuristic"):
        result = solve(points, 2, **options)
        assert result.labels.tolist() == [0, 0, 1, 1, -1]
        assert result.lower_bound <= result.objective == 1
        assert result.lower_bound > 0.99 or search.method in ("anchors", "heuristic")
    else:
        with pytest.raises(ValueError, match=r"cannot keep outliers|not apply to coordinates"):
            solve(points, 2, **options)


@pytest.mark.slow
def test_the_heuristic_alone_keeps_the_constraints_and_mostly_finds_the_optimum(tmp_path):
    cases = [random_case(0, kinds) for kinds in PAIRS]
    feasible = [case for case in cases if case.optimum() < math.inf]
    costs = [solved(case, tmp_path / "proof", method="heuristic").objective for case in feasible]
    misses = [cost > case.optimum() + 1e-9 for case, cost in zip(feasible, costs, strict=True)]
    assert max(costs) < math.inf and sum(misses) <= 3 and len(feasible) > 20
