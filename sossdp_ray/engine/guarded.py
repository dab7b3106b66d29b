"""A Ray engine whose errors become a message, so that no fault of a cluster loses a solve."""

import contextlib
import math
import time
from typing import Any

from sossdp_ray.engine.errors import one_line
from sossdp_ray.problem.errors import ImpossibleBoundError
from sossdp_ray.search.contract import Hint, Task
from sossdp_ray.search.engine import Broken, Capacity, Engine, Message
from sossdp_ray.search.records import Progress
from sossdp_ray.system.stopping import StoppedError

CAPACITY_SECONDS, SHOW_SECONDS = 0.1, 1.0  # between calls, as the engine may be in another process


class GuardedEngine:
    """`closer` ends the connection after the engine."""

    def __init__(self, engine: Engine, closer: contextlib.ExitStack) -> None:
        self.engine = engine
        self._closer = closer
        self._failure: str | None = None
        self._capacity = Capacity(0, 1)
        self._asked = -math.inf
        self._shown = -math.inf

    def capacity(self) -> Capacity:
        if time.monotonic() - self._asked >= CAPACITY_SECONDS:
            self._capacity = self._call("capacity") or self._capacity
            self._asked = time.monotonic()
        return self._capacity

    def prepare(self, expected: int) -> None:
        self._call("prepare", expected)

    def has_idle_worker(self) -> bool:
        return True

    def has_room(self, waiting: int, size: int) -> bool:
        return bool(self._call("has_room", waiting, size))

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        self._call("submit", task, target, is_alone)

    def refine(self, hint: Hint) -> None:
        self._call("refine", hint)

    def announce(self, target: float) -> None:
        self._call("announce", target)

    def poll(self, seconds: float) -> Message | None:
        message: Message | None = self._call("poll", seconds)
        return Broken(f"Ray failed: {self._failure}", is_final=True) if self._failure else message

    def halt(self) -> None:
        self._call("halt")

    def show(self, progress: Progress) -> None:
        if time.monotonic() - self._shown >= SHOW_SECONDS or progress.is_last:
            self._shown = time.monotonic()
            self._call("show", progress)

    def close(self) -> None:
        with contextlib.suppress(Exception), self._closer:
            self.engine.close()

    def _call(self, method: str, *arguments: object) -> Any:
        """None once the engine has failed."""
        try:
            return None if self._failure else getattr(self.engine, method)(*arguments)
        except ImpossibleBoundError:
            raise
        except StoppedError:
            self._failure = "it did not answer when the solve was stopped"
            return None
        except Exception as error:
            self._failure = one_line(error)
            return None
