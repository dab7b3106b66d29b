"""Open something slow once, for all the solves of a process, without going deaf to a stop."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from typing import Generic, TypeVar

from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.system import stopping

Value = TypeVar("Value")


class Shared(Generic[Value]):
    """It is opened by its first user, and closed after its last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._open: tuple[Value, contextlib.ExitStack] | None = None

    @contextlib.contextmanager
    def used(self, opener: Callable[[contextlib.ExitStack], Value]) -> Iterator[Value]:
        with self._lock:
            if self._open is None:
                with contextlib.ExitStack() as stack:
                    self._open = opener(stack), stack.pop_all()
            value, closer = self._open
            self._users += 1
        try:
            yield value
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._open = None
                    closer.close()


def within(
    seconds: float,
    failure: str,
    step: Callable[[], Value],
    hint: str = "",
) -> Value:
    """Run a blocking step on a thread, where Ray also leaves the signal handlers alone.

    The `hint` ends the message if there is no answer.
    """
    future = stopping.on_a_thread(step, is_daemon=True)
    deadline = time.monotonic() + seconds
    while not wait([future], stopping.POLL_SECONDS).done:
        stopping.check()
        if time.monotonic() > deadline:
            raise ClusterError(f"{failure}: no answer in {seconds:.0f} s{hint}")
    if error := future.exception():
        raise ClusterError(f"{failure}: {one_line(error)}") from error
    return future.result()
