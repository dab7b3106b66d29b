"""`ray up cluster/hosts.yaml`, then submit and fetch, on three hosts made here: `make launch`.

Each host is an sshd in its own network, mount and PID namespaces, with a home and a /tmp of its own
and no route out. Packages come from a folder of wheels. It needs root, sshd, rsync and iproute2.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import requests
import yaml
from pyarrow import parquet

from sossdp_ray.engine.host import end_descendants
from tests import oracle
from tests.waiting import wait_for

ROOT, BIN = Path(__file__).parents[2], Path(sys.executable).parent
SUBNET = "10.214.0"
HOSTS = [f"{SUBNET}.{number}" for number in (10, 11, 12)]
SSHD = """
mount --bind {own}/passwd /etc/passwd && mount -t tmpfs none /run && mkdir /run/sshd &&
mount -t tmpfs none /dev/shm && mount --bind {own}/tmp /tmp &&
mount --bind {own}/home /mnt && echo &&
exec /usr/sbin/sshd -D -e -f {own}/sshd_config
"""


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, text=True, **options)


def start_host(folder, address):
    own = folder / address
    for name in ("home", "tmp"):
        (own / name).mkdir(parents=True)
    (own / "tmp").chmod(0o1777)
    others = Path("/etc/passwd").read_text().splitlines()[1:]
    (own / "passwd").write_text("\n".join(["root:x:0:0::/mnt:/bin/bash", *others, ""]))
    (own / "home/.bashrc").write_text(
        f"export PATH={sys.base_prefix}/bin:$PATH PIP_NO_INDEX=1 PIP_FIND_LINKS={folder}/wheels\n"
        f"export NUMBA_CACHE_DIR={folder}/kernels\n"  # or each host would compile
    )
    (own / "home/.bash_profile").write_text(". ~/.bashrc\n")
    (own / "sshd_config").write_text(
        f"HostKey {folder}/key\nAuthorizedKeysFile {folder}/key.pub\nStrictModes no\nUsePAM no\n"
    )
    spaces = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    host = subprocess.Popen([*spaces, "sh", "-c", SSHD.format(own=own)], stdout=subprocess.PIPE)
    host.stdout.readline()
    link = f"to{address[-2:]}"
    run("ip", "link", "add", link, "type", "veth", "peer", "name", "eth0", "netns", host.pid)
    run("ip", "link", "set", link, "master", "bridge0", "up")
    for step in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
        run("nsenter", "--net", f"--target={host.pid}", "ip", *step.split())
    return host


def machines_up():
    token = {
        "Authorization": f"Bearer {Path('~/.ray/auth_token').expanduser().read_text().strip()}"
    }
    with contextlib.suppress(requests.ConnectionError):
        answer = requests.get("http://127.0.0.1:8265/api/v0/nodes", headers=token).json()
        return sum(node["state"] == "ALIVE" for node in answer["data"]["result"]["result"])


def launch(folder):
    config = yaml.safe_load((ROOT / "cluster/hosts.yaml").read_text())
    config["provider"] |= {"head_ip": HOSTS[0], "worker_ips": HOSTS[1:]}
    config["auth"] = {"ssh_user": "root", "ssh_private_key": str(folder / "key")}
    (folder / "hosts.yaml").write_text(yaml.safe_dump(config))
    run(BIN / "ray", "up", "--yes", "--no-config-cache", folder / "hosts.yaml", cwd=ROOT)
    tunnel = subprocess.Popen([BIN / "ray", "dashboard", folder / "hosts.yaml"], cwd=ROOT)

    def sossdp(*words):
        command = [BIN / "sossdp", *map(str, words), "--address", "http://127.0.0.1:8265"]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout.strip()

    try:
        wait_for(lambda: time.sleep(5) or machines_up() == len(HOSTS), 1200)
        np.savetxt(folder / "data", oracle.uniform(200, d=1))
        endless = ["submit", folder / "data", "-k", 12, "--no-cuts", "--gap", 1e-8]
        job = sossdp(*endless)

        def has_every_core():
            time.sleep(10)
            state = json.loads(sossdp("status", job, "--json"))
            assert state["state"] != "failed", sossdp("logs", job)
            return state.get("busy_workers", 0) == len(HOSTS) * os.cpu_count()

        wait_for(has_every_core)
        time.sleep(5)
        sossdp("stop", job)
        sossdp("fetch", job, "--out", folder / "out")
    finally:
        end_descendants(tunnel.pid, including=True)
    workers = parquet.read_table(folder / "out/nodes.parquet")["worker"].to_pylist()
    assert {name.partition("@")[2] for name in workers} == set(HOSTS)
    print(f"{len(workers)} nodes were bounded on {len(HOSTS)} hosts, and fetched")


def inside(folder):
    """In a network of its own, which the hosts join by a bridge."""
    for step in (
        "link set lo up",
        "link add bridge0 type bridge",
        f"address add {SUBNET}.1/24 dev bridge0",
        "link set bridge0 up",
    ):
        run("ip", *step.split())
    hosts = []
    try:
        hosts += (start_host(folder, address) for address in HOSTS)
        launch(folder)
    finally:
        for host in hosts:
            end_descendants(host.pid, including=True)


def main():
    folder = Path(tempfile.mkdtemp(dir="/var/tmp"))  # the hosts hide /tmp
    try:
        wanted = [ROOT, "hatchling", "ray[default]==2.61.0"]
        run(BIN / "pip", "download", "--quiet", "--dest", folder / "wheels", *wanted)
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key")
        own = {"PATH": os.environ["PATH"], "HOME": str(folder), "RAY_TMPDIR": str(folder)}
        own |= {"RAY_USAGE_STATS_ENABLED": "0"}
        run("unshare", "--net", sys.executable, "-m", __spec__.name, folder, env=own)
    finally:
        shutil.rmtree(folder)


if __name__ == "__main__":
    inside(Path(sys.argv[1])) if sys.argv[1:] else main()
