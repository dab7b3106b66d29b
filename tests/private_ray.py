"""A private Ray that this process is connected to, as a caller's own would be.

conftest.py has set the token and loopback before Ray was imported.
"""

import contextlib
import os

import ray

from sossdp_ray.engine.host import Host


@contextlib.contextmanager
def running_ray(cpus):
    with contextlib.closing(Host(cpus, True, os.environ["RAY_AUTH_TOKEN"])) as host:
        host.wait_until_up()
        ray.init(host.address, log_to_driver=False)
        try:
            yield host
        finally:
            ray.shutdown()
