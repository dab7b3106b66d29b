"""Whole solves against every possible clustering."""

import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sossdp_ray import solve
from sossdp_ray.engine.running import run_task
from sossdp_ray.search.contract import Candidate, Finished
from tests import oracle
from tests.oracle import cases, check_result


@given(cases(), st.booleans(), st.sampled_from(["best", "depth", "breadth"]))
@settings(max_examples=3 * settings().max_examples)
def test_the_optimum_is_found_and_proved(case, cuts, order):
    result = solve(case.points, case.k, **case.options, cuts=cuts, order=order, method="tree")
    assert result.status == ("optimal" if math.isfinite(case.optimum) else "infeasible")
    check_result(result, case)


@given(cases())
@settings(max_examples=2 * settings().max_examples)
def test_and_by_the_race_of_all_the_searches(case):
    result = solve(case.points, case.k, **case.options)
    assert result.status == ("optimal" if math.isfinite(case.optimum) else "infeasible")
    check_result(result, case)


@given(cases())
def test_the_tree_alone_finds_the_optimum(case):
    def poor(instance, *others):
        return None if len(instance.apart) else Candidate.of(instance, np.zeros(len(instance), int))

    with (
        mock.patch("sossdp_ray.heuristics.opening.first_clustering", poor),
        mock.patch("sossdp_ray.heuristics.hints.sdp_init", return_value=None),
        mock.patch("sossdp_ray.heuristics.search.improved", return_value=None),
    ):
        result = solve(case.points, case.k, **case.options, gap=1e-6, cuts=False)
    assert result.status in ("optimal", "infeasible")
    check_result(result, case, 1e-6)


@given(cases(must=0), st.booleans())
def test_every_node_has_a_valid_bound(case, cuts):
    seen = []

    def watched(task, context, *others, **named):
        for report in run_task(task, context, *others, **named):
            if isinstance(report, Finished) and hasattr(task, "path"):
                seen.append((context.common.instance, task.path, report.proved.bound))
            yield report

    with mock.patch("sossdp_ray.engine.local.run_task", watched):
        result = solve(case.points, case.k, **case.options, cuts=cuts, gap=1e-7, method="tree")
    assert len(seen) >= result.nodes and result.status in ("optimal", "infeasible")
    for instance, path, bound in seen:
        together, apart = (
            path.pairs[path.is_together],
            [*path.pairs[~path.is_together], *instance.apart],
        )
        best = min(
            oracle.optimum(instance.points, k, instance.weights, together, apart)
            for k in range(1, case.k + 1)
        )
        assert bound <= best * (1 + 1e-12)


@given(cases(), st.integers(0, 4))
def test_a_solve_cut_short_is_still_right(case, nodes):
    result = solve(case.points, case.k, **case.options, cuts=False, node_limit=nodes)
    assert result.nodes <= nodes
    assert result.status in ("optimal", "infeasible", "node_limit")
    check_result(result, case)


@given(cases())
@settings(max_examples=settings().max_examples // 4)
def test_clarabel_proves_the_same_optimum(case):
    result = solve(case.points, case.k, **case.options, backend="clarabel")
    assert result.status in ("optimal", "infeasible")
    check_result(result, case)


def test_a_solver_that_always_fails_only_makes_the_tree_larger():
    case = oracle.random_case(1, 7, 2)
    with mock.patch("sossdp_ray.bounds.sdp.admm.Admm._project", side_effect=np.linalg.LinAlgError):
        result = solve(case.points, 2, method="tree")
    assert result.status == "optimal"
    assert result.nodes > 10
    check_result(result, case)


@pytest.mark.parametrize("k", [2, 5, 9])
def test_one_column_agrees_with_dynamic_programming(k):
    values = np.random.default_rng(k).exponential(size=120)
    result, best = solve(values, k, method="tree"), oracle.line_optimum(values, k)
    assert result.status == "optimal"
    assert result.lower_bound <= best <= result.objective * (1 + 1e-12)
