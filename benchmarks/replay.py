"""Simulate a large cluster: a solve's tasks, replayed through the real driver and scheduler.

The clock advances by the driver's own time, and by CALL_SECONDS for each call to a worker. Workers
are taken to be up already. A task ends as it did in the recorded solve, after the same CPU time.
One that the record lacks is really run, as are all the price bound's, which follow the workers.
"""

import heapq
import time
from argparse import Namespace
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import count
from typing import Any
from unittest import mock

import numpy as np

import sossdp_ray
from benchmarks.case import Row, require, warm_up
from sossdp_ray.bounds.subsets.choosing import SplitTask
from sossdp_ray.bounds.subsets.task import SubsetTask
from sossdp_ray.bounds.tree.task import NodeTask
from sossdp_ray.engine import local
from sossdp_ray.engine.batches import is_full
from sossdp_ray.engine.cache import Cache
from sossdp_ray.engine.running import run_task
from sossdp_ray.heuristics.search import RelocationTask
from sossdp_ray.search.contract import Candidate, Common, Finished, Hint, Signals, Task, TaskContext
from sossdp_ray.search.engine import Capacity, Message
from sossdp_ray.system.blas import one_blas_thread

WORKERS = (64, 256)
CALL_SECONDS = 0.001


@dataclass(frozen=True)
class Run:
    seconds: float
    finished: Finished[Any]
    hints: list[Hint]


class Keys:
    """What a task is, whatever its number; None if it is never replayed."""

    def __init__(self) -> None:
        self._seen: Counter[object] = Counter()

    def next(self, task: Task) -> object:
        match task:
            case NodeTask():
                key: object = task.path.pairs.tobytes(), task.path.is_together.tobytes()
            case SubsetTask():
                key = hash(task.instance.points[:, 0].tobytes()), task.most_rounds
            case SplitTask():
                key = task.smallest, task.choice.tried, task.is_sketch
            case RelocationTask():
                key = "heuristic"
            case _:
                return None
        self._seen[key] += 1
        return key, self._seen[key]


def timed(task: Task, context: TaskContext, warm_start: Any) -> Run:
    began = time.thread_time()
    reports = list(run_task(task, replace(context, threads=1), warm_start, "replay"))
    hints = [each for each in reports if isinstance(each, Hint)]
    return Run(time.thread_time() - began, reports[-1], hints)


class Replay:
    """An engine of `workers` simulated workers, with the Ray engine's batches."""

    def __init__(self, common: Common, workers: int, record: dict[object, Run]) -> None:
        self.common, self.workers, self.record, self.keys = common, workers, record, Keys()
        self._threads, self._warm_starts = ThreadPoolExecutor(2), Cache[Any](2e9)
        self._blas_limit = one_blas_thread()
        self._batch: list[tuple[Task, Future[Run]]] = []
        self._sent: list[tuple[float, list[tuple[Task, Future[Run]]]]] = []
        self._ends: list[tuple[float, int, list[Message], bool]] = []  # a heap
        self._arrived: deque[Message] = deque()
        self._order, self._busy, self._waiting = count(), 0, 0
        self._began, self._waited = time.thread_time(), 0.0

    @property
    def now(self) -> float:
        return time.thread_time() - self._began + self._waited

    def capacity(self) -> Capacity:
        return Capacity(20_000, self.workers)

    def has_idle_worker(self) -> bool:
        return True

    def has_room(self, waiting: int, size: int) -> bool:
        self._waiting = waiting
        return self._busy < self.workers

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        future: Future[Run] = Future()
        if recorded := self.record.get(self.keys.next(task)):
            future.set_result(recorded)
        else:
            context = TaskContext(self.common, Signals(target), 1)
            warm_start = self._warm_starts.take(task.warm_from)
            future = self._threads.submit(timed, task, context, warm_start)
        self._batch.append((task, future))
        if is_full([task for task, _ in self._batch], self._waiting, self.workers):
            self._send()

    def refine(self, hint: Hint) -> None:
        """On a heuristic actor that is never behind."""

        def follow() -> tuple[Candidate | None, float]:
            began = time.thread_time()
            return hint.follow(self.common), time.thread_time() - began

        candidate, seconds = self._threads.submit(follow).result()
        if candidate:
            heapq.heappush(self._ends, (self.now + seconds, next(self._order), [candidate], False))

    def poll(self, seconds: float) -> Message | None:
        self._send()
        # A task that is really run is waited for only once it might be the next to end.
        while self._sent and not self._arrived:
            start, batch = self._sent[0]
            soonest = start + sum(task.work for task, _ in batch) / 10
            if self._ends and self._ends[0][0] <= soonest:
                break
            self._settle(*self._sent.pop(0))
        if self._ends and not self._arrived:
            end, _, messages, frees_worker = heapq.heappop(self._ends)
            self._waited += max(0.0, end - self.now)
            self._arrived += messages
            self._busy -= frees_worker
        return self._arrived.popleft() if self._arrived else None

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._blas_limit.close()

    def _send(self) -> None:
        if self._batch:
            self._waited += CALL_SECONDS
            self._sent.append((self.now, self._batch))
            self._batch, self._busy = [], self._busy + 1

    def _settle(self, start: float, batch: list[tuple[Task, Future[Run]]]) -> None:
        messages: list[Message] = []
        for task, future in batch:
            run = future.result()
            start, finished = start + run.seconds, run.finished
            if left := finished.warm_start:
                self._warm_starts.put(task.id, left, left.nbytes, finished.is_paused)
            proved = replace(finished.proved, task=task.id)
            messages.append(replace(finished, proved=proved, warm_start=None))
            for hint in run.hints:
                self.refine(hint)
        heapq.heappush(self._ends, (start, next(self._order), messages, True))

    def _ignore(self, *anything: object) -> None:
        pass

    prepare = announce = halt = show = _ignore


def recorded(points: Any, k: int, options: Row) -> tuple[sossdp_ray.Result, dict[Any, Run], float]:
    """A real solve on two workers, its tasks, and the time that they would take one."""
    record, keys, seconds = {}, Keys(), []

    def noted(task: Task, context: TaskContext, warm_start: Any, worker: str) -> Iterator[Any]:
        key, run = keys.next(task), timed(task, context, warm_start)
        if key and not context.signals.stop:
            record[key] = replace(run, finished=replace(run.finished, warm_start=None))
        seconds.append(run.seconds)
        yield from (*run.hints, run.finished)

    with mock.patch.object(local, "run_task", noted):
        result = sossdp_ray.solve(points, k, **options, engine="local", workers=2)
    return result, record, sum(seconds) + result.history[0].seconds


def simulated(points: Any, k: int, options: Row, workers: int, record: dict[Any, Run]) -> float:
    """The seconds of a whole solve, with its serial start."""
    began, ends = time.thread_time(), []

    def open_engine(common: Common, *others: object) -> Replay:
        ends.append((time.thread_time() - began, Replay(common, workers, record)))
        return ends[0][1]

    with mock.patch("sossdp_ray.solving.open_engine", open_engine):
        result = sossdp_ray.solve(points, k, **options | {"time_limit": 1e9})
    require(result.status == "optimal", "the replay did not end as the solve did")
    return ends[0][0] + ends[0][1].now


def _solves(seconds: float) -> Iterator[tuple[str, Any, int, Row]]:
    """Each is meant to take two cores this long. The tree is replayed to the gap it reached."""
    rng = np.random.default_rng(0)
    blobs = 0.35 * rng.normal(size=(8, 64))[rng.integers(8, size=int(950 * seconds))]
    wide = blobs + rng.normal(size=blobs.shape)
    yield "subsets", wide, 8, {"gap": 0.009}
    columns = 8 + round(np.log(seconds / 15) / np.log(4))  # each makes a cover so much longer
    yield "prices", np.random.default_rng(0).normal(size=(4000, columns)), 6, {"gap": 0.028}
    yield "tree", np.random.default_rng(0).random((170, 6)), 5, {"time_limit": seconds}


def scaling(options: Namespace) -> Iterator[Row]:
    warm_up()
    for method, points, k, settings in _solves(options.replay_seconds):
        if method not in options.replayed:
            continue
        settings |= {"method": method}
        result, record, alone = recorded(points, k, settings)
        if result.status != "optimal":
            settings |= {"gap": 1.001 * result.gap}
        row = {"name": method, "n": result.n, "d": result.d, "k": k, "gap": result.gap}
        row |= {"seconds": result.seconds, "alone": alone}
        for workers in (2, *WORKERS) if method != "prices" else WORKERS:
            row[f"simulated_{workers}"] = simulated(points, k, settings, workers, record)
            print(row, flush=True)
        yield row
