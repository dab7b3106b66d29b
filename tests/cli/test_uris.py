"""Every path that a command reads or writes may be a URI. S3 is a real MinIO server here."""

import gzip
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sossdp_ray import solve, sweep, verify
from sossdp_ray.io.outputs import SOLVE_FILES
from tests import oracle
from tests.certificates import agree
from tests.waiting import wait_for

ROWS = "x,y\n0,0\n1,0\n9,1\n10,1\n11,1\n"
POINTS = np.loadtxt(io.StringIO(ROWS), delimiter=",", skiprows=1)


@pytest.fixture(autouse=True)
def nothing_lands_here(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    yield
    assert not list(Path().iterdir())


def test_solve_and_verify_read_and_write_only_the_bucket(cli, bucket):
    data, links = bucket.put("in/my rows.csv", ROWS), bucket.put("in/links", "CL 3 4\n")
    inputs = [
        "--constraints",
        links,
        "--initial-labels",
        bucket.put("in/labels", "0\n0\n1\n1\n0\n"),
    ]
    inputs += ["--config", bucket.put("in/config.txt", "BRANCH_AND_BOUND_TOL = 1e-6\n")]
    outputs = ["--out", bucket.uri("out"), "--certificate", bucket.uri("proofs/a.zip")]
    status, _, err = cli("solve", data, "-k", 2, *inputs, *outputs, "--checkpoint", bucket.uri("c"))
    assert status == 0, err
    result = json.loads(bucket.get("out/result.json"))
    assert result["objective"] == pytest.approx(oracle.optimum(POINTS, 2, cannot_link=[(3, 4)]))
    assert result["gap"] <= 1e-6 and "initial_objective" in result
    written = {key for key in bucket.names() if not key.startswith(("in/", "c/leaves"))}
    assert written == {"proofs/a.zip", "c/checkpoint.zip", *(f"out/{name}" for name in SOLVE_FILES)}
    assert bucket.server.password not in err + bucket.get("out/report.html").decode()
    assert "my rows.csv" in err

    checks = ["--constraints", links, "--labels", bucket.uri("out/clusters.csv"), "--json"]
    status, out, _ = cli("verify", bucket.uri("proofs/a.zip"), data, *checks)
    assert status == 0 and json.loads(out)["lower_bound"] == pytest.approx(result["lower_bound"])


@pytest.mark.slow
def test_generate_and_sweep_with_credentials_from_the_environment(bucket):
    def run(*arguments):
        subprocess.run([sys.executable, "-m", "sossdp_ray", *map(str, arguments)], check=True)

    root = f"s3://{bucket.name}"
    run("generate", "-n", 9, "-k", 2, "--sigma", 1, "--out", f"{root}/points.gz")
    run("sweep", f"{root}/points.gz", "-k", "2:3", "--out", root, "--certificate", f"{root}/p.zip")
    assert {"sweep.csv", "k2/clusters.csv", "k3/report.html", "p-k2.zip"} < bucket.names()
    points = np.loadtxt(io.BytesIO(gzip.decompress(bucket.get("points.gz"))), skiprows=1)
    checked = verify(bucket.uri("p-k3.zip"), bucket.uri("points.gz"))
    assert checked.lower_bound == pytest.approx(oracle.optimum(points, 3), rel=1e-4)


def test_the_library_takes_them_too(bucket):
    options = {"checkpoint": bucket.uri("saved"), "certificate": bucket.uri("proof.zip")}
    points = oracle.uniform(36)
    part = solve(points, 3, cuts=False, **options, node_limit=5)
    assert solve(points, 3, cuts=False, **options, node_limit=0).lower_bound == part.lower_bound > 0
    whole = solve(points, 3, **options)
    assert whole.status == "optimal"
    agree(verify(bucket.uri("proof.zip"), points), whole)
    sweep(POINTS, [2, 3], **options)
    assert {"saved/k2/checkpoint.zip", "proof-k3.zip"} < bucket.names()
    with pytest.raises(ValueError, match="give it as a string"):
        solve(POINTS, 2, certificate=Path(f"s3://{bucket.name}/proof"))


@pytest.mark.parametrize("name", ["rows.npy", "rows.xlsx", "rows.parquet", "folder"])
def test_binary_formats_are_read_from_a_bucket(cli, bucket, name):
    frame, file = pd.DataFrame(POINTS, columns=["x", "y"]), io.BytesIO()
    if name == "rows.npy":
        np.save(file, POINTS)
    elif name == "rows.xlsx":
        frame.to_excel(file, index=False)
    else:
        frame.to_parquet(file)
    bucket.put("folder/part-0.parquet" if name == "folder" else name, file.getvalue())
    result = json.loads(cli("solve", bucket.uri(name), "-k", 2, "--json")[1])
    assert result["objective"] == pytest.approx(2.5)


def test_file_uris_are_plain_paths(cli, tmp_path):
    (tmp_path / "a b.csv").write_text(ROWS)
    data, out, proof = ((tmp_path / name).as_uri() for name in ("a b.csv", "out", "new/proof"))
    assert cli("solve", data, "-k", 2, "--out", out, "--certificate", proof)[0] == 0
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(SOLVE_FILES)
    assert cli("verify", proof, data)[0] == 0
    assert (
        "would replace an input"
        in cli("solve", tmp_path / "a b.csv", "--certificate", data, "-k", 2)[2]
    )


def test_a_run_with_no_clustering_leaves_none_of_the_last(cli, bucket):
    command = ["solve", bucket.put("rows.csv", ROWS), "-k", 2, "--out", bucket.uri("out")]
    assert [cli(*command)[0], cli(*command, "--max-diameter", 0.5)[0]] == [0, 1]
    assert "out/clusters.csv" not in bucket.names() and "out/result.json" in bucket.names()


@pytest.mark.parametrize(
    "option", ["data", "--constraints", "--out", "--certificate", "--checkpoint"]
)
@pytest.mark.parametrize("fault", ["password", "bucket"])
def test_a_bad_uri_is_refused_in_one_line_with_no_secret(cli, bucket, option, fault):
    data, bad = bucket.put("rows.csv", ROWS), bucket.uri("x", password="wrong%2Fsecret")
    if fault == "bucket":
        bad = bucket.uri("x").replace(bucket.name, "mistyped")
    status, out, err = cli("solve", *([bad] if option == "data" else [data, option, bad]), "-k", 2)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "s3://***@" in err and "wrong" not in err and bucket.server.password not in err
    assert bucket.system.base_fs.get_file_info("mistyped").type.name == "NotFound"


def test_an_output_may_not_replace_an_input(cli, bucket):
    data = bucket.put("out/clusters.csv", ROWS)
    status, _, err = cli("solve", data, "-k", 2, "--out", f"s3://{bucket.name}/out/")
    assert status == 2 and "would replace an input" in err
    assert bucket.get("out/clusters.csv").decode() == ROWS


@pytest.mark.slow
def test_a_bucket_serves_one_solve_and_the_next_after_a_kill(cli, bucket):
    rows = "\n".join(map(str, oracle.uniform(200, d=1)[:, 0]))
    command = ["solve", bucket.put("line.txt", rows), "-k", "12", "--no-cuts", "--gap", "1e-8"]
    command += ["--checkpoint", bucket.uri("saved"), "--json"]
    with subprocess.Popen([sys.executable, "-m", "sossdp_ray", *command]) as first:
        try:
            wait_for(lambda: {"saved/checkpoint.zip", "saved/in-use.json"} <= bucket.names())
            status, _, err = cli(*command)
        finally:
            first.kill()
    assert status == 2 and f"in use by process {first.pid}" in err
    assert "resuming from s3://***@" in cli(*command, "--node-limit", 0)[2]
    assert "saved/in-use.json" not in bucket.names()
