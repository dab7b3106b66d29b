"""What actors reserve, on machines that are made up."""

from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray.engine import pool
from sossdp_ray.engine.placement import Resources, actor_for, places
from sossdp_ray.system import machine

SPOT = Resources(16, 22e9)


def test_actors_take_more_cores_where_memory_is_short():
    machines = [Resources(16, 32e9)]
    assert [actor_for(machines, n).cpus for n in (500, 15_000, 30_000)] == [1, 4, 16]


@given(st.integers(100, 25_000), st.integers(1, 5), st.integers(0, 40))
def test_no_actor_is_started_that_would_stay_pending(size, count, started):
    machines, wanted = dict.fromkeys("abcde"[:count], SPOT), actor_for([SPOT], size)
    fitting = count * int(min(SPOT.cpus // wanted.cpus, SPOT.memory // wanted.memory))
    held = [(None, wanted)] * min(started, fitting)
    assert len(held) + places(machines, held, wanted, solves=1) == fitting


def test_solves_share_the_cluster():
    assert places({"a": SPOT}, [("a", Resources(1, 1e9))], Resources(1, 1e9), solves=4) == 3


@pytest.fixture
def cluster(monkeypatch):
    """A Ray with a large head that has no cores."""
    fake = mock.MagicMock()
    fake.nodes.return_value = [{"NodeID": "head", "Alive": True, "Resources": {"memory": 2e11}}]
    fake.exceptions = pool.ray.exceptions
    monkeypatch.setattr(pool, "ray", fake)
    return fake


def answer(actors, worker, **outcome):
    actors._hear_from(worker, mock.Mock(**{"exception.return_value": None} | outcome))


def test_the_head_does_not_size_the_root(cluster):
    actors = pool.Pool(None, False, mock.Mock())
    actors.resize(1, 20_000)
    (scout,) = actors.workers
    assert scout.reserved.memory < 1e9 and actors.idle(20_000) is None

    resources = {"CPU": SPOT.cpus, "memory": SPOT.memory}
    cluster.nodes.return_value += [{"NodeID": "spot", "Alive": True, "Resources": resources}]
    answer(actors, scout, **{"result.return_value": (pool.__version__, "spot")})
    actors.resize(1, 20_000)
    assert 20_000 < actors.largest_node == machine.largest_node(SPOT.memory)
    assert [each.reserved.cpus for each in actors.workers] == [16]


def test_a_machine_that_is_lost_while_its_actors_start_counts_once(cluster):
    actors = pool.Pool(16, False, mock.Mock())

    def lose_all(error):
        actors.resize(100, 50)
        assert len(actors.workers) == 16
        for worker in list(actors.workers):
            answer(actors, worker, **{"exception.return_value": error})

    for _ in range(pool.MAX_FAILED_STARTS - 1):
        lose_all(cluster.exceptions.ActorDiedError())
    with mock.patch.object(pool, "PAUSE_SECONDS", 0):
        lose_all(cluster.exceptions.OutOfMemoryError("killed"))
        with pytest.raises(pool.ClusterError, match="workers do not start"):
            lose_all(cluster.exceptions.ActorDiedError())
