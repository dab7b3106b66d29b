"""This process's one connection to Ray: the caller's, one to an address, or one to a new Ray."""

import contextlib
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import ray
from ray._private import ray_constants
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.engine.host import Host
from sossdp_ray.model.session import StoppedError

PROBE_SECONDS = 5
CONNECT_SECONDS = 20
START_SECONDS = 120


@dataclass
class Connection:
    is_ours: bool  # so the actors' logs are not copied to the caller's screen
    dashboard: str | None = None
    token_file: str | None = None
    session_folder: str | None = None
    users: int = 0

    def cores(self) -> int:
        return max(1, int(ray.cluster_resources().get("CPU", 0)))

    def describe_dashboard(self) -> str:
        if self.dashboard is None:
            return "this Ray cluster has no dashboard"
        token = f" (it asks for the token in {self.token_file})" if self.token_file else ""
        return f"dashboard: http://{self.dashboard}{token}"


_lock = threading.Lock()
_open: tuple[Connection, contextlib.ExitStack] | None = None


@contextlib.contextmanager
def connected(
    address: str | None, cpus: int, dashboard: bool, stopped: Callable[[], bool] = lambda: False
) -> Iterator[Connection]:
    """Be connected for the block. Blocks may nest, and a caller's own connection is left open."""
    global _open
    with _lock:
        if _open is None:
            with contextlib.ExitStack() as stack:
                _open = _connect(stack, address, cpus, dashboard, stopped), stack.pop_all()
        elif address:
            _check_same_cluster(address)
        connection, closer = _open
        connection.users += 1
    try:
        yield connection
    finally:
        with _lock:
            connection.users -= 1
            if not connection.users:
                _open = None
                closer.close()


def _connect(
    stack: contextlib.ExitStack,
    address: str | None,
    cpus: int,
    dashboard: bool,
    stopped: Callable[[], bool],
) -> Connection:
    if ray.is_initialized():
        _check_same_cluster(address or "auto")
        node: Any = ray._private.worker.global_worker.node
        return Connection(False, node.webui_url or None)
    token_file = None
    stack.enter_context(_environment({"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}))
    # Ray has no switch for the cluster's warnings, and would print them in the middle of --json.
    stack.enter_context(_swapped(ray._private.worker, "print_to_stdstream", lambda *a, **k: None))
    if address is None:
        host = stack.enter_context(contextlib.closing(Host(cpus, dashboard)))
        stack.enter_context(_private_client(host))
        address = _within(START_SECONDS, "Ray could not be started", stopped, host.address)
        token_file = str(host.token_file)
    elif address != "auto":
        _within(PROBE_SECONDS + 1, f"address {address!r} is unreachable", stopped, _prober(address))

    def join() -> Any:
        return ray.init(address, logging_level=logging.ERROR, log_to_driver=False)

    # A cluster of our own is joined in a moment, and a half-made connection cannot be undone.
    may_stop = stopped if token_file is None else lambda: False
    context = _within(
        CONNECT_SECONDS, f"the Ray cluster at {address} cannot be used", may_stop, join
    )
    stack.callback(ray.shutdown)
    return Connection(
        True, context.dashboard_url or None, token_file, context.address_info["session_dir"]
    )


def _prober(address: str) -> Callable[[], None]:
    if "://" in address:
        raise ClusterError(
            f"address is {address!r}, but must be the head's HOST:PORT (port 6379 by default) or "
            "'auto'; a dashboard URL is for `sossdp submit`"
        )
    try:
        parts = urlsplit(f"//{address}")
        place = parts.hostname, parts.port
    except ValueError:
        place = None, None
    if place[0] is None or (port := place[1]) is None:
        raise ClusterError(f"address is {address!r}, but must be HOST:PORT or 'auto'")
    return lambda: socket.create_connection((place[0], port), PROBE_SECONDS).close()


def _check_same_cluster(address: str) -> None:
    current = ray.get_runtime_context().gcs_address
    port = current.rpartition(":")[2]
    if address not in ("auto", current, f"localhost:{port}", f"127.0.0.1:{port}"):
        raise ClusterError(
            f"address is {address!r}, but this process already uses Ray at {current}"
        )


def _within(
    seconds: float, failure: str, stopped: Callable[[], bool], step: Callable[[], Any]
) -> Any:
    """Run a blocking step on a thread, where Ray also leaves the signal handlers alone."""
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(step())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="sossdp-connect", daemon=True).start()
    deadline = time.monotonic() + seconds
    while not wait([future], 0.05).done:
        if stopped():
            raise StoppedError
        if time.monotonic() > deadline:
            raise ClusterError(f"{failure}: no answer in {seconds:.0f} s")
    if error := future.exception():
        raise ClusterError(f"{failure}: {one_line(error)}") from error
    return future.result()


@contextlib.contextmanager
def _environment(changes: dict[str, str | None]) -> Iterator[None]:
    def apply(values: dict[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in changes}
    apply(changes)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _private_client(host: Host) -> Iterator[None]:
    """Use the host's token and loopback alone. Ray reads both once, so its copies are reset too."""
    tokens = AuthenticationTokenLoader.instance()
    with (
        _environment({"RAY_AUTH_TOKEN": None, **host.client_environment}),
        _swapped(ray_constants, "ENABLE_RAY_CLUSTER", False),
    ):
        tokens.reset_cache()
        try:
            yield
        finally:
            tokens.reset_cache()


@contextlib.contextmanager
def _swapped(module: object, name: str, value: object) -> Iterator[None]:
    before = getattr(module, name)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, before)
