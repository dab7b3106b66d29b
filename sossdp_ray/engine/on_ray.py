"""The Ray engine: stateless node actors, one heuristic actor, and data in the object store."""

import time
from collections import deque
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sossdp_ray.engine.actors import HeuristicWorker, Order, WarmStartFollows
from sossdp_ray.engine.batches import is_full
from sossdp_ray.engine.cache import Cache
from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.engine.inbox import Answer, Inbox
from sossdp_ray.engine.metrics import Metrics
from sossdp_ray.engine.pool import Pool, Worker
from sossdp_ray.problem.errors import ImpossibleBoundError
from sossdp_ray.search.contract import Common, Finished, Hint, Task
from sossdp_ray.search.engine import Capacity, Lost, Message, Notice
from sossdp_ray.search.records import Progress
from sossdp_ray.system.stopping import StoppedError

CACHE_BYTES = 2e9  # of warm starts; the object store spills to disk what it has no room for
FETCH_SECONDS = 20
STREAM_SECONDS = 0.003  # between looks at the tasks that report early
HINT_SECONDS = 0.2  # between hints, so that many quick nodes do not load the driver with them
WAITING_HINTS = 4  # older ones are dropped while the heuristic is behind
PATIENCE_SECONDS = 30  # with work waiting and no worker, before the user is told


@dataclass(eq=False)
class _Call:
    worker: Worker
    order: Order
    open: set[int] = field(default_factory=set)  # its tasks that have not finished
    left: dict[int, Any] = field(default_factory=dict)  # by task: where its warm start will be
    announced: WarmStartFollows | None = None  # in a stream


class RayEngine:
    """For a process that is connected. With `logs`, actors print what they do."""

    def __init__(self, common: Common, workers: int | None, logs: bool) -> None:
        self._messages: deque[Message] = deque()
        self._inbox = Inbox()
        self._calls: set[_Call] = set()
        self._streams: dict[Any, _Call] = {}
        self._unsent: _Call | None = None
        self._offered: Worker | None = None  # by `has_room`, for the next task
        self._waiting = 0
        self._hints: deque[Hint] = deque(maxlen=WAITING_HINTS)
        self._is_following = False
        self._warm_starts: Cache[Any] = Cache(CACHE_BYTES)
        self._hint_due = 0.0
        self._served = time.monotonic()
        self._common: Any = ray.put(common)
        self.pool = Pool(workers, logs, self._inbox)
        self._metrics = Metrics(self.pool.name)
        # Beside the driver it holds no other machine, and with no CPU it starves no node.
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
        options = {"num_cpus": 0, "max_restarts": -1, "scheduling_strategy": here}
        remote: Any = ray.remote(HeuristicWorker)
        self._heuristic = remote.options(name=f"{self.pool.name}-heuristic", **options).remote()

    def capacity(self) -> Capacity:
        return Capacity(self.pool.largest_node, max(self.pool.limit or self.pool.cores, 1))

    def prepare(self, expected: int) -> None:
        self.pool.resize(min(expected, self.pool.cores), 1)

    def has_idle_worker(self) -> bool:
        return True  # no task queues behind another search's

    def has_room(self, waiting: int, size: int) -> bool:
        self._waiting = waiting
        if self._unsent and size <= self._unsent.worker.size:
            return True
        self._send()
        self.pool.resize(waiting, size)
        if self._calls or not waiting:
            self._served = time.monotonic()
        elif time.monotonic() - self._served > PATIENCE_SECONDS:
            self._served = float("inf")
            self._messages.append(Notice("waiting for the cluster to have a free core and memory"))
        self._offered = self.pool.idle(size)
        return self._offered is not None

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        if self._unsent is None:
            worker = self._offered
            assert worker is not None  # `has_room` has just said so
            self.pool.take(worker)
            cores = self.pool.cores_beside(worker) if is_alone else int(worker.reserved.cpus)
            self._unsent = _Call(worker, Order([], target, cores))
        self._unsent.order.tasks.append(task)
        if is_full(self._unsent.order.tasks, self._waiting, len(self.pool.workers)):
            self._send()

    def refine(self, hint: Hint) -> None:
        self._hints.append(hint)

    def announce(self, target: float) -> None:
        for call in self._calls:
            call.worker.actor.hear.remote(target, False)

    def poll(self, seconds: float) -> Message | None:
        self._send()
        deadline = time.monotonic() + seconds
        while not self._messages and (left := deadline - time.monotonic()) > 0:
            self._follow_next()
            if self._streams:
                self._read_streams()
                left = 0 if self._messages else min(left, STREAM_SECONDS)
            if self._inbox.handle_next(left):  # which may be a new actor, that waits for a task
                break
        return self._messages.popleft() if self._messages else None

    def halt(self) -> None:
        self._send()
        for call in self._calls:
            call.worker.actor.hear.remote(float("inf"), True)

    def show(self, progress: Progress) -> None:
        self._metrics.publish(progress)
        if self.pool.logs:
            self._heuristic.log.remote(progress.line())

    def close(self) -> None:
        for worker in list(self.pool.workers):
            self.pool.release(worker)
        ray.kill(self._heuristic)
        for call in self._calls:
            call.left.clear()
        self._streams.clear()
        self._warm_starts = Cache(0)
        self._common = None

    def _send(self) -> None:
        call = self._unsent
        self._unsent = None
        if call is None:
            return
        actor = call.worker.actor
        tasks = call.order.tasks
        name = tasks[0].name + (f" and {len(tasks) - 1} more" if len(tasks) > 1 else "")
        # In a list, so that a lost object fails in the actor's hands, not before it starts.
        warm_starts = [self._warm_starts.take(task.warm_from) for task in tasks]
        arguments = call.order.packed(), self._common, warm_starts
        call.open = {task.id for task in tasks}
        self._calls.add(call)
        if any(task.reports_early for task in tasks):
            self._streams[actor.bound.options(name=name).remote(*arguments)] = call
        else:
            method = actor.bound_at_once.options(name=name, num_returns=1 + len(tasks))
            reports, *left = method.remote(*arguments)
            call.left = {task.id: each for task, each in zip(tasks, left, strict=True)}
            self._inbox.expect(reports, partial(self._read_answer, call))

    def _read_answer(self, call: _Call, answer: Answer) -> None:
        if error := answer.exception():
            self._lose(call, error)
            return
        for report in answer.result():
            if isinstance(report, WarmStartFollows):
                self._keep(report, call.left[report.task])
            else:
                self._pass_on(call, report)

    def _read_streams(self) -> None:
        streams: Any = list(self._streams)
        ready: Any = ray.wait(streams, num_returns=len(streams), timeout=0, fetch_local=False)[0]
        for stream in ready:
            call = self._streams[stream]
            try:
                reference = next(stream)
                report = None if call.announced else ray.get(reference, timeout=FETCH_SECONDS)
            except (StopIteration, ray.exceptions.RayError) as error:
                self._lose(call, error)
            else:
                if call.announced:
                    self._keep(call.announced, reference)
                call.announced = report if isinstance(report, WarmStartFollows) else None
                if report and not call.announced:
                    self._pass_on(call, report)
            if call not in self._calls:
                del self._streams[stream]

    def _pass_on(self, call: _Call, report: Any) -> None:
        if isinstance(report, Hint):
            self.refine(report)
            return
        self._messages.append(report)
        if isinstance(report, Finished):
            call.open.remove(report.proved.task)
            if not call.open:
                self._calls.remove(call)
                self.pool.give_back(call.worker)

    def _lose(self, call: _Call, error: BaseException) -> None:
        cause = error.cause if isinstance(error, ray.exceptions.RayTaskError) else error
        if isinstance(cause, ImpossibleBoundError):
            raise cause
        if isinstance(cause, StoppedError):  # the solve is ending, and needs no answer
            self._calls.remove(call)
            return
        if not isinstance(cause, MemoryError | StopIteration | ray.exceptions.RayError):
            raise ClusterError(one_line(error))
        self._calls.remove(call)
        self.pool.lose(call.worker)
        self._messages += (Lost(task, type(cause).__name__) for task in sorted(call.open))

    def _keep(self, announced: WarmStartFollows, reference: Any) -> None:
        self._warm_starts.put(announced.task, reference, announced.size, announced.is_paused)

    def _follow_next(self) -> None:
        if not self._is_following and self._hints and time.monotonic() >= self._hint_due:
            self._is_following = True
            self._hint_due = time.monotonic() + HINT_SECONDS
            follow = self._heuristic.follow.options(name="COP k-means")
            self._inbox.expect(follow.remote(self._hints.pop(), self._common), self._take_candidate)

    def _take_candidate(self, answer: Answer) -> None:
        self._is_following = False
        error = answer.exception()
        if isinstance(error, ray.exceptions.RayTaskError) and not isinstance(error, MemoryError):
            raise ClusterError(one_line(error))
        if not error and (candidate := answer.result()):  # a dead actor restarts for the next hint
            self._messages.append(candidate)
