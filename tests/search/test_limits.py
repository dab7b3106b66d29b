"""Stopping early, and leaving the caller's process as it was."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from sossdp_ray import solve
from tests import oracle

ENDLESS = {"points": oracle.uniform(300, d=1), "k": 12, "cuts": False, "gap": 1e-8}
BEST = oracle.line_optimum(ENDLESS["points"], 12)


@pytest.mark.parametrize("seconds", [0, 1.0])
def test_a_time_limit_returns_a_clustering_and_a_valid_bound(seconds):
    result = solve(**ENDLESS, time_limit=seconds)
    assert result.status == "time_limit"
    assert result.lower_bound <= BEST <= result.objective * (1 + 1e-12)
    assert len(result.labels) == 300 and result.objective < 1.2 * BEST


def test_ctrl_c_stops_inside_a_node():
    def press(progress):
        if progress.lower_bound > 0 and not progress.is_last:
            os.kill(os.getpid(), signal.SIGINT)

    points, before = oracle.uniform(700, d=6), signal.getsignal(signal.SIGINT)
    result = solve(points, 7, progress=press, method="tree")
    assert (result.status, result.nodes) == ("interrupted", 1)
    assert 0 < result.lower_bound < result.objective
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.slow
def test_the_bounds_only_close():
    result = solve(**ENDLESS, node_limit=15)
    assert (result.status, result.nodes) == ("node_limit", 15)
    assert (np.diff([row.lower_bound for row in result.history]) >= 0).all()
    assert (np.diff([row.upper_bound for row in result.history]) <= 0).all()
    assert result.history[-1].lower_bound == result.lower_bound
    assert 0.5 * BEST < result.lower_bound <= BEST


def test_children_inherit_their_parents_cuts(monkeypatch):
    from sossdp_ray.bounds.sdp.node import NodeSolver

    warm_start, begin = [], NodeSolver.__init__

    def watched(self, instance, start, *others):
        warm_start.append(len(start.cuts))
        begin(self, instance, start, *others)

    monkeypatch.setattr(NodeSolver, "__init__", watched)
    solve(oracle.uniform(60, d=8), 5, node_limit=3, gap=1e-8, method="tree")
    assert warm_start[0] == 0 < min(warm_start[1:])


def test_a_call_prints_nothing_and_changes_nothing(iris, capfd):
    solve(iris, 2)
    points, weights = iris.copy(), np.ones(150)
    before = threadpool_info(), dict(os.environ), np.random.get_state()[1].tolist()
    solve(points, 3, weights=weights)
    assert (threadpool_info(), dict(os.environ), np.random.get_state()[1].tolist()) == before
    assert np.array_equal(points, iris) and (weights == 1).all()
    assert capfd.readouterr() == ("", "")


def test_progress_is_printed_when_asked(iris, capfd):
    solve(iris, 3, progress=True)
    assert "upper 78.85144  lower 78.8" in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import sossdp_ray.cli.main", "numpy numba"),
        ("import sossdp_ray; sossdp_ray.solve([0, 1, 3, 7], 2)", "ray cvxpy sklearn pyarrow"),
        (
            "import sossdp_ray.certificate.checking",
            "numba sossdp_ray.bounds.sdp sossdp_ray.search sossdp_ray.problem.instance",
        ),
    ],
)
def test_heavy_modules_load_only_when_used(code, absent):
    listing = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not set(absent.split()) & set(listing.split())


@pytest.mark.parametrize(("failures", "status"), [(3, "optimal"), (10**6, "memory_limit")])
def test_a_node_that_runs_out_of_memory_is_tried_a_few_times(iris, monkeypatch, failures, status):
    from sossdp_ray.engine import local

    tries, run_task = [], local.run_task

    def short_of_memory(task, *others, **named):
        tries.append(getattr(task, "node", None))
        if tries[-1] == 0 and tries.count(0) <= failures:
            raise MemoryError
        return run_task(task, *others, **named)

    monkeypatch.setattr(local, "run_task", short_of_memory)
    result = solve(iris, 3, method="tree")
    assert result.status == status and tries.count(0) >= min(failures + 1, 5)
    assert ("kept being lost (out of memory)" in result.verdict()) == (status != "optimal")
    assert result.lower_bound <= 78.8515
