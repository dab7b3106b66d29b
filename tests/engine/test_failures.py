"""No fault of Ray loses a solve. The Ray here is made up."""

import contextlib
from unittest import mock

import pytest

from sossdp_ray import solve, verify
from sossdp_ray.engine import choice, local
from sossdp_ray.engine.errors import ClusterError
from sossdp_ray.search.parameters import params as driver_params
from sossdp_ray.system import machine
from tests import oracle
from tests.certificates import agree

TREE = {"points": oracle.uniform(18, d=1), "k": 5, "cuts": False}
BEST = oracle.line_optimum(TREE["points"], 5)


class Failing(local.LocalEngine):
    """It breaks down with its third task running."""

    tasks = 0

    def submit(self, task, target, is_alone):
        self.tasks += 1
        super().submit(task, target, is_alone)

    def poll(self, seconds):
        if self.tasks >= 3:
            raise EOFError("the head has gone")
        return super().poll(seconds)


@pytest.fixture
def failing(monkeypatch):
    cluster = mock.Mock(open_engine=lambda common, workers: Failing(common, 1, lambda _: 1e300))
    monkeypatch.setattr(choice, "reach_ray", lambda *_: contextlib.nullcontext(cluster))


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(local, "MAX_THREADS", 1)
    monkeypatch.setattr(machine, "cores", lambda: 2)
    monkeypatch.setattr(choice, "WORTH_RAY_SECONDS", 0)


def test_a_solve_on_ray_keeps_its_result_and_checkpoint(failing, tmp_path):
    options = {"checkpoint": tmp_path, "certificate": tmp_path / "proof"}
    with pytest.warns(RuntimeWarning, match="the head has gone"):
        result = solve(**TREE, **options, engine="ray")
    assert result.status == "memory_limit" and "the head has gone" in result.verdict()
    assert 0 < result.lower_bound <= BEST <= result.objective * (1 + 1e-9)
    agree(verify(tmp_path / "proof", TREE["points"]), result)
    assert solve(**TREE, **options, node_limit=0).lower_bound == result.lower_bound


def test_the_driver_finds_the_first_clustering_if_ray_fails_at_it(failing, monkeypatch):
    monkeypatch.setattr(driver_params, "remote_opening_work", 0)
    monkeypatch.setattr(Failing, "tasks", 2)
    with pytest.warns(RuntimeWarning, match="the head has gone"):
        result = solve(**TREE, engine="ray")
    assert result.status == "memory_limit" and BEST <= result.objective * (1 + 1e-9) < 2 * BEST


def test_a_solve_that_moved_to_ray_comes_back(failing, eager):
    with pytest.warns(RuntimeWarning, match="goes on in process"):
        result = solve(**TREE)
    assert result.status == "optimal" and result.lower_bound <= BEST


def test_a_move_that_fails_is_tried_once(eager, monkeypatch):
    monkeypatch.setattr(
        choice, "reach_ray", reach := mock.Mock(side_effect=ClusterError("no room"))
    )
    with pytest.warns(RuntimeWarning, match="goes on in process: no room"):
        assert solve(**TREE).status == "optimal"
    assert reach.call_count == 1
