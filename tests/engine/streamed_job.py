"""Stream from MinIO on three Ray nodes in network namespaces, and kill one: `make streamed-job`.

The rows take 384 MB in the shuffle, and each node's object store has 100 MB.
"""

import json
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from pyarrow import parquet

from tests import minio
from tests.cluster import Cluster
from tests.streaming.folders import blobs, cost, table_of
from tests.waiting import wait_for

SOSSDP = [sys.executable, "-m", "sossdp_ray"]
ROWS = 8_000_000
COPY = """
import sys
from pyarrow import fs
system, path = fs.FileSystem.from_uri(sys.argv[1])
system.create_dir(path)
if sys.argv[3] == "up":
    fs.copy_files(sys.argv[2], path, destination_filesystem=system)
else:
    fs.copy_files(path, sys.argv[2], source_filesystem=system)
"""


def run(cluster, bucket, folder):
    def job_command(*arguments):
        status, printed, errors = cluster.run(*SOSSDP, *arguments, "--address", cluster.url)
        assert status == 0, errors
        return printed

    def copy(key, local, way):
        uri = bucket.uri(key) + "&allow_bucket_creation=true"
        return cluster.run(sys.executable, "-c", COPY, uri, local, way)[0] == 0

    def status():
        return json.loads(job_command("status", job, "--json"))

    points = blobs(ROWS, 4)
    for name in ("rows", "labels"):
        (folder / name).mkdir()
    for number, part in enumerate(np.array_split(points, 16)):
        parquet.write_table(table_of(part), folder / f"rows/{number:02}.parquet")
    wait_for(lambda: copy("rows", folder / "rows", "up"))
    began = time.monotonic()
    outputs = ["--out", bucket.uri("out"), "--certificate", bucket.uri("proof")]
    job = job_command(
        "submit", bucket.uri("rows"), "--stream", "-k", 3, "--gap", 0.02, *outputs
    ).strip()
    while (now := status())["state"] in ("pending", "running") and now.get("nodes", 0) < 10:
        time.sleep(1)
    assert now["state"] == "running", job_command("logs", job)
    cluster.kill(2)
    print(f"killed a node after {now['nodes']} shards", flush=True)
    while (now := status())["state"] == "running":
        time.sleep(3)
    assert now.get("status") == "optimal", job_command("logs", job)
    print(f"{now['nodes']} shards and the labels in {time.monotonic() - began:.0f} s", flush=True)

    job_command("fetch", job, "--out", folder / "out")
    result = json.loads((folder / "out/result.json").read_text())
    assert np.isclose(result["objective"], cost(points, np.array(result["centers"])))
    assert copy("out/labels", folder / "labels", "down")
    assert np.array_equal(parquet.read_table(folder / "labels")["row"], np.arange(ROWS))
    print(cluster.run(*SOSSDP, "verify", bucket.uri("proof"), bucket.uri("rows"))[1])


if __name__ == "__main__":
    with closing(Cluster()) as made, tempfile.TemporaryDirectory() as scratch:
        assert made.is_isolated, "it needs the right to make network namespaces"
        for _ in range(4):  # the first is the head, which has no cores
            made.add()
        with minio.running(Path(scratch), lambda *c: made.inside(0, *c), made.ip(0)) as server:
            run(made, minio.Bucket(server, "streamed", None), Path(scratch))
