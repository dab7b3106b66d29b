"""The Ray engine: stateless node actors, one heuristic actor, and data in the object store."""

import contextlib
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sossdp_ray.driver.engine import Lost, Message, Notice
from sossdp_ray.engine.actors import HeuristicWorker, WarmStartFollows, pack
from sossdp_ray.engine.cache import Cache
from sossdp_ray.engine.connection import connected
from sossdp_ray.engine.metrics import Metrics
from sossdp_ray.engine.pool import Pool, Worker
from sossdp_ray.model.contract import Common, Finished, Hint, Task
from sossdp_ray.model.records import Progress
from sossdp_ray.model.settings import Settings

CACHE_BYTES = 2e9  # of warm starts; the object store spills to disk what it has no room for
FETCH_SECONDS = 20
SHOW_SECONDS = 1.0
HINT_SECONDS = 0.2  # between hints, so that many quick nodes do not load the driver with them
WAITING_HINTS = 4  # older ones are dropped while the heuristic is behind
PATIENCE_SECONDS = 30  # with work waiting and no worker, before the user is told


@dataclass
class _Running:
    task: int
    worker: Worker
    start: Any = None  # the reference to what it leaves, unless that comes in a stream
    announced: WarmStartFollows | None = None


class RayEngine:
    """Raises `StoppedError` if `stopped` comes true before Ray is ready."""

    def __init__(
        self, common: Common, settings: Settings, cpus: int, stopped: Callable[[], bool]
    ) -> None:
        self._messages: deque[Message] = deque()
        self._running: dict[Any, _Running] = {}
        self._hints: deque[Hint] = deque(maxlen=WAITING_HINTS)
        self._following: Any = None
        self._warm_starts: Cache[Any] = Cache(CACHE_BYTES)
        self._shown, self._hint_due, self._served = 0.0, 0.0, time.monotonic()
        with contextlib.ExitStack() as stack:
            self.connection = stack.enter_context(
                connected(settings.address, cpus, settings.dashboard, stopped)
            )
            self._common: Any = ray.put(common)
            self.pool = Pool(settings.workers, self.connection.is_ours)
            self._metrics = Metrics(self.pool.name)
            # Beside the driver it holds no other machine, and with no CPU it starves no node.
            here = NodeAffinitySchedulingStrategy(
                ray.get_runtime_context().get_node_id(), soft=True
            )
            options = {"num_cpus": 0, "max_restarts": -1, "scheduling_strategy": here}
            remote: Any = ray.remote(HeuristicWorker)
            self._heuristic = remote.options(name=f"{self.pool.name}-heuristic", **options).remote()
            self._closer = stack.pop_all()

    def largest_node(self) -> int:
        return self.pool.largest_node()

    def prepare(self, expected: int) -> None:
        self.pool.prepare(expected)

    def has_idle_worker(self) -> bool:
        return True  # no task queues behind another

    def has_room(self, waiting: int, size: int) -> bool:
        self.pool.resize(waiting, size)
        if self._running or not waiting:
            self._served = time.monotonic()
        elif time.monotonic() - self._served > PATIENCE_SECONDS:
            self._served = float("inf")
            self._messages.append(Notice("waiting for the cluster to have a free core and memory"))
        return self.pool.idle(size) is not None

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        worker = self.pool.idle(task.size)
        assert worker is not None  # `has_room` has just said so
        worker.is_busy = True
        left = self._warm_starts.take(task.warm_from)
        # In a list, so that a lost object fails in the actor's hands, not before it starts.
        arguments = pack(task, target), self._common, [left] if left else []
        if task.reports_early:
            source, start = worker.actor.bound.options(name=task.name).remote(*arguments), None
        else:
            call = worker.actor.bound_at_once.options(name=task.name, num_returns=2)
            source, start = call.remote(*arguments)
        self._running[source] = _Running(task.id, worker, start)

    def refine(self, hint: Hint) -> None:
        self._hints.append(hint)

    def announce(self, target: float) -> None:
        for running in self._running.values():
            running.worker.actor.hear.remote(target, False)

    def poll(self, seconds: float) -> Message | None:
        deadline = time.monotonic() + seconds
        while not self._messages and (left := deadline - time.monotonic()) > 0:
            self._follow_next()
            if self._listen(left):
                break
        return self._messages.popleft() if self._messages else None

    def halt(self) -> None:
        for running in self._running.values():
            running.worker.actor.hear.remote(float("inf"), True)

    def show(self, progress: Progress) -> None:
        if time.monotonic() - self._shown >= SHOW_SECONDS or progress.is_last:
            self._shown = time.monotonic()
            self._metrics.publish(progress)
            if self.connection.is_ours:
                self._heuristic.log.remote(progress.line())

    def close(self) -> None:
        with self._closer:
            for worker in list(self.pool.workers):
                self.pool.release(worker)
            ray.kill(self._heuristic)
            self._running.clear()
            self._warm_starts, self._common, self._following = Cache(0), None, None

    def _listen(self, seconds: float) -> bool:
        """Take what has come. True if a new actor has answered, which then waits for a task."""
        greetings = {each.greeting: each for each in self.pool.workers if each.greeting is not None}
        sources = [*self._running, *greetings, *filter(None, [self._following])]
        if not sources:
            time.sleep(seconds)
            return False
        ready, _ = ray.wait(sources, timeout=seconds, fetch_local=False)
        if ready and len(sources) > 8:  # one pass for all that are ready, not one pass for each
            ready, _ = ray.wait(sources, num_returns=len(sources), timeout=0, fetch_local=False)
        for source in ready:
            if source in self._running:
                self._read(source)
            elif source in greetings:
                self.pool.greet(greetings[source])
            else:
                self._take_candidate()
        return any(source in greetings for source in ready)

    def _read(self, source: Any) -> None:
        running = self._running[source]
        try:
            if running.start:
                reports = ray.get(source, timeout=FETCH_SECONDS)
            elif running.announced:
                self._keep(running.task, next(source), running.announced)
                running.announced, reports = None, []
            else:
                reports = [ray.get(next(source), timeout=FETCH_SECONDS)]
        except (StopIteration, ray.exceptions.RayError) as error:
            if isinstance(error, ray.exceptions.RayTaskError) and not isinstance(
                error.cause, MemoryError | ray.exceptions.RayError
            ):
                raise
            self.pool.release(self._running.pop(source).worker)
            self._messages.append(
                Lost(running.task, type(getattr(error, "cause", None) or error).__name__)
            )
            return
        for report in reports:
            if isinstance(report, WarmStartFollows) and running.start:
                self._keep(running.task, running.start, report)
            elif isinstance(report, WarmStartFollows):
                running.announced = report
            elif isinstance(report, Hint):
                self.refine(report)
            else:
                self._messages.append(report)
            if isinstance(report, Finished):
                del self._running[source]
                running.worker.is_busy, running.worker.since = False, time.monotonic()

    def _keep(self, task: int, reference: Any, announced: WarmStartFollows) -> None:
        self._warm_starts.put(task, reference, announced.size, announced.is_paused)

    def _take_candidate(self) -> None:
        answer, self._following = self._following, None
        with contextlib.suppress(
            ray.exceptions.RayActorError,
            ray.exceptions.OutOfMemoryError,
            ray.exceptions.ObjectLostError,
        ):
            if candidate := ray.get(answer):  # if the actor died, Ray restarts it for the next hint
                self._messages.append(candidate)

    def _follow_next(self) -> None:
        if self._following is None and self._hints and time.monotonic() >= self._hint_due:
            self._hint_due = time.monotonic() + HINT_SECONDS
            follow = self._heuristic.follow.options(name="COP k-means")
            self._following = follow.remote(self._hints.pop(), self._common)
