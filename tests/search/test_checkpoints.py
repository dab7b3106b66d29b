import io
import json
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import settings

from sossdp_ray import solve, verify
from sossdp_ray.cli.generating import mixture
from sossdp_ray.search.parameters import params as driver_params
from tests import oracle
from tests.certificates import agree, mangled, packed, replaced, unpacked
from tests.test_awkward_data import GROTZSCH

TREE = {"points": oracle.uniform(18, d=1), "k": 5, "cuts": False}
BEST = oracle.line_optimum(TREE["points"], 5)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(params=["folder", "file", "s3"])
def place(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("bucket").uri("saved")
    return (tmp_path / "saved").as_uri() if request.param == "file" else tmp_path / "saved"


def test_a_tree_resumes_in_steps_and_still_certifies(tmp_path, place):
    options = {"checkpoint": place, "certificate": tmp_path / "proof"}
    first = solve(**TREE, **options, node_limit=3, workers=1)
    second = solve(**TREE, **options, node_limit=2, order="depth")
    agree(verify(tmp_path / "proof", TREE["points"]), second)
    last = solve(**TREE, **options, workers=2)
    agree(verify(tmp_path / "proof", TREE["points"]), last)
    assert (first.nodes, second.nodes, last.status) == (3, 5, "optimal")
    assert first.lower_bound <= second.lower_bound <= last.lower_bound <= BEST
    assert last.objective == pytest.approx(BEST, rel=1e-4)
    assert last.node_log[:3] == first.node_log
    assert solve(**TREE, **options).nodes == last.nodes


@pytest.mark.parametrize("place", ["s3"], indirect=True)
def test_no_message_shows_a_uris_password(place):
    solve(**TREE, checkpoint=place, node_limit=1)
    for wrong, cause in [
        (place, "belongs to"),
        (place.replace("s3", "nothing", 1), "cannot be used"),
    ]:
        with pytest.raises(ValueError, match=cause) as refusal:
            solve(TREE["points"], 2, checkpoint=wrong)
        assert "***@bucket" in str(refusal.value) and "secret" not in str(refusal.value)


def test_subsets_resume_where_they_were(tmp_path):
    points, options = (
        mixture(3000, 3, 0.5, 1),
        {
            "checkpoint": tmp_path / "saved",
            "certificate": tmp_path / "proof",
            "gap": 0.01,
            "method": "subsets",
        },
    )
    first = solve(points, 3, **options, node_limit=5)
    last = solve(points, 3, **options)
    assert (first.status, last.status) == ("node_limit", "optimal")
    assert [record.rounds for record in last.node_log].count(1) == 7  # the sketch, once
    agree(verify(tmp_path / "proof", points), last)


def test_the_search_for_any_clustering_resumes(tmp_path):
    options = {"cannot_link": GROTZSCH, "checkpoint": tmp_path}
    assert solve(TREE["points"], 3, **options, node_limit=2).status == "node_limit"
    assert solve(TREE["points"], 3, **options).status == "infeasible"


def test_a_tighter_gap_reopens_closed_leaves(tmp_path):
    loose = solve(**TREE, gap=0.2, checkpoint=tmp_path)
    tight = solve(**TREE, checkpoint=tmp_path)
    assert loose.gap > 1e-4 >= tight.gap


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"points": TREE["points"] + 1}, "other data"),
        ({"k": 4}, "another k"),
        ({"weights": np.arange(18)}, "other weights"),
        ({"cannot_link": [(0, 1)]}, "other constraints"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_untouched(tmp_path, change, cause):
    solve(**TREE, checkpoint=tmp_path, node_limit=2)
    before = files(tmp_path)
    with pytest.raises(ValueError, match=cause):
        solve(**{**TREE, **change}, checkpoint=tmp_path)
    assert files(tmp_path) == before


@pytest.mark.slow
def test_a_damaged_checkpoint_is_refused_and_untouched(tmp_path):
    saved = solve(**TREE, checkpoint=tmp_path, node_limit=3)
    path, refusals = tmp_path / "checkpoint.zip", 0
    whole = path.read_bytes()
    flipped = [
        whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :] for at in range(0, len(whole), 41)
    ]
    newer = replaced(whole, "manifest.json", b'{"format": "sossdp checkpoint", "version": 99}')
    for damaged in (b"", whole[:-30], newer, *flipped):
        path.write_bytes(damaged)
        try:
            result = solve(**TREE, checkpoint=tmp_path, node_limit=0)
        except ValueError:
            refusals += 1
            assert files(tmp_path) == {"checkpoint.zip": damaged}
        else:  # the bit was in a date or the like
            assert damaged in flipped
            assert (result.lower_bound, result.node_log) == (saved.lower_bound, saved.node_log)
    assert refusals > len(flipped) / 2


def test_a_certificate_needs_a_checkpoint_that_kept_its_leaves(tmp_path):
    solve(**TREE, checkpoint=tmp_path / "saved", node_limit=2)
    with pytest.raises(ValueError, match="made without a certificate"):
        solve(**TREE, checkpoint=tmp_path / "saved", certificate=tmp_path / "proof")


def test_a_full_disk_ends_nothing_and_harms_nothing(tmp_path, monkeypatch):
    solve(**TREE, checkpoint=tmp_path, node_limit=2)
    before = files(tmp_path)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    monkeypatch.setattr(driver_params, "save_seconds", 0)
    with pytest.warns(RuntimeWarning, match="checkpoint could not be saved"):
        assert solve(**TREE, checkpoint=tmp_path).status == "optimal"
    assert files(tmp_path) == before


DRIVER = """
import json, sys, time
import sossdp_ray
from sossdp_ray.search.checkpointer import Checkpointer

def told(self):
    self.save()
    print(self.state.nodes, self.state.lower_bound, flush=True)

Checkpointer.save_if_due = told
sossdp_ray.solve(**json.loads(sys.argv[1]))
"""


@pytest.mark.slow
def test_a_driver_killed_at_random_resumes_to_the_same_optimum(tmp_path):
    rng, nodes = np.random.default_rng(0), solve(**TREE).nodes
    for run in range(10):
        places = {"checkpoint": str(tmp_path / str(run)), "certificate": str(tmp_path / "proof")}
        arguments = json.dumps({**TREE, **places, "points": TREE["points"].tolist()})
        with subprocess.Popen(
            [sys.executable, "-c", DRIVER, arguments], stdout=subprocess.PIPE, text=True
        ) as process:
            moment = rng.integers(nodes // 2 + 1)
            lines = [next(line for line in process.stdout if int(line.split()[0]) >= moment)]
            time.sleep(rng.uniform(0, 0.02))
            process.kill()
            lines += [line for line in process.stdout if line.endswith("\n")]
        reported = []
        result = solve(**TREE, **places, progress=reported.append)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(BEST, rel=1e-4)
        assert min(progress.lower_bound for progress in reported) >= float(lines[-1].split()[1])
        agree(verify(tmp_path / "proof", TREE["points"]), result)


@pytest.mark.parametrize("method", ["tree", "subsets", "prices", "line", "spectral"])
def test_a_mangled_checkpoint_is_refused_and_untouched(method, tmp_path):
    solve(**TREE, method=method, checkpoint=tmp_path, node_limit=1)
    path, rng, refusals = tmp_path / "checkpoint.zip", np.random.default_rng(0), []
    whole = path.read_bytes()
    for _ in range(2 * settings().max_examples):
        path.write_bytes(damaged := packed(mangled(unpacked(io.BytesIO(whole)), rng)))
        try:
            result = solve(**TREE, method=method, checkpoint=tmp_path, node_limit=2)
        except ValueError as error:
            refusals.append(str(error).partition(" ")[0])
            assert path.read_bytes() == damaged
        else:
            assert result.lower_bound <= BEST
    assert set(refusals) == {"checkpoint"}


def test_subsets_that_cannot_have_their_bounds_are_refused(tmp_path):
    solve(**TREE, method="subsets", checkpoint=tmp_path, node_limit=1)
    parts = unpacked(tmp_path / "checkpoint.zip")
    next(array for name, array in parts.items() if "deal_starts" in name)[1] = 0
    (tmp_path / "checkpoint.zip").write_bytes(packed(parts))
    with pytest.raises(ValueError, match="bounds holds something impossible"):
        solve(**TREE, method="subsets", checkpoint=tmp_path)
