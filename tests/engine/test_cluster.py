"""The command line against a head and worker nodes. The tests share one cluster, in this order."""

import json
import os
import signal
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from sossdp_ray import FixedCenters, Outliers, Sizes, solve, verify
from sossdp_ray.engine.metrics import DESCRIPTIONS
from tests import minio, oracle
from tests.cluster import Cluster
from tests.constraints.cases import Case
from tests.waiting import wait_for

pytestmark = pytest.mark.slow

SOSSDP = [sys.executable, "-m", "sossdp_ray"]
LONG = oracle.uniform(105, d=6)  # with k=5, a tree of some dozens of nodes
ENDLESS = ["-k", 12, "--no-cuts", "--gap", 1e-8]
WAITING = """
import sys, time, requests
url, token = sys.argv[1:]
headers = {"Authorization": f"Bearer {token}"}
while requests.get(url, headers=headers).json()["status"] in ("PENDING", "RUNNING"):
    time.sleep(0.3)
"""


@pytest.fixture(scope="module")
def cluster():
    made = Cluster()
    try:
        for _ in range(3):
            made.add()
        yield made
    finally:
        made.close()


def job_command(cluster, *arguments, **variables):
    return cluster.run(*SOSSDP, *arguments, "--address", cluster.url, **variables)


def status(cluster, job):
    found = json.loads(job_command(cluster, "status", job, "--json")[1])
    assert found["state"] != "failed", job_command(cluster, "logs", job)[1]
    return found


def ended(cluster, job):
    """Return its last status. One light process waits, as each command would import Ray."""
    url = f"{cluster.url}/api/jobs/{job}"
    assert cluster.run(sys.executable, "-c", WAITING, url, cluster.token)[0] == 0
    return status(cluster, job)


def test_jobs_share_the_cluster_and_give_back_their_files(cluster, tmp_path, iris):
    line, odd = oracle.uniform(200, d=1), tmp_path / "a b;$(touch pwned)'.csv"
    np.savetxt(tmp_path / "line.txt", line)
    np.savetxt(odd, iris, delimiter=",", header="$(id),b,c,d", comments="")
    endless = job_command(cluster, "submit", tmp_path / "line.txt", *ENDLESS)[1].strip()
    running = wait_for(lambda: (now := status(cluster, endless)).get("lower_bound") and now)
    assert running["state"] == "running" and 0 < running["gap"] < 1
    assert "still running" in job_command(cluster, "fetch", endless)[2]

    short = job_command(
        cluster, "submit", odd, "-k", 3, "--columns", "$(id),2-4", "--certificate", "proof"
    )[1].strip()
    odd.rename(tmp_path / "iris.csv")
    assert ended(cluster, short)["state"] == "succeeded"
    assert job_command(cluster, "fetch", short, "--out", tmp_path / "short")[0] == 0
    names = {"clusters.csv", "centers.csv", "result.json", "nodes.parquet", "report.html", "proof"}
    names.add("model.json")
    assert {path.name for path in (tmp_path / "short").iterdir()} == names
    assert verify(tmp_path / "short/proof", tmp_path / "iris.csv").objective == pytest.approx(
        78.8514, rel=1e-5
    )
    assert "upper 78.85144" in job_command(cluster, "logs", short)[1]

    scrape = (
        "import requests, sys; print(requests.get(sys.argv[1], "
        "headers={'Authorization': sys.argv[2]}).text)"
    )
    scraper = [sys.executable, "-c", scrape, cluster.metrics_url, f"Bearer {cluster.token}"]
    metrics = wait_for(lambda: "ray_sossdp_gap{" in (text := cluster.run(*scraper)[1]) and text)
    assert all(f"ray_sossdp_{name}{{" in metrics for name in DESCRIPTIONS)

    assert "stopped (interrupted)" in job_command(cluster, "stop", endless)[1]
    stopped = json.loads(
        job_command(cluster, "fetch", endless, "--out", tmp_path / "endless", "--json")[1]
    )
    assert running["lower_bound"] <= stopped["lower_bound"] <= oracle.line_optimum(line, 12)
    assert len(stopped["labels"]) == 200


def test_a_job_reads_and_writes_by_uri(cluster, tmp_path, iris):
    np.save(tmp_path / "iris.npy", iris)
    with minio.running(tmp_path, inside=lambda *command: cluster.inside(0, *command)) as server:
        bucket = minio.Bucket(server, "jobs", None)
        out, proof = bucket.uri("kept"), bucket.uri("proofs/iris.zip")
        making = bucket.uri("made") + "&allow_bucket_creation=true"
        generate = [*SOSSDP, "generate", "-n", 9, "-k", 2, "--sigma", 1, "--out"]
        wait_for(lambda: cluster.run(*generate, making)[0] == 0)

        data = (tmp_path / "iris.npy").as_uri()
        options = ["-k", 2, "--out", out, "--certificate", proof, "--checkpoint", bucket.uri("c")]
        job = job_command(cluster, "submit", data, *options)[1].strip()
        assert ended(cluster, job)["state"] == "succeeded"
        assert server.password not in job_command(cluster, "logs", job)[1]
        assert job_command(cluster, "fetch", job, "--out", bucket.uri("fetched"))[0] == 0
        for certificate, labels in ((proof, "fetched"), (bucket.uri("fetched/iris.zip"), "kept")):
            labels = bucket.uri(f"{labels}/clusters.csv")
            checked = cluster.run(
                *SOSSDP, "verify", certificate, data, "--labels", labels, "--json"
            )
            assert json.loads(checked[1])["objective"] == pytest.approx(152.348, rel=1e-5)


def test_a_job_keeps_general_constraints(cluster, tmp_path):
    points = oracle.uniform(9)
    np.savetxt(tmp_path / "stops.txt", points)
    np.savetxt(tmp_path / "depots.txt", points[:1] + 0.1)
    options = ["--fixed-centers", tmp_path / "depots.txt", "--outliers", 1, "--size-max", "3,6"]
    options += ["-k", 2, "--certificate", "proof"]
    job = job_command(cluster, "submit", tmp_path / "stops.txt", *options)[1].strip()
    constraints = [FixedCenters(points[:1] + 0.1), Outliers(1), Sizes(0, [3, 6], np.ones(9))]
    best = Case(points, 2, np.ones(9), constraints).optimum()
    assert ended(cluster, job)["state"] == "succeeded"
    assert job_command(cluster, "fetch", job, "--out", tmp_path / "out")[0] == 0
    checked = verify(tmp_path / "out/proof", points)
    assert 0.9999 * best <= checked.lower_bound <= best == pytest.approx(checked.objective)


def test_a_job_gets_a_whole_folder_and_keeps_its_checkpoint(cluster, tmp_path, iris):
    for name, rows in (("kept", iris[:100]), ("venv", iris[100:])):
        (tmp_path / name).mkdir()
        parquet.write_table(
            pa.table(dict(zip("abcd", rows.T, strict=True))), tmp_path / name / "part"
        )
    (tmp_path / ".gitignore").write_text("kept\n")
    _, job, err = job_command(cluster, "submit", tmp_path, "-k", 2, "--checkpoint", "saved")
    assert ended(cluster, job.strip())["objective"] == pytest.approx(152.348, rel=1e-5)
    assert "~/sossdp-checkpoints/saved" in err
    assert Path(cluster.environment["HOME"], "sossdp-checkpoints/saved/checkpoint.zip").exists()


@pytest.mark.parametrize("name", ["large", "."])
def test_an_upload_that_ray_would_refuse_names_the_way_round(cli, tmp_path, name):
    with (tmp_path / "large").open("wb") as file:
        file.truncate(101 * 2**20)
    code, _, err = cli("submit", tmp_path / name, "-k", 2, "--address", "127.0.0.1:9")
    assert code == 2 and "101 MiB" in err and "file:///" in err


@pytest.mark.parametrize("token", [None, "wrong"])
def test_a_call_without_the_token_is_refused(cluster, tmp_path, token):
    np.savetxt(tmp_path / "data", LONG)
    for command, address in (("submit", cluster.url), ("solve", cluster.address)):
        code, out, err = cluster.run(
            *SOSSDP, command, tmp_path / "data", "-k", 2, "--address", address, RAY_AUTH_TOKEN=token
        )
        assert (code, out) == (2, "")
        assert "token" in err.splitlines()[-1].lower() and "Traceback" not in err


@pytest.mark.parametrize("command", ["solve", "submit"])
def test_another_version_of_ray_is_refused(cluster, tmp_path, command):
    np.savetxt(tmp_path / "data", LONG)
    (tmp_path / "sitecustomize.py").write_text("import ray; ray.__version__ = '2.0.0'")
    address = cluster.address if command == "solve" else cluster.url
    code, _, err = cluster.run(
        *SOSSDP, command, tmp_path / "data", "-k", 2, "--address", address, PYTHONPATH=str(tmp_path)
    )
    assert code == 2 and "2.0.0" in err.splitlines()[-1]


def test_an_unknown_job(cluster):
    assert job_command(cluster, "status", "absent")[::2] == (
        2,
        f"sossdp: the cluster at {cluster.url} has no job absent\n",
    )


def test_machines_may_die_and_join_in_mid_run(cluster, tmp_path):
    def workers_so_far():
        if not (tmp_path / "checkpoint.zip").exists():
            return []
        with zipfile.ZipFile(tmp_path / "checkpoint.zip") as saved:
            return json.loads(saved.read("manifest.json"))["worker_names"]

    np.savetxt(tmp_path / "data", LONG)
    options = [
        "--method=tree",
        "--checkpoint",
        tmp_path,
        "--certificate",
        tmp_path / "proof",
        "--out",
        tmp_path / "out",
        "--json",
    ]
    eager = (
        "from sossdp_ray.search.parameters import params; params.save_seconds = 0.1; "
        "from sossdp_ray.cli.main import entry; entry()"
    )
    driver = cluster.start(
        sys.executable,
        "-c",
        eager,
        "solve",
        tmp_path / "data",
        "-k",
        5,
        "--address",
        cluster.address,
        *options,
    )
    wait_for(lambda: len(workers_so_far()) == 2 or driver.poll() is not None)
    cluster.kill(1)
    os.kill(driver.pid, signal.SIGSTOP)  # so that the solve outlasts the new machine's start
    cluster.add()
    cluster.kill(2)
    os.kill(driver.pid, signal.SIGCONT)
    out, err = driver.communicate()

    assert driver.returncode == 0, err
    result, alone = json.loads(out), solve(LONG, 5)
    assert result["status"] == "optimal"
    assert result["objective"] == pytest.approx(alone.objective, rel=1e-4)
    assert verify(tmp_path / "proof", LONG).lower_bound == pytest.approx(
        result["lower_bound"], rel=1e-6
    )
    assert "was lost" in err and "queued again" in err
    workers = set(parquet.read_table(tmp_path / "out/nodes.parquet")["worker"].to_pylist())
    assert len(workers) >= 3
    assert {name.partition("@")[2] for name in workers} == {cluster.ip(node) for node in (1, 2, 3)}


LOSING = """
import sys
import numpy as np
import ray
from sossdp_ray import solve
from sossdp_ray.engine.pool import Pool

idle, lost = Pool.idle, []

def after_a_loss(self, size):
    if not lost:
        self.resize(7, size)
        if len(self._idle) < 7:
            return None
        lost.append(print("seven are idle", flush=True) or input())
    return idle(self, size)

Pool.idle = after_a_loss
ray.init(sys.argv[1], log_to_driver=False)  # so that the engine is in this process
points = np.random.default_rng(0).random((30, 2))
print(solve(points, 3, method="tree", address=sys.argv[1], workers=7).status)
"""


def test_a_machine_full_of_idle_actors_is_lost(cluster):
    for node in range(1, len(cluster.nodes)):
        cluster.kill(node)
    full = cluster.add(cpus=7)
    driver = cluster.start(sys.executable, "-c", LOSING, cluster.address)
    next(line for line in driver.stdout if "idle" in line)
    cluster.kill(full)
    cluster.add()
    out, err = driver.communicate("\n")
    assert out.split()[-1] == "optimal", err
