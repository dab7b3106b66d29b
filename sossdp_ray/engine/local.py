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

from sossdp_ray import machine
from sossdp_ray.bound.start import Start
from sossdp_ray.engine.shelf import Shelf
from sossdp_ray.result import Progress
from sossdp_ray.search.messages import (
    Brief,
    Candidate,
    Desk,
    Finished,
    Hint,
    Lost,
    Message,
    Signals,
    Task,
)
from sossdp_ray.search.tasks import follow_hint, run_task
from sossdp_ray.threads import Blas

MAX_THREADS = 4  # tasks at once; with more, they mostly wait for the GIL
SHELF_BYTES = 200e6


@dataclass
class _Job:
    signals: Signals
    outbox: "queue.SimpleQueue[Message | BaseException | None]" = field(
        default_factory=queue.SimpleQueue
    )


class LocalEngine:
    """`target_with` gives the pruning target that a clustering would set."""

    def __init__(
        self, brief: Brief, workers: int, target_with: Callable[[Candidate], float]
    ) -> None:
        self.brief, self.target_with = brief, target_with
        self.cores = min(workers, machine.cores())
        self.threads = min(self.cores, MAX_THREADS)
        self._memory = machine.free_memory()
        self._pool = ThreadPoolExecutor(self.threads, "sossdp-task")
        self._jobs: deque[_Job] = deque()
        self._shelf: Shelf[Start] = Shelf(SHELF_BYTES)
        self._blas = Blas()
        self._is_halted = False

    @property
    def is_busy(self) -> bool:
        return bool(self._jobs)

    def largest_node(self) -> int:
        return machine.largest_node(self._memory)

    def has_room(self, waiting: int, size: int) -> bool:
        # A few tasks wait behind the running ones, so that no thread idles behind a slow one.
        fitting = max(1, int(self._memory / machine.node_bytes(size)))
        return len(self._jobs) < (4 * self.threads - 3 if fitting >= self.threads else fitting)

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        threads = machine.threads_for(task.size, self.cores // (1 if is_alone else self.threads))
        if not self._jobs:
            self._blas.use(threads)
        inherited = self._shelf.take(task.parent_task)
        desk = Desk(self.brief, Signals(target), threads)
        self._start(desk.signals, self._work(task, desk, inherited))

    def refine(self, hint: Hint) -> None:
        signals = Signals(0.0)
        self._start(signals, filter(None, (follow_hint(h, self.brief, signals) for h in [hint])))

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
        if isinstance(message, Finished) and (left := message.inheritance):
            self._shelf.put(message.proved.task, left, left.nbytes)
            return replace(message, inheritance=None)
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

    def _work(self, task: Task, desk: Desk, inherited: Start | None) -> Iterator[Message]:
        try:
            for report in run_task(task, desk, inherited):
                if isinstance(report, Finished):
                    yield replace(report, worker="local")
                elif not isinstance(report, Hint):
                    yield report
                elif candidate := follow_hint(report, self.brief, desk.signals):
                    target = self.target_with(candidate)
                    if target < desk.signals.target:
                        desk.signals.target = target
                        yield candidate
        except MemoryError:
            yield Lost(task.id, "out of memory")
