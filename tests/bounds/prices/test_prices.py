"""The price bound, against enumeration and dynamic programming."""

import contextlib
from unittest import mock

import numpy as np
import pytest
from hypothesis import given

from sossdp_ray import solve, verify
from sossdp_ray.bounds.prices import pricing
from sossdp_ray.bounds.prices.parameters import params as prices_params
from sossdp_ray.bounds.prices.tasks import PriceTask
from sossdp_ray.engine.running import run_task
from sossdp_ray.search.contract import Finished
from sossdp_ray.search.parameters import params as driver_params
from sossdp_ray.search.work import WORK
from tests import oracle
from tests.certificates import agree

BLOBS = np.random.default_rng(0).normal(size=(1500, 3)) + 3 * np.eye(3).repeat(500, axis=0)


@contextlib.contextmanager
def in_short_tasks():
    """Every fit pauses after a round, and every cover is shared out."""
    with (
        mock.patch.object(driver_params, "pause_range", (3e-5, 3e-5)),
        mock.patch.object(prices_params, "setups_per_task", 0),
        mock.patch.object(WORK, "fit_grouping", 0),
    ):
        yield


def ring(n, seed=0):
    """Its optima are turns of each other. Unless k divides n, a mixture of them costs less."""
    angles = 2 * np.pi * np.arange(n) / n
    noise = 0.01 * np.random.default_rng(seed).normal(size=(n, 2))
    return np.column_stack([np.cos(angles), np.sin(angles)]) + noise


def two_rings(seed):
    """With k=5, the best prices leave a gap."""
    triangle = ring(3, seed) * np.random.default_rng(seed).uniform(0.9, 1.1)
    return np.vstack([ring(5, seed), triangle + 3])


@oracle.often_tight(0.99)
@given(case=oracle.cases())
def test_the_price_bound_is_never_above_the_enumerated_optimum(tight, case):
    result = solve(case.points, case.k, **case.options, method="prices", node_limit=9)
    oracle.check_result(result, case)
    tight(result.lower_bound, case.optimum if result.nodes else 0)


@pytest.mark.parametrize(("k", "published"), [(2, 152.348), (3, 78.8514), (4, 57.2285)])
def test_nor_above_the_published_one(iris, k, published):
    result = solve(iris, k, method="prices", gap=1e-3)
    assert (result.status, result.method) == ("optimal", "prices")
    assert result.lower_bound <= published * (1 + 1e-5)


@pytest.mark.parametrize(
    "change",
    [lambda x: x, lambda x: x + 1e8, lambda x: x * 1e-9, lambda x: np.append(x, 1e4)],
)
def test_large_data_agrees_with_dynamic_programming(change, tmp_path):
    values = change(np.random.default_rng(0).lognormal(size=3000))
    result = solve(values, 5, gap=1e-4, method="prices", certificate=tmp_path / "proof")
    assert result.status == "optimal"
    assert result.lower_bound <= oracle.line_optimum(values, 5) <= result.objective * (1 + 1e-6)
    agree(verify(tmp_path / "proof", values), result)


def test_a_large_k_in_the_plane_goes_to_prices_by_itself(tmp_path):
    points = oracle.uniform(600)
    result = solve(points, 120, gap=1e-3, certificate=tmp_path / "proof")
    assert (result.status, result.method) == ("optimal", "prices")
    agree(verify(tmp_path / "proof", points), result)


@pytest.mark.parametrize("seed", range(6))
def test_branching_closes_the_duals_gap_and_each_node_is_bounded_under_its_rules(seed, tmp_path):
    points, seen = two_rings(seed), []
    case = oracle.Case(points, 5, np.ones(8), [], [(0, 2)] * (seed > 3))

    def watched(task, *others, **named):
        for report in run_task(task, *others, **named):
            if isinstance(report, Finished) and isinstance(task, PriceTask):
                seen.append((report.outcome.frame, task.rules, report.proved.bound))
            yield report

    with mock.patch("sossdp_ray.engine.local.run_task", watched):
        result = solve(points, case.k, **case.options, method="prices", certificate=tmp_path / "c")
    assert result.status == "optimal"
    oracle.check_result(result, case)
    agree(verify(tmp_path / "c", points), result)
    labelings = oracle.keeping(oracle.partitions(8, case.k), (), case.cannot_link)
    costs, members = oracle.costs(points, np.ones(8), labelings), np.eye(case.k)[labelings]
    means = (members.transpose(0, 2, 1) @ points / members.sum(axis=1)[:, :, None]).reshape(-1, 2)
    for frame, rules, bound in seen:
        counts = rules.inside(frame.turn(means)).reshape(len(rules), len(costs), case.k).sum(axis=2)
        is_allowed = (rules.signs[:, None] * (counts - rules.counts[:, None]) <= 0).all(axis=0)
        assert bound <= costs[is_allowed].min(initial=np.inf)
    assert max(len(rules) for _, rules, _ in seen) > 0


def test_cannot_links_count_in_the_bound():
    rng, truth = np.random.default_rng(0), np.arange(1500) // 500
    pairs = rng.permutation(1500).reshape(-1, 2)
    linked = solve(BLOBS, 3, cannot_link=pairs[np.diff(truth[pairs])[:, 0] != 0], method="prices")
    assert linked.status == "optimal"
    assert linked.lower_bound > 1.005 * solve(BLOBS, 3).objective


@pytest.mark.parametrize("far", [1e3, 1e6])
def test_a_far_point_takes_no_digits_from_the_rest(far):
    points = np.vstack([BLOBS[::15], [far, far, 0]])
    assert solve(points, 4, method="prices", node_limit=40).status == "optimal"


def test_weights_and_must_links_count_and_cannot_links_are_kept(tmp_path):
    weights = np.random.default_rng(0).integers(0, 4, 1500)
    links = {"must_link": [(0, 700), (1, 1400)], "cannot_link": [(2, 3)]}
    options = {"method": "prices", "gap": 0.01, "certificate": tmp_path / "proof"}
    result = solve(BLOBS, 3, weights=weights, **links, **options)
    assert result.status == "optimal"
    assert len(oracle.keeping(result.labels[None], **links)) == 1
    agree(verify(tmp_path / "proof", BLOBS), result)


def test_the_fit_finds_a_better_clustering_than_it_was_given(monkeypatch):
    values = np.random.default_rng(0).normal(size=1200) + np.repeat([0, 10, 20, 30], 300)
    poor = np.repeat([0, 1, 2, 3], [150, 150, 300, 600])
    monkeypatch.setattr("sossdp_ray.heuristics.opening.first_clustering", lambda *anything: None)
    result = solve(values, 4, initial_labels=poor, method="prices")
    assert result.history[0].upper_bound > 5 * result.objective
    assert result.status == "optimal"
    assert result.objective == pytest.approx(oracle.line_optimum(values, 4), rel=1e-3)


@pytest.mark.parametrize(("points", "k"), [(BLOBS[::5], 3), (two_rings(1), 5)])
def test_a_stop_at_any_task_keeps_a_certified_bound_and_resumes(points, k, tmp_path):
    options = {"method": "prices", "checkpoint": tmp_path / "saved", "certificate": tmp_path / "c"}
    bounds = []
    with in_short_tasks():
        for _ in range(8):
            part = solve(points, k, **options, node_limit=2)
            agree(verify(tmp_path / "c", points), part)
            bounds.append(part.lower_bound)
    whole = solve(points, k, **options)
    assert whole.status == "optimal" and bounds == sorted(bounds) and bounds[-1] > 0
    assert len(points) < 9 or "cell" in {record.kind for record in whole.node_log}
    agree(verify(tmp_path / "c", points), whole)


def test_a_cover_makes_up_for_a_fit_that_believes_too_much(monkeypatch):
    values, goal = oracle.uniform(300, d=1), pricing.CoverGoal.of
    monkeypatch.setattr(
        pricing.CoverGoal, "of", lambda mapped, level, *rest: goal(mapped, 0.9 * level, *rest)
    )
    result = solve(values, 4, method="prices", gap=0.01, node_limit=3)
    assert 0.5 * result.objective < result.lower_bound <= oracle.line_optimum(values, 4)


def test_free_axes_bound_data_of_many_columns(tmp_path):
    points = np.random.default_rng(0).normal(size=(300, 16)) * 0.5 ** np.arange(16)
    result = solve(points, 3, method="prices", gap=0.01, certificate=tmp_path / "proof")
    assert result.status == "optimal"
    assert result.lower_bound <= solve(points, 3, method="tree").objective
    agree(verify(tmp_path / "proof", points), result)


def test_too_many_columns_are_refused():
    with pytest.raises(ValueError, match="at most 128 columns, and there are 129"):
        solve(oracle.uniform(200, d=129), 2, method="prices")
