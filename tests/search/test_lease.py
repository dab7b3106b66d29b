"""One solve at a time in a checkpoint's folder, and how often that solve saves."""

import json
import time
from unittest import mock

import pytest

from sossdp_ray import solve
from sossdp_ray.problem.problem import make_problem
from sossdp_ray.problem.reducing import reduce
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search import lease
from sossdp_ray.search.checkpointer import Checkpointer
from sossdp_ray.search.parameters import params as driver_params
from sossdp_ray.search.session import Session
from sossdp_ray.search.state import State
from sossdp_ray.system.folders import DiskFolder
from tests.search.test_checkpoints import TREE, files
from tests.waiting import wait_for

ELSEWHERE = {"token": "theirs", "host": "another-machine", "pid": 1, "started": 0.0}


def during_a_solve(folder, act):
    """Return what `act` does once the solve holds its folder, and the solve's result."""
    done = []

    def watch(progress):
        if not done:
            wait_for((folder / lease.NAME).exists)
            done.append(act())

    result = solve(**TREE, checkpoint=folder, node_limit=3, progress=watch)
    return done[0], result


def test_a_second_solve_is_refused_until_the_first_has_ended(tmp_path):
    def second():
        with pytest.raises(ValueError, match="is in use by process"):
            solve(**TREE, checkpoint=tmp_path.as_uri())

    first = during_a_solve(tmp_path, second)[1]
    assert list(files(tmp_path)) == ["checkpoint.zip"]
    assert solve(**TREE, checkpoint=tmp_path, node_limit=0).lower_bound == first.lower_bound > 0


def test_a_solve_whose_folder_is_taken_over_warns_and_writes_no_more(tmp_path):
    def take_over():
        (tmp_path / lease.NAME).write_text(json.dumps(ELSEWHERE))

    with pytest.warns(RuntimeWarning, match="taken its folder over .process 1 on another-machine"):
        during_a_solve(tmp_path, take_over)
    assert json.loads((tmp_path / lease.NAME).read_text()) == ELSEWHERE


def test_a_holder_on_another_machine_counts_while_it_renews(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.05)
    holders = (lease.Holder(**ELSEWHERE, renewals=count) for count in range(10**9))
    renewing = mock.patch.object(lease.Lease, "holder", side_effect=holders)
    with renewing, pytest.raises(ValueError, match="in use by process 1 on another-machine"):
        solve(**TREE, checkpoint=tmp_path)
    assert not files(tmp_path)

    (tmp_path / lease.NAME).write_text(json.dumps(ELSEWHERE))
    assert solve(**TREE, checkpoint=tmp_path, node_limit=1).nodes == 1
    assert list(files(tmp_path)) == ["checkpoint.zip"]


def test_saves_grow_rarer_and_an_unchanged_state_is_not_written_again(tmp_path, monkeypatch):
    written, write = [], DiskFolder.write
    monkeypatch.setattr(
        DiskFolder, "write", lambda *given: (written.append(given[1]), write(*given))
    )
    state, session = State(reduce(make_problem(TREE["points"], 5)), 1e-4), Session()
    checkpointer = Checkpointer(state, session)
    checkpointer.open(Settings(checkpoint=tmp_path))
    pauses = []
    for age, nodes in ((0, 0), (3600, 0), (86_400, 1)):
        session.began, state.nodes = time.monotonic() - age, nodes
        with mock.patch.object(driver_params, "save_time_share", 1e9):
            checkpointer.save()
        pauses.append(checkpointer._due - time.monotonic())
    checkpointer.close()
    assert pauses == pytest.approx([2, 180, 600], abs=20)
    assert written.count("checkpoint.zip") == 2
