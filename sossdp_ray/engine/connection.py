"""This process's one connection to a running Ray: the caller's own, or one to an address."""

import contextlib
import logging
import os
import socket
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

import ray
import ray.util.client

from sossdp_ray.engine.errors import ClusterError
from sossdp_ray.engine.on_ray import RayEngine
from sossdp_ray.engine.passes import Runner
from sossdp_ray.engine.waiting import Shared, within
from sossdp_ray.search.contract import Common
from sossdp_ray.search.engine import Engine

PROBE_SECONDS = 5
CONNECT_SECONDS = 20
UV_VARIABLE = "RAY_ENABLE_UV_RUN_RUNTIME_ENV"  # unless it is 0, `uv run` uploads the working folder


@dataclass(frozen=True)
class Connection:
    is_ours: bool  # so the actors' logs are not copied to the caller's screen
    address: str
    dashboard: str | None
    session_folder: str

    def cores(self) -> int:
        return max(1, int(ray.cluster_resources().get("CPU", 0)))

    def describe_dashboard(self) -> str:
        if self.dashboard is None:
            return "this Ray cluster has no dashboard"
        return f"dashboard: http://{self.dashboard}"

    def open_engine(self, common: Common, workers: int | None) -> Engine:
        return RayEngine(common, workers, logs=self.is_ours)

    def open_runner(self, workers: int | None) -> Runner:
        from sossdp_ray.engine.ray_data import DataRunner  # Ray Data is slow to import

        return DataRunner(workers)


_shared: Shared[Connection] = Shared()


def is_client() -> bool:
    return bool(ray.util.client.ray.is_connected())


def is_plain_driver() -> bool:
    """Whether this process's running Ray can be used, with no fear of waiting for its own core."""
    return not is_client() and ray.get_runtime_context().worker.mode != ray.WORKER_MODE


@contextlib.contextmanager
def connected(address: str) -> Iterator[Connection]:
    """Be connected for the block. Blocks may nest, and a caller's own connection is left open."""
    if is_client():
        raise ClusterError(
            "this process uses Ray Client, on which a solve cannot be driven: use engine 'local' "
            "or 'auto', call `solve` inside a Ray task, or use `sossdp submit`"
        )
    if ray.is_initialized():
        _check_same_cluster(address)
    with _shared.used(lambda stack: _connect(stack, address)) as connection:
        yield connection


def _connect(stack: contextlib.ExitStack, address: str) -> Connection:
    is_ours = not ray.is_initialized()
    if is_ours:
        if address != "auto":
            failure = f"address {address!r} is unreachable"
            within(PROBE_SECONDS + 1, failure, _prober(address))
        if UV_VARIABLE not in os.environ:
            os.environ[UV_VARIABLE] = "0"
            stack.callback(os.environ.pop, UV_VARIABLE, None)
        failure = f"the Ray cluster at {address} cannot be used"
        hint = "; check the address and the token"  # an older Ray is silent on a wrong one
        context = within(CONNECT_SECONDS, failure, lambda: _join(address), hint)
        stack.callback(ray.shutdown)
    else:
        context = _current_context()
    return Connection(
        is_ours=is_ours,
        address=context.address_info["gcs_address"],
        dashboard=context.dashboard_url or None,
        session_folder=context.address_info["session_dir"],
    )


def _join(address: str) -> Any:
    return ray.init(address, logging_level=logging.ERROR, log_to_driver=False)


def _current_context() -> Any:
    """A second `init` only returns it, and logs that it was called again."""
    logger = logging.getLogger("ray")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        address = ray.get_runtime_context().gcs_address
        return ray.init(address, ignore_reinit_error=True, configure_logging=False)
    finally:
        logger.setLevel(level)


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
