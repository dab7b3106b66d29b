"""The program of the child process that holds a solve's connection to Ray. See `host.py`."""

import contextlib
import json
import os
import shutil
import sys
import threading
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Listener
from pathlib import Path
from typing import Any

from sossdp_ray.engine import remote
from sossdp_ray.engine.errors import one_line
from sossdp_ray.engine.host import SOCKET, end_descendants
from sossdp_ray.system import machine

OBJECT_STORE_SHARE = 0.15  # of the free memory,
LARGEST_STORE = 2e9 if sys.platform == "darwin" else 4e9  # Ray refuses more than 2 GiB on macOS


def main(folder: Path, request: dict[str, Any]) -> None:
    """Reach Ray, print one line of JSON about it, and serve engines until the driver is gone."""
    threading.Thread(target=_end_with_driver, args=(folder,), daemon=True).start()
    from sossdp_ray.engine.connection import connected
    from sossdp_ray.engine.on_ray import RayEngine

    with contextlib.ExitStack() as stack:
        try:
            if "address" not in request:
                _start_private_ray(**request)
            connection = stack.enter_context(connected(request.get("address", "auto")))
        except Exception as error:
            print(json.dumps({"sossdp": {"error": one_line(error)}}), flush=True)
            os.read(0, 1)
            return
        listener = Listener(str(folder / SOCKET), "AF_UNIX", backlog=64)
        facts = {
            "address": connection.address,
            "dashboard": connection.dashboard,
            "cores": connection.cores(),
        }
        print(json.dumps({"sossdp": facts}), flush=True)
        os.dup2(2, 1)  # Ray's warnings must not fill a pipe that is no longer read
        openers: dict[str, Callable[..., Any]] = {
            "search": partial(RayEngine, logs=True),
            "passes": connection.open_runner,
        }
        remote.serve(listener, lambda kind, *arguments: openers[kind](*arguments))


def _start_private_ray(cpus: int, dashboard: bool) -> None:
    import ray

    free = machine.free_memory()
    ray.init(
        address="local",
        num_cpus=cpus,
        num_gpus=0,
        include_dashboard=dashboard,
        dashboard_host="127.0.0.1",
        object_store_memory=int(min(max(OBJECT_STORE_SHARE * free, 100e6), LARGEST_STORE)),
        _memory=int(max((1 - OBJECT_STORE_SHARE) * free, 2 * machine.BASE_BYTES)),
        log_to_driver=False,
    )


def _end_with_driver(folder: Path) -> None:
    os.read(0, 1)
    end_descendants(os.getpid(), including=False)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]), json.loads(sys.argv[2]))
