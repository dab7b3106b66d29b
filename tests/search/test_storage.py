"""Checkpoints in an imitation of S3, and in storage that does not answer."""

import threading
from urllib.parse import parse_qs

import numpy as np
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.test import Client

from sossdp_ray import solve, verify
from sossdp_ray.search import checkpointer, evidence
from sossdp_ray.search.parameters import params as driver_params
from sossdp_ray.system import background, folders, places
from tests import oracle
from tests.certificates import agree
from tests.search.test_checkpoints import BEST, TREE


@pytest.fixture
def bucket(monkeypatch):
    """A URI whose credentials reach only its prefix, and the requests that are made."""
    app, requests = DomainDispatcherApplication(create_backend_app), []
    Client(app).put("/limited")

    def guarded(environ, respond):
        path, listed = environ["PATH_INFO"], parse_qs(environ["QUERY_STRING"]).get("prefix", [""])
        requests.append((environ["REQUEST_METHOD"], path))
        if path.startswith("/limited/team/mine") or listed[0].startswith("team/mine"):
            return app(environ, respond)
        respond("403 Forbidden", [("Content-Length", "0")])
        return []

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    server = make_server("127.0.0.1", 0, guarded, threaded=True)
    threading.Thread(target=server.serve_forever).start()
    options = f"endpoint_override=127.0.0.1:{server.port}&scheme=http&region=us-east-1"
    yield f"s3://key:secret@limited/team/mine?{options}", requests
    server.shutdown()


@pytest.mark.slow
def test_a_prefix_is_enough_and_leaves_go_together(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr(driver_params, "save_seconds", 1e9)
    place, requests = bucket
    options = {"checkpoint": place, "certificate": tmp_path / "proof"}
    points = oracle.uniform(36)
    solve(points, 3, cuts=False, **options, node_limit=8)
    result = solve(points, 3, cuts=False, **options)
    agree(verify(tmp_path / "proof", points), result)
    assert len({path for _, path in requests if "leaves" in path}) <= 2 < result.nodes / 4
    with pytest.raises(ValueError, match="cannot be used as a folder"):
        solve(**TREE, checkpoint=place.replace("mine", "theirs"))


@pytest.fixture
def stuck(monkeypatch):
    """Makes a method of the folder hang."""
    ended = threading.Event()
    monkeypatch.setattr(background, "GRACE_SECONDS", 0.1)
    yield lambda name: monkeypatch.setattr(folders.DiskFolder, name, lambda *_: ended.wait())
    ended.set()


def test_a_save_that_hangs_holds_up_neither_the_solve_nor_its_limit(stuck, tmp_path):
    stuck("write")
    with pytest.warns(RuntimeWarning, match="storage does not answer"):
        result = solve(**TREE, checkpoint=tmp_path, time_limit=2)
    assert result.nodes and 0 < result.lower_bound <= BEST


def test_a_folder_that_hangs_at_the_start_is_an_error(stuck, tmp_path):
    stuck("names")
    with pytest.raises(ValueError, match="storage does not answer"):
        solve(**TREE, checkpoint=tmp_path, time_limit=0)


def test_leaves_that_could_not_be_written_still_reach_the_certificate(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpointer, "PACK_BYTES", 1)
    monkeypatch.setattr(folders.DiskFolder, "write", full)
    result = solve(**TREE, certificate=tmp_path / "proof")
    agree(verify(tmp_path / "proof", TREE["points"]), result)


@pytest.mark.parametrize("seed", range(5))
def test_a_store_keeps_just_the_packs_that_are_needed(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(evidence, "PACK_BYTES", 8)
    rng, store = np.random.default_rng(seed), evidence.EvidenceStore(folders.DiskFolder(tmp_path))
    needed = []
    for _ in range(10):
        needed += [store.put(b"%d" % store.count) for _ in range(rng.integers(9))]
        needed = [number for number in needed if rng.random() < 0.7]
        store.write(needed)
        store.keep_only(needed, store.count)
        store = evidence.EvidenceStore(store.folder)
        assert not store.lacks(needed) and len(store.folder.names()) <= len(needed)
        assert [int(store.get(number)) for number in needed] == needed


def test_google_storage_is_not_retried_for_long():
    system, path = places.open_uri("gs://anonymous@bucket/saved?endpoint_override=127.0.0.1:9")
    assert path == "bucket/saved"
    assert system.__reduce__()[1][0]["retry_time_limit"].seconds == places.GCS_RETRY_SECONDS
