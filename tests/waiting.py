"""Helpers for tests that start servers."""

import socket
import time


def wait_for(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return value


GIVEN_PORTS = set()


def free_port():
    """Never the same twice: the system may offer a port again before its first taker binds it."""
    while True:
        with socket.socket() as handle:
            handle.bind(("127.0.0.1", 0))
            port = handle.getsockname()[1]
        if port not in GIVEN_PORTS:
            GIVEN_PORTS.add(port)
            return port
