"""The in-process engine: tasks on threads, whose answers reach the driver in a fixed order.

Kernels and BLAS release the GIL, so a few threads run side by side. Each message is stamped with
the work done before it, and the driver hears them in that order, as if work were time. A task sees
only the upper bounds it began with or found itself. So a solve with no time limit is repeatable.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sossdp_ray.engine.cache import Cache
from sossdp_ray.engine.running import run_task
from sossdp_ray.search.contract import (
    Candidate,
    Common,
    Finished,
    Hint,
    Signals,
    Task,
    TaskContext,
    WarmStart,
)
from sossdp_ray.search.engine import Capacity, Lost, Message
from sossdp_ray.search.records import Progress
from sossdp_ray.system import machine, stopping
from sossdp_ray.system.blas import one_blas_thread

MAX_THREADS = 4  # tasks at once; with more, they mostly wait for the GIL
CACHE_BYTES = 200e6
HINT_WORK = 0.01
GLANCE_SECONDS = 0.002  # between looks at the meters, while a message waits for its turn


@dataclass(eq=False)
class _Job:
    signals: Signals
    start: float | None  # in work from the beginning; None until a thread falls free by that count
    outbox: deque[tuple[float, Message | BaseException | None]] = field(default_factory=deque)

    @property
    def reached(self) -> float:
        """The stamp of its next message is this, or more if it has none yet."""
        so_far = self.signals.meter()  # read first, as a message may come in between
        return (self.start or 0.0) + (self.outbox[0][0] if self.outbox else so_far)


class LocalEngine:
    """`target_with` gives the pruning target that a clustering would set."""

    def __init__(
        self, common: Common, workers: int, target_with: Callable[[Candidate], float]
    ) -> None:
        self.common = common
        self.target_with = target_with
        self.cores = min(workers, machine.cores())
        self.threads = min(self.cores, MAX_THREADS)
        self._memory = machine.free_memory()
        self._pool = ThreadPoolExecutor(self.threads, "sossdp-task")
        self._jobs: list[_Job] = []
        self._has_news = threading.Event()
        self._warm_starts: Cache[WarmStart] = Cache(CACHE_BYTES)
        self._blas_limit = one_blas_thread()
        self._is_halted = False
        self._now = 0.0  # the stamp of the last message

    @property
    def is_busy(self) -> bool:
        return bool(self._jobs)

    def capacity(self) -> Capacity:
        return Capacity(machine.largest_node(self._memory), self.threads)

    def prepare(self, expected: int) -> None:
        pass

    def has_idle_worker(self) -> bool:
        return len(self._jobs) < self.threads

    def has_room(self, waiting: int, size: int) -> bool:
        # A few tasks wait behind the running ones, so that no thread idles behind a slow one.
        fitting = max(1, int(self._memory / machine.node_bytes(size)))
        return len(self._jobs) < (4 * self.threads - 3 if fitting >= self.threads else fitting)

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        threads = machine.threads_for(task.size, self.cores // (1 if is_alone else self.threads))
        warm_start = self._warm_starts.take(task.warm_from)
        context = TaskContext(self.common, Signals(target), threads)
        self._start(context.signals, self._work(task, context, warm_start))

    def refine(self, hint: Hint) -> None:
        signals = Signals(0.0, meter=lambda: HINT_WORK)

        def followed() -> Iterator[Message]:
            if candidate := hint.follow(self.common):
                yield candidate

        self._start(signals, followed())

    def announce(self, target: float) -> None:
        pass

    def poll(self, seconds: float) -> Message | None:
        if not (job := self._next_to_hear(seconds)):
            return None
        self._now = job.reached
        message = job.outbox.popleft()[1]
        if isinstance(message, BaseException):
            raise message
        if message is None or isinstance(message, Finished | Lost):
            self._jobs.remove(job)
            if waiting := [each for each in self._jobs if each.start is None]:
                waiting[0].start = self._now
        if isinstance(message, Finished) and (left := message.warm_start):
            self._warm_starts.put(message.proved.task, left, left.nbytes, message.is_paused)
            return replace(message, warm_start=None)
        return message

    def halt(self) -> None:
        self._is_halted = True
        for job in self._jobs:
            job.signals.stop = True

    def show(self, progress: Progress) -> None:
        pass

    def close(self) -> None:
        self.halt()
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._blas_limit.close()

    def _next_to_hear(self, seconds: float) -> _Job | None:
        deadline = time.monotonic() + seconds
        while self._jobs:
            self._has_news.clear()
            ready = [job for job in self._jobs if job.outbox]
            if ready and self._is_halted:  # the order no longer matters
                return ready[0]
            begun = (job for job in self._jobs if job.start is not None)
            if (first := min(begun, key=lambda job: job.reached)) in ready:
                return first
            if (left := deadline - time.monotonic()) <= 0:
                break
            self._has_news.wait(min(left, GLANCE_SECONDS) if ready else left)
        return None

    def _start(self, signals: Signals, messages: Iterator[Message]) -> None:
        job = _Job(signals, self._now if self.has_idle_worker() else None)

        def post(message: Message | BaseException | None) -> None:
            work = message.work if isinstance(message, Finished) else 0.0
            job.outbox.append((max(work, signals.meter()), message))
            self._has_news.set()

        def run() -> None:
            try:
                with stopping.when(signals.is_stopped), suppress(stopping.StoppedError):
                    if not signals.stop:
                        for message in messages:
                            post(message)
                post(None)
            except BaseException as error:  # raised again by `poll`, in the driver
                post(error)

        self._jobs.append(job)
        self._pool.submit(run)

    def _work(
        self, task: Task, context: TaskContext, warm_start: WarmStart | None
    ) -> Iterator[Message]:
        try:
            for report in run_task(task, context, warm_start, worker="local"):
                if not isinstance(report, Hint):
                    yield report
                elif candidate := report.follow(self.common):
                    target = self.target_with(candidate)
                    if target < context.signals.target:
                        context.signals.target = target
                        yield candidate
        except MemoryError:
            yield Lost(task.id, "out of memory")
