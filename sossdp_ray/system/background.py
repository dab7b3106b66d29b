"""One thread for a solve's storage, so that a slow disk or bucket never holds up the driver."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

from sossdp_ray.system import stopping

Value = TypeVar("Value")

GRACE_SECONDS = 10.0  # after a stop, for storage to answer,
LEAST_SPEED = 1e6  # and then the bytes a second that it must take


class Background:
    """Runs jobs in order. Unlike an executor's, its thread cannot keep the process alive."""

    def __init__(self) -> None:
        self._is_given_up = False
        self._jobs: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="sossdp-storage", daemon=True)
        self._thread.start()

    def start(self, job: Callable[[], Value]) -> Future[Value]:
        future: Future[Value] = Future()
        self._jobs.put((future, job))
        return future

    def wait(self, future: Future[Value], size: float = 0) -> Value:
        """The result of a job that moves `size` bytes. After a stop, it may be a `TimeoutError`."""
        deadline = math.inf
        while not wait([future], stopping.POLL_SECONDS).done:
            if stopping.is_requested():
                deadline = min(deadline, time.monotonic() + GRACE_SECONDS + size / LEAST_SPEED)
            if self._is_given_up or time.monotonic() > deadline:
                self._is_given_up = True
                raise TimeoutError("its storage does not answer")
        return future.result()

    def run(self, job: Callable[[], Value]) -> Value:
        return self.wait(self.start(job))

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join(0 if self._is_given_up else 1)

    def _serve(self) -> None:
        while entry := self._jobs.get():
            future, job = entry
            try:
                if self._is_given_up:  # a late write could undo a later solve's
                    raise TimeoutError("its storage does not answer")
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)
