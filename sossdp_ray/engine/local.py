"""The in-process engine: tasks on threads, whose answers reach the driver in a fixed order.

Kernels and BLAS release the GIL, so a few threads run side by side. The driver hears from the
oldest task only, and a task sees only the upper bounds it began with or found itself. So a solve
with no time limit is repeatable.
"""

import queue
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from sossdp_ray.driver.engine import Lost, Message
from sossdp_ray.engine.cache import Cache
from sossdp_ray.engine.running import run_task
from sossdp_ray.model.contract import (
    Candidate,
    Common,
    Finished,
    Hint,
    Signals,
    Task,
    TaskContext,
    WarmStart,
)
from sossdp_ray.model.records import Progress
from sossdp_ray.system import machine
from sossdp_ray.system.threads import Blas

MAX_THREADS = 4  # tasks at once; with more, they mostly wait for the GIL
CACHE_BYTES = 200e6


@dataclass
class _Job:
    signals: Signals
    outbox: "queue.SimpleQueue[Message | BaseException | None]" = field(
        default_factory=queue.SimpleQueue
    )


class LocalEngine:
    """`target_with` gives the pruning target that a clustering would set."""

    def __init__(
        self, common: Common, workers: int, target_with: Callable[[Candidate], float]
    ) -> None:
        self.common, self.target_with = common, target_with
        self.cores = min(workers, machine.cores())
        self.threads = min(self.cores, MAX_THREADS)
        self._memory = machine.free_memory()
        self._pool = ThreadPoolExecutor(self.threads, "sossdp-task")
        self._jobs: deque[_Job] = deque()
        self._warm_starts: Cache[WarmStart] = Cache(CACHE_BYTES)
        self._blas = Blas()
        self._is_halted = False

    @property
    def is_busy(self) -> bool:
        return bool(self._jobs)

    def largest_node(self) -> int:
        return machine.largest_node(self._memory)

    def prepare(self, expected: int) -> None:
        pass

    def has_room(self, waiting: int, size: int) -> bool:
        # A few tasks wait behind the running ones, so that no thread idles behind a slow one.
        fitting = max(1, int(self._memory / machine.node_bytes(size)))
        return len(self._jobs) < (4 * self.threads - 3 if fitting >= self.threads else fitting)

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        threads = machine.threads_for(task.size, self.cores // (1 if is_alone else self.threads))
        if not self._jobs:
            self._blas.use(threads)
        warm_start = self._warm_starts.take(task.warm_from)
        context = TaskContext(self.common, Signals(target), threads)
        self._start(context.signals, self._work(task, context, warm_start))

    def refine(self, hint: Hint) -> None:
        signals = Signals(0.0)

        def followed() -> Iterator[Message]:
            if candidate := hint.follow(self.common, signals):
                yield candidate

        self._start(signals, followed())

    def announce(self, target: float) -> None:
        pass

    def poll(self, seconds: float) -> Message | None:
        if not self._jobs:
            return None
        # After a halt the order no longer matters, and a slow task must not hide the others.
        if self._is_halted and self._jobs[0].outbox.empty():
            self._jobs.rotate(-1)
            seconds /= len(self._jobs)
        try:
            message = self._jobs[0].outbox.get(timeout=seconds)
        except queue.Empty:
            return None
        if isinstance(message, BaseException):
            raise message
        if message is None or isinstance(message, Finished | Lost):
            self._jobs.popleft()
        if isinstance(message, Finished) and (left := message.warm_start):
            self._warm_starts.put(message.proved.task, left, left.nbytes)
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
        self._blas.restore()

    def _start(self, signals: Signals, messages: Iterator[Message]) -> None:
        job = _Job(signals)

        def run() -> None:
            try:
                for message in () if signals.stop else messages:
                    job.outbox.put(message)
                job.outbox.put(None)
            except BaseException as error:  # raised again by `poll`, in the driver
                job.outbox.put(error)

        self._jobs.append(job)
        self._pool.submit(run)

    def _work(
        self, task: Task, context: TaskContext, warm_start: WarmStart | None
    ) -> Iterator[Message]:
        try:
            for report in run_task(task, context, warm_start, worker="local"):
                if not isinstance(report, Hint):
                    yield report
                elif candidate := report.follow(self.common, context.signals):
                    target = self.target_with(candidate)
                    if target < context.signals.target:
                        context.signals.target = target
                        yield candidate
        except MemoryError:
            yield Lost(task.id, "out of memory")
