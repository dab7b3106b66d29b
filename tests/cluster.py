"""A real Ray cluster on this machine: each node in its own network namespace, if that is allowed.

The namespaces are joined by a bridge inside the head's, and have no route out. Without the right
to make them, the nodes share loopback.
"""

import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
from pathlib import Path

from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

from sossdp_ray.engine.host import (
    LOOPBACK_ONLY,
    end_descendants,
    quiet_environment,
    short_temp_folder,
)
from tests.waiting import free_port, wait_for

SUBNET = "10.213.0"


def can_use_namespaces():
    probe = ["unshare", "--net", "ip", "link", "add", "probe", "type", "bridge"]
    return (
        all(map(shutil.which, ["unshare", "nsenter", "ip"]))
        and subprocess.run(probe, capture_output=True).returncode == 0
    )


class Cluster:
    """With a `scaling` file's content, Ray's autoscaler starts and ends workers beside the head."""

    def __init__(self, scaling=None):
        self.is_isolated, self.folder = can_use_namespaces(), short_temp_folder()
        self.token = secrets.token_hex(16)
        self.environment = {
            **{
                name: value
                for name, value in os.environ.items()
                if not name.lower().endswith("_proxy") and name not in LOOPBACK_ONLY
            },
            **quiet_environment(self.folder),
            **({} if self.is_isolated else LOOPBACK_ONLY),
            "PATH": os.pathsep.join(["/usr/sbin", "/usr/bin", "/bin"]),  # without our Python
            "AWS_EC2_METADATA_DISABLED": "true",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": self.token,
            "RAY_health_check_initial_delay_ms": "1000",
            "RAY_health_check_period_ms": "1000",
        }
        self.namespaces, self.nodes, self.clients = [], [], []
        ports = [free_port() for _ in range(3)]
        self.address, self.url = f"{self.ip(0)}:{ports[0]}", f"http://127.0.0.1:{ports[1]}"
        self.metrics_url = f"http://{self.ip(0)}:{ports[2]}/metrics"
        self._head = [
            "--head",
            f"--port={ports[0]}",
            f"--dashboard-port={ports[1]}",
            f"--metrics-export-port={ports[2]}",
        ]
        if scaling:
            self._scale(scaling)

    def ip(self, node):
        return f"{SUBNET}.{node + 1}" if self.is_isolated else "127.0.0.1"

    def inside(self, node, *command):
        enter = (
            ["nsenter", "--net", f"--target={self.namespaces[node].pid}"]
            if self.is_isolated
            else []
        )
        return [*enter, *map(str, command)]

    def add(self, cpus=1):
        """Start the head, which has no cores for nodes, or else a worker."""
        node = len(self.nodes)
        if self.is_isolated:
            self._wire(node)
        role = (
            [f"--address={self.address}", f"--num-cpus={cpus}"]
            if node
            else [*self._head, "--num-cpus=0"]
        )
        sizes = [
            "--object-store-memory=100000000",
            f"--memory={3_000_000_000 * cpus}",
            "--num-gpus=0",
        ]
        ports = [
            f"--dashboard-agent-listen-port={free_port()}",
            "--min-worker-port=0",
            "--max-worker-port=0",
        ]
        command = [
            Path(sys.executable).with_name("ray"),
            "start",
            "--block",
            "--disable-usage-stats",
            f"--node-ip-address={self.ip(node)}",
            f"--temp-dir={self.folder}/{node}",
        ]
        log = self.folder / f"node-{node}.log"
        with log.open("w") as file:
            process = subprocess.Popen(
                self.inside(node, *command, *role, *sizes, *ports),
                env={**self.environment, "PYTHONUNBUFFERED": "1"},
                stdout=file,
                stderr=file,
            )
        self.nodes.append(process)
        wait_for(lambda: "block forever" in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        return node

    def kill(self, node):
        if self.nodes[node].poll() is None:
            end_descendants(self.nodes[node].pid, including=True)
        self.nodes[node].wait()

    def start(self, *command, **variables):
        """Run a command beside the head."""
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | {"text": True}
        environment = {
            name: value for name, value in {**self.environment, **variables}.items() if value
        }
        self.clients.append(subprocess.Popen(self.inside(0, *command), env=environment, **pipes))
        return self.clients[-1]

    def run(self, *command, **variables):
        process = self.start(*command, **variables)
        out, err = process.communicate()
        return process.returncode, out, err

    def close(self):
        for process in (*self.clients, *self.nodes[::-1], *self.namespaces):
            if process.poll() is None:
                end_descendants(process.pid, including=True)
            with contextlib.suppress(ValueError):
                process.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _scale(self, scaling):
        provider = {
            "type": "external",
            "module": "tests.machines.Provider",
            "launch_multiple": True,
            "gcs_address": self.address,
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
        }
        steps = "initialization setup head_setup worker_setup head_start_ray worker_start_ray"
        unused = {f"{step}_commands": [] for step in steps.split()}
        unused |= {"auth": {}, "file_mounts": {}, "cluster_synced_files": []}
        (self.folder / "scaling.json").write_text(
            json.dumps({**unused, **scaling, "provider": provider})
        )
        self._head.append(f"--autoscaling-config={self.folder}/scaling.json")
        self.environment |= {
            "PYTHONPATH": os.pathsep.join(
                [str(Path(__file__).parents[1]), self.environment["PYTHONPATH"]]
            ),
            "RAY_enable_autoscaler_v2": "1",
            "RAY_FAKE_CLUSTER": "1",
            "AUTOSCALER_UPDATE_INTERVAL_S": "1",
            "RAY_CLOUD_INSTANCE_ID": FAKE_HEAD_NODE_ID,
            "RAY_OVERRIDE_NODE_ID_FOR_TESTING": FAKE_HEAD_NODE_ID,
        }

    def _wire(self, node):
        holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "echo; exec sleep 3600"], stdout=subprocess.PIPE
        )
        self.namespaces.append(holder)
        holder.stdout.readline()
        steps = [(0, "link add link0 type bridge")]
        if node:
            steps = [
                (0, f"link add to{node} type veth peer name link0 netns {holder.pid}"),
                (0, f"link set to{node} master link0 up"),
            ]
        steps += [
            (node, f"address add {self.ip(node)}/24 dev link0"),
            (node, "link set link0 up"),
            (node, "link set lo up"),
        ]
        for where, step in steps:
            subprocess.run(self.inside(where, "ip", *step.split()), check=True)
