"""One column, against enumeration, exact arithmetic and the textbook dynamic programme."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray import solve, verify
from sossdp_ray.bounds.line.task import _solved
from tests import exact, oracle
from tests.certificates import agree


@given(oracle.cases(must=0, cannot=0))
def test_the_enumerated_optimum_is_found_and_proved(case):
    case.points = case.points[:, :1]
    result = solve(case.points, case.k, **case.options, method="line", gap=1e-6)
    assert result.status == "optimal"
    oracle.check_result(result, case, 1e-6)


@given(oracle.cases(cannot=0))
def test_must_links_are_kept(case):
    case.points = case.points[:, :1]
    result = solve(case.points, case.k, **case.options, method="line")
    assert result.status in ("optimal", "infeasible")
    oracle.check_result(result, case)


@oracle.often_tight(0.99)
@given(seed=oracle.seeds, far=st.sampled_from([0, 1e9]), power=st.floats(-4, 12))
def test_no_penalty_gives_a_bound_above_the_exact_optimum(tight, seed, far, power):
    rng = np.random.default_rng(seed)
    values = np.sort(rng.normal(size=7) + far * rng.integers(2, size=7))
    weights = 10 ** rng.uniform(-3, 3, 7)
    path = _solved(values, weights, 10**power)
    for k in {2, min(path.count, 4)}:
        best = exact.optimum(values[:, None], weights, k)
        assert Fraction(path.bound(k)) <= best
        tight(path.bound(k), float(best) if k == path.count else 0)


@pytest.mark.parametrize("k", [2, 7, 40])
@pytest.mark.parametrize("shape", ["skewed", "even", "repeated"])
def test_auto_agrees_with_the_textbook_programme(shape, k, tmp_path):
    rng = np.random.default_rng(k)
    values = {
        "skewed": rng.lognormal(size=1500),
        "even": np.arange(131.0),  # where many numbers of clusters tie under one penalty
        "repeated": rng.integers(90, size=700) ** 2.0,
    }[shape]
    result = solve(values, k, gap=1e-8, certificate=tmp_path / "proof")
    assert (result.status, result.method, result.nodes) == ("optimal", "line", 1)
    assert result.objective == pytest.approx(oracle.line_optimum(values, k), rel=1e-9)
    agree(verify(tmp_path / "proof", values), result)


def test_far_points_take_no_digits_from_the_rest(tmp_path):
    values = np.random.default_rng(0).normal(size=400)
    both = np.concatenate([values, values[:50] + 1e9, [-1e15]])
    result = solve(both, 7, gap=1e-6, certificate=tmp_path / "proof")
    splits = range(1, 6)
    best = min(
        oracle.line_optimum(values, 6 - k) + oracle.line_optimum(both[400:450], k) for k in splits
    )
    assert result.status == "optimal" and result.objective == pytest.approx(best, rel=1e-9)
    agree(verify(tmp_path / "proof", both), result)


def test_a_checkpoint_keeps_the_proof(tmp_path):
    values, options = (
        oracle.uniform(50, d=1),
        {"checkpoint": tmp_path, "certificate": tmp_path / "c"},
    )
    first, again = solve(values, 4, **options), solve(values, 4, **options)
    assert (again.nodes, again.lower_bound) == (1, first.lower_bound)
    agree(verify(tmp_path / "c", values), again)


def test_what_is_no_line_is_refused_or_left_to_the_others():
    with pytest.raises(ValueError, match="one column, and there are 2"):
        solve(oracle.uniform(9), 2, method="line")
    with pytest.raises(ValueError, match="cannot keep cannot-links"):
        solve([0, 1, 5, 6], 2, method="line", cannot_link=[(0, 1)])
    assert solve([0, 1, 5, 6], 2, cannot_link=[(0, 1)]).objective == pytest.approx(14)
