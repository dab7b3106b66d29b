"""A private Ray for one solve: on loopback only, contacting nothing, and gone afterwards.

Ray reads its token and its network settings once in a process. So a child process starts this Ray
and holds the engines, which the driver calls over a Unix socket, and the caller's own Ray settings
are neither used nor changed. The child ends the cluster when its standard input closes, so even a
driver that is killed leaves nothing behind.
"""

import contextlib
import json
import os
import secrets
import shutil
import site
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.managers import BaseManager
from pathlib import Path
from typing import Any

import psutil

from sossdp_ray.driver.engine import Engine
from sossdp_ray.engine.waiting import Shared, within
from sossdp_ray.model.contract import Common
from sossdp_ray.system import machine

# Despite its name, this is what keeps Ray from listening on the machine's other addresses.
LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
LONGEST_TEMP = 20  # characters; Ray's socket paths below it must stay under 108
OBJECT_STORE_SHARE = 0.15  # of the free memory,
LARGEST_STORE = 2e9 if sys.platform == "darwin" else 4e9  # Ray refuses more than 2 GiB on macOS
START_SECONDS = 120


def quiet_environment(folder: Path) -> dict[str, str]:
    """Variables under which a Ray process keeps to `folder` and calls no outside address."""
    home = folder / "home"
    home.mkdir(parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks cloud metadata services
    package_parent = Path(__file__).resolve().parents[2]
    paths = [os.environ.get("PYTHONPATH"), str(package_parent)]
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")),
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        "RAY_TMPDIR": str(folder),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


def short_temp_folder() -> Path:
    is_short = len(tempfile.gettempdir()) <= LONGEST_TEMP or not os.access("/tmp", os.W_OK)
    return Path(tempfile.mkdtemp(prefix="sos", dir=None if is_short else "/tmp"))


def end_descendants(pid: int, including: bool) -> None:
    """Kill the processes below `pid`, by their ids, and wait until they are gone."""
    with contextlib.suppress(psutil.NoSuchProcess):
        top = psutil.Process(pid)
        family: set[psutil.Process] = set()
        while fresh := {*[top] * including, *top.children(recursive=True)} - family:
            family |= fresh
            for process in fresh:  # so that none starts another meanwhile
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.suspend()
        for process in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        deadline = time.monotonic() + 2
        while any(map(_is_working, family)) and time.monotonic() < deadline:
            time.sleep(0.01)


def _is_working(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Host:
    """Starts the cluster at once, and returns before it is up."""

    def __init__(self, cpus: int, dashboard: bool, token: str | None = None) -> None:
        self.folder, self._cpus = short_temp_folder(), cpus
        self.address = self.dashboard = ""  # until it is up
        self.token_file = self.folder / "token"
        self.token_file.write_text(token or secrets.token_hex(32))
        environment = {**os.environ, **quiet_environment(self.folder), **LOOPBACK_ONLY}
        environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(self.token_file)}
        for name in ("RAY_AUTH_TOKEN", "RAY_ADDRESS"):
            environment.pop(name, None)
        with (self.folder / "host.log").open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(self.folder), str(cpus), str(int(dashboard))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.folder,
                env=environment,
                start_new_session=True,  # Ctrl-C is for the driver alone
            )

    def cores(self) -> int:
        return self._cpus

    def describe_dashboard(self) -> str:
        return f"dashboard: http://{self.dashboard} (it asks for the token in {self.token_file})"

    def open_engine(self, common: Common, workers: int | None) -> Engine:
        manager = _manager(self.folder)
        manager.connect()
        engine: Engine = manager.engine(common, workers)
        return engine

    def wait_until_up(self) -> None:
        assert self._process.stdout is not None
        for line in self._process.stdout:
            if line.startswith(b'{"address"'):
                self.address, self.dashboard = json.loads(line).values()
                return
        lines = (self.folder / "host.log").read_text(errors="replace").strip().splitlines()
        raise RuntimeError(lines[-1] if lines else "its process ended")

    def close(self) -> None:
        if self._process.poll() is None:
            end_descendants(self._process.pid, including=True)
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            pipe.close()
        shutil.rmtree(self.folder, ignore_errors=True)


_shared: Shared[Host] = Shared()


def hosted(
    cpus: int, dashboard: bool, stopped: Callable[[], bool] = lambda: False
) -> contextlib.AbstractContextManager[Host]:
    """Have a private Ray for the block. Blocks that overlap share it."""

    def start(stack: contextlib.ExitStack) -> Host:
        host = stack.enter_context(contextlib.closing(Host(cpus, dashboard)))
        within(START_SECONDS, "Ray could not be started", stopped, host.wait_until_up)
        return host

    return _shared.used(start)


class _Manager(BaseManager):
    pass


def _manager(folder: Path, make: Callable[..., Engine] | None = None) -> Any:
    """The child says how to `make` an engine, and the driver gets a proxy for one."""
    _Manager.register("engine", make)
    return _Manager(str(folder / "engines"), (folder / "token").read_bytes())


def _serve(folder: str, cpus: int, dashboard: bool) -> None:
    def end_with_driver() -> None:
        os.read(0, 1)
        end_descendants(os.getpid(), including=False)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)

    threading.Thread(target=end_with_driver, daemon=True).start()
    import ray

    from sossdp_ray.engine.on_ray import RayEngine

    free = machine.free_memory()
    context: Any = ray.init(
        address="local",
        num_cpus=cpus,
        num_gpus=0,
        include_dashboard=dashboard,
        dashboard_host="127.0.0.1",
        object_store_memory=int(min(max(OBJECT_STORE_SHARE * free, 100e6), LARGEST_STORE)),
        _memory=int(max((1 - OBJECT_STORE_SHARE) * free, 2 * machine.BASE_BYTES)),
        log_to_driver=False,
    )
    server = _manager(Path(folder), partial(RayEngine, logs=True)).get_server()
    places = {"address": context.address_info["gcs_address"], "dashboard": context.dashboard_url}
    print(json.dumps(places), flush=True)
    os.dup2(2, 1)  # Ray's warnings must not fill a pipe that is no longer read
    server.serve_forever()


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]), bool(int(sys.argv[3])))
