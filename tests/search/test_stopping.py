"""Each long step hears a stop. These tests count steps; the `stopping` benchmark times them."""

import threading
from unittest import mock

import numpy as np
import pytest

from sossdp_ray import solve, sweep, verify
from sossdp_ray.heuristics import colouring, hartigan, integer, kmeans, transport
from sossdp_ray.heuristics.parameters import params as heuristic_params
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.system import stopping
from sossdp_ray.system.threads import ThreadPool
from tests import oracle


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(stopping, "GRACE_SECONDS", 0)


@pytest.fixture
def stopped(no_grace):
    with stopping.when(lambda: True):
        yield


def counting(module, name):
    return mock.patch.object(module, name, wraps=getattr(module, name))


def test_a_stop_holds_only_in_its_block_and_reaches_helper_threads():
    meeting = threading.Barrier(2)

    def ask(item):
        meeting.wait()
        return stopping.is_requested()

    with stopping.when(lambda: True):
        assert ThreadPool(2).map(ask, [0, 1]) == [True, True]
        assert list(stopping.interruptible(range(3), grace=1e9)) == [0, 1, 2]
        with pytest.raises(stopping.StoppedError):
            list(stopping.interruptible(range(3), grace=0))
    assert not stopping.is_requested()


@pytest.mark.parametrize(
    ("d", "limit"), [(2, {"min_split": 0.01}), (32, {"min_split": 1}), (32, {"max_diameter": 2.9})]
)
def test_steps_that_compare_all_pairs_are_given_up(no_grace, d, limit):
    points = oracle.uniform(2000, d=d)
    for result in (
        solve(points, 3, **limit, time_limit=0),
        *sweep(points, [2], **limit, time_limit=0),
    ):
        assert (result.status, result.labels, result.lower_bound) == ("time_limit", None, 0)
        assert "stopped before it found a clustering" in result.verdict()


def test_a_solve_that_is_stopped_before_its_search_writes_no_certificate(no_grace, tmp_path):
    with pytest.warns(RuntimeWarning, match="no certificate was written"):
        solve(oracle.uniform(50), 3, min_split=0.01, time_limit=0, certificate=tmp_path / "proof")
    assert not list(tmp_path.iterdir())


def test_short_ones_are_completed_even_so(monkeypatch, tmp_path):
    monkeypatch.setattr(stopping, "GRACE_SECONDS", 1e9)
    points, limits = np.array([[0.0], [1], [5], [6]]), {"min_split": 2, "max_diameter": 3}
    result = solve(points, 2, **limits, time_limit=0, certificate=tmp_path / "proof")
    assert (
        result.labels.tolist() == [0, 0, 1, 1] == verify(tmp_path / "proof", points).labels.tolist()
    )


def test_a_stopped_solve_makes_one_pass_over_large_data(monkeypatch):
    monkeypatch.setattr(heuristic_params, "work_per_call", 1e-3)
    points = oracle.uniform(200_000, d=4)
    with (
        counting(hartigan, "plus_plus") as seeding,
        counting(hartigan, "assign") as assigning,
        counting(hartigan, "descend") as descending,
    ):
        result = solve(points, 10, time_limit=0)
    calls = seeding.call_args_list + assigning.call_args_list + descending.call_args_list
    assert [len(call.args[0]) for call in calls].count(len(points)) == 1
    assert result.objective < 0.5 * len(points) * points.var(axis=0).sum()


def test_a_descent_in_many_short_calls_ends_as_well_as_in_one(monkeypatch):
    instance = Instance(oracle.uniform(3000, d=3), np.ones(3000), NO_PAIRS, 12)
    whole = kmeans.KMeans(instance, np.random.default_rng(0)).seeded()
    monkeypatch.setattr(heuristic_params, "work_per_call", 0)
    with counting(hartigan, "descend") as descending:
        short = kmeans.KMeans(instance, np.random.default_rng(0)).seeded()
    assert descending.call_count > 5 and short.cost == pytest.approx(whole.cost, rel=0.01)


def test_a_stopped_transport_still_keeps_the_sizes(stopped):
    rng, n = np.random.default_rng(0), 60_000
    squares = rng.random((n, 3)) * [0.01, 1, 1]
    instance = Instance(
        squares, np.ones(n), NO_PAIRS, 3, LinearLimit.tightened(np.ones(n), 0, n / 3, 3)
    )
    with counting(transport, "_augment") as augmenting:
        labels = transport.transported(instance, squares, np.zeros(3))[0]
    assert augmenting.call_count == 1 and np.bincount(labels).tolist() == [20_000] * 3


def test_a_stop_ends_the_repair_of_many_links(stopped):
    rng = np.random.default_rng(0)
    graph = colouring.Graph.of(
        30_000, np.arange(30_000).reshape(-1, 3)[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)
    )
    with counting(colouring, "_tabu") as searching:
        assert not colouring.repair(graph, np.zeros(30_000, int), rng.random((30_000, 2)), rng)
        assert colouring.repair(graph, np.zeros(30_000, int), rng.random((30_000, 3)), rng)
    assert searching.call_count == 2


def test_an_integer_programme_is_not_waited_for(no_grace, monkeypatch):
    ended = threading.Event()
    monkeypatch.setattr(integer, "milp", lambda *given, **named: ended.wait())
    loads = np.random.default_rng(0).uniform(0.5, 1.5, 300)
    limit = 1.01 * loads.sum() / 4
    try:
        result = solve(oracle.uniform(300) ** 3, 4, loads=loads, size_max=limit, time_limit=0)
    finally:
        ended.set()
    assert result.status == "time_limit" and np.bincount(result.labels, loads).max() <= limit
