"""Run a function over the pieces of a large table, and hand back its small answers as they come."""

import math
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.problem.errors import ImpossibleBoundError
from sossdp_ray.search.records import Progress
from sossdp_ray.system import stopping
from sossdp_ray.system.blas import one_blas_thread

GRACE_SECONDS = 1.0  # for running tasks to hand in their answers after a stop
WAVE_BYTES = 400e6  # of rows that threads regroup at once


@dataclass(frozen=True)
class Pass:
    """Each piece gives an answer. With `of_group`, each of the `groups` does instead.

    `of_piece` then returns a part for each group, and `of_group` gets a group and its parts.
    The functions may be called twice on the same input, if a worker is lost.
    """

    name: str
    pieces: Sequence[Any]
    of_piece: Callable[[Any], Any]
    groups: Sequence[int] = ()
    of_group: Callable[[int, list[Any]], Any] | None = None


@dataclass(frozen=True)
class Failure:
    """In place of an answer: an error for the driver to raise."""

    error: Exception


def answer_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return bad input as a `Failure`, so that no engine wraps it or tries it again."""
    try:
        return function(*arguments)
    except (ValueError, ImpossibleBoundError, stopping.StoppedError) as error:
        return Failure(error)


class Runner(ABC):
    """Runs one pass at a time, on a thread, so that its caller can always stop."""

    def __init__(self) -> None:
        self._waiting: queue.Queue[Any] = queue.Queue()
        self._cancelled = threading.Event()

    @abstractmethod
    def workers(self) -> int: ...

    @abstractmethod
    def wave_bytes(self) -> float:
        """Return how much one pass may regroup."""

    @abstractmethod
    def _answers(self, work: Pass, cancelled: threading.Event) -> Iterator[Any]: ...

    def begin(self, work: Pass) -> None:
        self.cancel()
        self._waiting = queue.Queue()
        self._cancelled = threading.Event()
        collect = partial(self._collect, work, self._waiting, self._cancelled)
        stopping.on_a_thread(collect, is_daemon=True)

    def poll(self, seconds: float) -> list[Any] | None:
        """Return an answer in a list, an empty list if none has come, or None after the last."""
        with suppress(queue.Empty):
            return self._waiting.get(timeout=seconds)
        return []

    def cancel(self) -> None:
        self._cancelled.set()

    def show(self, progress: Progress) -> None:
        return None

    def close(self) -> None:
        self.cancel()

    def _collect(self, work: Pass, waiting: queue.Queue[Any], cancelled: threading.Event) -> None:
        try:
            for answer in self._answers(work, cancelled):
                waiting.put([answer])
        except Exception as error:
            failure = ClusterError(f"the pass '{work.name}' failed: {one_line(error)}")
            waiting.put([Failure(failure)])
        waiting.put(None)


def answers(runner: Runner, work: Pass, expected: int) -> Iterator[list[Any]]:
    """Run a pass, and yield its answers in lists, which are empty while none comes.

    It raises the first `Failure`, or `StoppedError` if a stop leaves the pass incomplete.
    """
    stopping.check()
    runner.begin(work)
    deadline = math.inf
    try:
        while (
            time.monotonic() < deadline and (come := runner.poll(stopping.POLL_SECONDS)) is not None
        ):
            for failure in (answer for answer in come if isinstance(answer, Failure)):
                raise failure.error
            expected -= len(come)
            yield come
            if stopping.is_requested() and deadline == math.inf:
                deadline = time.monotonic() + GRACE_SECONDS
                runner.cancel()
    finally:
        runner.cancel()
    if expected:
        stopping.check()
        raise ClusterError(f"the pass '{work.name}' gave the wrong number of answers")


class ThreadRunner(Runner):
    """Its answers come in order, so the same seed gives the same sums."""

    def __init__(self, threads: int) -> None:
        super().__init__()
        self._threads = threads

    def workers(self) -> int:
        return self._threads

    def wave_bytes(self) -> float:
        return WAVE_BYTES

    def _answers(self, work: Pass, cancelled: threading.Event) -> Iterator[Any]:
        def call(function: Callable[..., Any], *arguments: Any) -> Any:
            if cancelled.is_set():
                return Failure(stopping.StoppedError())
            with stopping.when(cancelled.is_set):
                return answer_of(function, *arguments)

        with one_blas_thread(), ThreadPoolExecutor(self._threads, "sossdp-pass") as pool:
            answers = pool.map(partial(call, work.of_piece), work.pieces)
            if work.of_group is None:
                yield from answers
                return
            parts = defaultdict(list)
            for answer in answers:
                if isinstance(answer, Failure):
                    yield answer
                    return
                for group in work.groups:
                    parts[group].append(answer[group])
            yield from pool.map(
                partial(call, work.of_group), work.groups, map(parts.pop, work.groups)
            )
