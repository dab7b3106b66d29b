"""The child process that holds a solve's connection to Ray, and its engines.

Ray ends any process whose head has gone, takes over its signals, and reads its token and network
settings only once. So the driver, which holds the result, stays out of Ray, and calls the engines
over a Unix socket. The child ends when its standard input closes, so even a driver that is killed
leaves nothing behind.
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
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil

from sossdp_ray.engine.errors import ClusterError
from sossdp_ray.engine.passes import Runner
from sossdp_ray.engine.remote import RemoteEngine
from sossdp_ray.engine.waiting import Shared, within
from sossdp_ray.search.contract import Common
from sossdp_ray.search.engine import Engine

# Despite its name, this is what keeps Ray from listening on the machine's other addresses.
LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
LONGEST_TEMP = 20  # characters; Ray's socket paths below it must stay under 108
LEAST_TEMP_BYTES = 50e6  # for its logs and sockets; with a full disk, Ray hangs as it starts
SOCKET = "engines"
START_SECONDS = 120


def quiet_environment(folder: Path) -> dict[str, str]:
    """Variables under which a Ray process keeps to `folder` and calls no outside address."""
    home = folder / "home"
    home.mkdir(parents=True, exist_ok=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks cloud metadata services
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME", os.path.expanduser("~/.cache")),
        "PYTHONPATH": _python_path(),
        "RAY_TMPDIR": str(folder),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


def _python_path() -> str:
    package_parent = Path(__file__).resolve().parents[2]
    return os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(package_parent)]))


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


class _Child:
    """It starts at once, and is of use after `wait_until_up`."""

    failure: str  # what an error says if Ray cannot be reached

    def __init__(
        self, folder: Path, request: dict[str, Any], environment: dict[str, str], cwd: Path | None
    ) -> None:
        self.folder = folder
        self.address = ""
        self.dashboard: str | None = None
        self._cores = 0
        program = [sys.executable, "-P", "-m", f"{__package__}.child"]
        with (folder / "child.log").open("wb") as log:
            self._process = subprocess.Popen(
                [*program, str(folder), json.dumps(request)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=cwd,
                env=environment,
                start_new_session=True,  # Ctrl-C is for the driver alone
            )

    def cores(self) -> int:
        return self._cores

    def describe_dashboard(self) -> str:
        if self.dashboard is None:
            return "this Ray cluster has no dashboard"
        return f"dashboard: http://{self.dashboard}"

    def open_engine(self, common: Common, workers: int | None) -> Engine:
        engine: Any = RemoteEngine(str(self.folder / SOCKET), "search", common, workers)
        return engine

    def open_runner(self, workers: int | None) -> Runner:
        runner: Any = RemoteEngine(str(self.folder / SOCKET), "passes", workers)
        return runner

    def wait_until_up(self) -> None:
        """Raises `ClusterError` with the cause, or `StoppedError`."""
        facts = within(START_SECONDS, self.failure, self._read_facts)
        if "error" in facts:
            raise ClusterError(self._explain(facts["error"]))
        self.address = facts["address"]
        self.dashboard = facts["dashboard"]
        self._cores = facts["cores"]

    def close(self) -> None:
        if self._process.poll() is None:
            end_descendants(self._process.pid, including=True)
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            pipe.close()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _explain(self, error: str) -> str:
        return error

    def _read_facts(self) -> dict[str, Any]:
        assert self._process.stdout is not None
        for line in self._process.stdout:
            if line.startswith(b'{"sossdp"'):
                return json.loads(line)["sossdp"]
        lines = (self.folder / "child.log").read_text(errors="replace").strip().splitlines()
        raise RuntimeError(lines[-1] if lines else "its process ended")


class Host(_Child):
    """A private Ray: on loopback only, contacting nothing, and gone afterwards."""

    failure = "Ray could not be started"

    def __init__(self, cpus: int, dashboard: bool, token: str | None = None) -> None:
        folder = short_temp_folder()
        if (free := shutil.disk_usage(folder).free) < LEAST_TEMP_BYTES:
            folder.rmdir()
            raise ClusterError(
                f"{self.failure}: {folder.parent} has only {free / 1e6:.0f} MB free; make room, or "
                "set TMPDIR to another folder"
            )
        self.token_file = folder / "token"
        self.token_file.write_text(token or secrets.token_hex(32))
        environment = {**os.environ, **quiet_environment(folder), **LOOPBACK_ONLY}
        environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN_PATH": str(self.token_file)}
        for name in ("RAY_AUTH_TOKEN", "RAY_ADDRESS"):
            environment.pop(name, None)
        super().__init__(folder, {"cpus": cpus, "dashboard": dashboard}, environment, cwd=folder)

    def describe_dashboard(self) -> str:
        return f"{super().describe_dashboard()} (it asks for the token in {self.token_file})"

    def _explain(self, error: str) -> str:
        return f"{self.failure}: {error}"


class Guest(_Child):
    """A connection to a running cluster, with the caller's own Ray settings."""

    def __init__(self, address: str) -> None:
        self.failure = f"the Ray cluster at {address} cannot be used"
        environment = {**os.environ, "PYTHONPATH": _python_path()}
        super().__init__(short_temp_folder(), {"address": address}, environment, cwd=None)


_shared: defaultdict[str | None, Shared[_Child]] = defaultdict(Shared)  # by address


def hosted(cpus: int, dashboard: bool) -> contextlib.AbstractContextManager[_Child]:
    """Have a private Ray for the block. Blocks that overlap share it."""
    return _using(None, lambda: Host(cpus, dashboard))


def joined(address: str) -> contextlib.AbstractContextManager[_Child]:
    """Have a connection to a cluster for the block. Blocks that overlap share it."""
    return _using(address, lambda: Guest(address))


def _using(
    address: str | None, start: Callable[[], _Child]
) -> contextlib.AbstractContextManager[_Child]:
    def started(stack: contextlib.ExitStack) -> _Child:
        child = stack.enter_context(contextlib.closing(start()))
        child.wait_until_up()
        return child

    return _shared[address].used(started)
