"""Streamed solves on threads, against solves in memory. `tests/engine` has those on Ray Data."""

import json
import zipfile
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from sossdp_ray import UnsoundError, solve, solve_dataset, verify
from sossdp_ray.cli import remote
from sossdp_ray.io import source
from sossdp_ray.streaming.shard_bound import shard_of
from tests import oracle
from tests.certificates import agree, replaced
from tests.streaming.folders import blobs, cost, table_of, written

LOCAL = {"engine": "local", "gap": 0.02}


@pytest.mark.parametrize(("d", "method"), [(1, "lattice"), (3, "lattice"), (5, "shards")])
def test_the_bounds_enclose_the_optimum_in_memory(d, method, tmp_path):
    points, weights = blobs(1800, d), np.random.default_rng(0).choice([0, 1, 2.5], 1800)
    rows = written(tmp_path / "rows", table_of(points + 1e6, w=weights, name=["a"] * 1800))
    heard = []
    options = {"weights": "w", "certificate": tmp_path / "proof", "progress": heard.append}
    result = solve_dataset(rows, 3, **options, **LOCAL)
    assert (result.status, result.method, result.labels) == ("optimal", method, None)
    assert result.objective == pytest.approx(cost(points + 1e6, result.centers, weights))
    assert result.lower_bound <= solve(points, 3, weights=weights).objective
    assert heard[-1].is_last and heard[0].pass_name == "survey"
    agree(verify(tmp_path / "proof", rows), result)


def test_few_rows_are_one_shard_and_agree_with_enumeration(tmp_path):
    points = blobs(9, 4)
    result = solve_dataset(written(tmp_path, table_of(points)), 4, engine="local")
    assert 0.9999 <= result.lower_bound / oracle.optimum(points, 4) <= 1
    assert result.status == "optimal" and "No clustering of these 9 points" in result.verdict()


def test_lists_are_standardized_without_the_incomplete_rows(tmp_path):
    points = blobs(900, 2) * [1, 1000]
    cells = pa.array([None, [1.0, None], *points.tolist()])
    rows = written(tmp_path / "rows", pa.table({"vector": cells, "other": np.ones(902)}))
    options = {"standardize": True, "drop_missing": True, "certificate": tmp_path / "proof"}
    result = solve_dataset(rows, 3, ["vector"], **options, **LOCAL)
    scaled = (points - points.mean(axis=0)) / points.std(axis=0)
    assert (result.n, result.objective) == (900, pytest.approx(cost(scaled, result.centers)))
    agree(verify(tmp_path / "proof", rows), result)


def test_a_far_outlier_that_the_sample_misses_gets_its_cluster(tmp_path):
    for d in (2, 4):
        points = blobs(2400, d)
        points[1234] = 1e7
        result = solve_dataset(written(tmp_path / str(d), table_of(points)), 4, **LOCAL)
        assert result.status == "optimal" and result.objective < 1.1 * 2400 * d


def test_every_run_of_rows_gives_one_to_each_shard():
    shards = shard_of(7, np.arange(7000) + 7 * 10**9).reshape(-1, 7)
    assert (np.sort(shards) == np.arange(7)).all()
    assert np.bincount(shards[:, 0]).min() > 100


def test_a_resume_redoes_no_shard_and_refuses_changed_files(tmp_path):
    points = blobs(2400, 5)
    rows = written(tmp_path / "rows", table_of(points))
    options = {"checkpoint": tmp_path / "saved", "certificate": tmp_path / "proof", "gap": 0.012}
    bounds = []
    for limit in (0, 1, None):
        result = solve_dataset(rows, 3, **options, node_limit=limit, engine="local")
        agree(verify(tmp_path / "proof", rows), result)
        bounds.append(result.lower_bound)
    spectral = np.linalg.eigvalsh(np.cov(points.T, ddof=0))[:3].sum() * 2400
    assert bounds[0] == pytest.approx(spectral) and bounds[0] < bounds[1] < bounds[2]
    assert result.status == "optimal" and len(result.node_log) <= 3
    with pytest.raises(ValueError, match="another k"):
        solve_dataset(rows, 2, **options)
    points[7, 1] += 1e-9
    changed = written(tmp_path / "changed", table_of(points))
    with pytest.raises(ValueError, match="other data"):
        solve_dataset(changed, 3, **options)
    with pytest.raises(UnsoundError, match="other data"):
        verify(tmp_path / "proof", changed)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"k": 2}, "another problem"),
        ({"cannot_link": [(0, 1)]}, "another problem"),
        ({"weights": np.full(600, 2)}, "weights differ"),
        ({"size_min": 150}, "another"),
    ],
)
def test_a_shard_s_proof_of_another_problem_is_refused(change, cause, tmp_path):
    points, proof = blobs(1200, 4), tmp_path / "proof"
    rows = written(tmp_path / "rows", table_of(points))
    solve_dataset(rows, 3, certificate=proof, **LOCAL)
    shard = points[shard_of(2, np.arange(1200)) == 0]
    solve(shard, **{"k": 3} | change, gap=0.5, certificate=tmp_path / "part")
    proof.write_bytes(replaced(proof.read_bytes(), "parts/0.zip", (tmp_path / "part").read_bytes()))
    with pytest.raises(UnsoundError, match=cause):
        verify(proof, rows)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (pa.table({"x0": [1.0, None], "x1": [1, 2]}), {}, r"z.parquet: row 1 .*'x0'.*drop-missing"),
        (pa.table({"x0": [1.0, 1e200], "x1": [1, 2]}), {"drop_missing": True}, "row 1 .*rescale"),
        (pa.table({"x0": [1.0]}), {}, "z.parquet: it has no column 'x1'"),
        (pa.table({"x0": [[1.0, 2]], "x1": [1]}), {}, "z.parquet: column 'x0' has 2 numbers"),
        (pa.table({"x0": [1.0], "x1": [-1]}), {"weights": "x1"}, "z.parquet: row 0 .*weight -1"),
        (None, {}, "'z.parquet' is not Parquet"),
        (pa.table({}), {"size_max": 5}, "cannot take `size_max`"),
        (pa.table({}), {"columns": ["y"]}, "y"),
        (pa.table({}), {"k": 6}, "distinct points, 5"),
    ],
)
def test_a_bad_file_or_option_is_named(table, options, cause, tmp_path):
    written(tmp_path, table_of(np.tile(np.abs(blobs(5, 2)), (30, 1))))
    (tmp_path / "z.parquet").write_text("x0,x1\n1,2\n3,4\n")
    if table is not None:
        parquet.write_table(table, tmp_path / "z.parquet")
    with pytest.raises(ValueError, match=cause):
        solve_dataset(tmp_path, **{"k": 2} | options, engine="local")


def test_a_stop_before_the_first_pass_ends_has_no_clustering(tmp_path):
    result = solve_dataset(written(tmp_path, table_of(blobs(900, 2))), 3, time_limit=0)
    assert (result.status, result.centers, result.lower_bound) == ("time_limit", None, 0)


def test_the_command_streams_what_is_too_large_and_writes_labels(cli, tmp_path, monkeypatch):
    points = blobs(1500, 2)
    rows, out = written(tmp_path / "rows", table_of(points)), tmp_path / "out"
    (rows / "d.parquet").unlink()
    monkeypatch.setattr(source, "MAX_CELLS", 1000)
    options = ["-k", 3, "--gap", 0.02, "--standardize", "--certificate", tmp_path / "proof"]
    (out / "labels").mkdir(parents=True)
    (out / "labels/part-7.parquet").write_text("of an earlier run")
    status, output, errors = cli("solve", rows, *options, "--out", out, "--json")
    assert status == 0 and "so it is streamed" in errors
    offsets = (points[:, None] - json.loads(output)["centers"]) / points.std(axis=0)
    labels = parquet.read_table(out / "labels").to_pydict()
    assert labels["row"] == list(range(1500))
    assert labels["cluster"] == np.square(offsets).sum(axis=2).argmin(axis=1).tolist()
    assert f"{labels['cluster'].count(0)}&nbsp;" in (out / "report.html").read_text()
    assert "streamed, standardized" in cli("verify", tmp_path / "proof", rows)[1]
    assert "limits here" in cli("solve", rows, "-k", 3, "--no-stream")[2]
    assert "--outliers needs all the rows" in cli("solve", rows, "-k", 3, "--outliers", 1)[2]


def test_fetching_a_streamed_job_succeeds_though_its_result_has_no_labels(
    cli, tmp_path, monkeypatch
):
    parquet.write_table(table_of(blobs(30, 2)), tmp_path / "rows")
    printed = cli("solve", tmp_path / "rows", "-k", 2, "--stream", "--json")[1]

    def download_results(job, file):
        with zipfile.ZipFile(file, "w") as zipped:
            zipped.writestr("result.json", printed)
        return True

    monkeypatch.setattr(remote, "Jobs", lambda _: mock.Mock(download_results=download_results))
    assert cli("fetch", "job", "--address", "unused", "--out", tmp_path / "out")[0] == 0
