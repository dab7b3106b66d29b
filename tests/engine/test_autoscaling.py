"""Ray's own autoscaler, with processes for machines."""

import json
import sys

import numpy as np
import pytest
from pyarrow import parquet

from sossdp_ray import solve
from tests import oracle
from tests.cluster import Cluster
from tests.waiting import wait_for

MACHINE = {"CPU": 1, "memory": 3_000_000_000, "object_store_memory": 100_000_000}
SCALING = {
    "cluster_name": "test",
    "max_workers": 4,
    "idle_timeout_minutes": 0.1,
    "upscaling_speed": 1.0,
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "worker": {"resources": MACHINE, "node_config": {}, "min_workers": 0, "max_workers": 4},
    },
}
# Whether each worker machine is alive, into a file: Ray prints the autoscaler's news on stdout.
SURVEY = """
import json, pathlib, ray, sys
ray.init(sys.argv[1])
alive = [n["Alive"] for n in ray.nodes() if not n["Alive"] or n["Resources"].get("CPU")]
pathlib.Path(sys.argv[2]).write_text(json.dumps(alive))
"""


@pytest.mark.slow
def test_a_solve_brings_its_machines_and_lets_them_go(tmp_path):
    points = oracle.uniform(105, d=6)
    np.savetxt(tmp_path / "data", points)
    cluster = Cluster(SCALING)
    try:
        cluster.add()

        def machines():
            code, _, err = cluster.run(
                sys.executable, "-c", SURVEY, cluster.address, tmp_path / "alive"
            )
            assert code == 0, err
            return json.loads((tmp_path / "alive").read_text())

        assert machines() == []
        options = [
            "-k",
            5,
            "--method",
            "tree",
            "--workers",
            2,
            "--address",
            cluster.address,
            "--time-limit",
            300,
        ]
        options += ["--out", tmp_path / "out", "--json"]
        code, out, err = cluster.run(
            sys.executable, "-m", "sossdp_ray", "solve", tmp_path / "data", *options
        )
        assert code == 0, err
        wait_for(lambda: machines() == [False, False])
    finally:
        cluster.close()
    assert json.loads(out)["objective"] == pytest.approx(solve(points, 5).objective, rel=1e-4)
    assert len(set(parquet.read_table(tmp_path / "out/nodes.parquet")["worker"].to_pylist())) == 2
