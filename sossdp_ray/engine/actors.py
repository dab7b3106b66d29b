"""The two kinds of Ray actor. Neither keeps anything of one task for the next."""

import copy
import math
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import ray

from sossdp_ray import __version__
from sossdp_ray.engine.running import run_task
from sossdp_ray.search.contract import (
    Candidate,
    Common,
    Finished,
    Hint,
    Proved,
    Report,
    Signals,
    Task,
    TaskContext,
    WarmStart,
)
from sossdp_ray.system import machine, stopping
from sossdp_ray.system.blas import one_blas_thread

WARM_START_SECONDS = 5  # to wait for a parent's cuts, before starting cold


@dataclass(frozen=True)
class WarmStartFollows:
    """Says that the task's next object is a `Boxed` warm start, which the driver must not fetch.

    A reference from `ray.put` inside a streamed message would be freed before a child can use it.
    """

    task: int
    size: int
    is_paused: bool


@dataclass(frozen=True)
class Boxed:
    """A warm start of any kind, as it lies in the object store."""

    warm_start: WarmStart


@dataclass(frozen=True)
class Order:
    """Tasks for a `NodeWorker` to run in turn."""

    tasks: list[Task]
    target: float
    cores: int

    def packed(self) -> bytes:
        """Ray would pickle it too, but takes the driver longer to."""
        return pickle.dumps(self, protocol=4)  # under which arrays come back writable


class NodeWorker:
    """Runs one task at a time. A second thread hears of upper bounds and stops."""

    def __init__(self, name: str, logs: bool) -> None:
        self.name = name
        self.logs = logs
        self.signals = Signals(math.inf)
        self._blas_limit = one_blas_thread()
        self.place = f"{name}@{ray.util.get_node_ip_address()}"

    def __repr__(self) -> str:
        return self.name

    def greet(self) -> tuple[str, str]:
        """Its version, and its machine."""
        return __version__, ray.get_runtime_context().get_node_id()

    def hear(self, target: float, stop: bool) -> None:
        self.signals.target = min(self.signals.target, target)
        self.signals.stop |= stop

    def bound_at_once(self, packed: bytes, common: Common, left: list[Any]) -> list[Any]:
        """What `bound` yields, as the reports and then each task's `Boxed` or None.

        A stream costs the driver more time.
        """
        reports: list[Report | WarmStartFollows] = []
        boxes: list[Boxed | None] = [None]
        for said in self.bound(packed, common, left):
            if isinstance(said, Boxed):
                boxes[-1] = said
            else:
                reports.append(said)
            if isinstance(said, Finished):
                boxes.append(None)
        return [reports, *boxes[:-1]]

    def bound(
        self, packed: bytes, common: Common, left: list[Any]
    ) -> Iterator[Report | WarmStartFollows | Boxed]:
        """`left` has, for each task, None or the reference to its warm start."""
        order: Order = pickle.loads(packed)
        self.hear(order.target, False)
        for task, reference in zip(order.tasks, left, strict=True):
            threads = machine.threads_for(task.size, order.cores)
            # Arrays from the object store are read-only, for which numba would compile again.
            warm_start = copy.deepcopy(_fetch(reference))
            with stopping.when(self.signals.is_stopped):
                yield from self._run(task, TaskContext(common, self.signals, threads), warm_start)

    def _run(
        self, task: Task, context: TaskContext, warm_start: WarmStart | None
    ) -> Iterator[Report | WarmStartFollows | Boxed]:
        self._log(f"{task.name}: starts {'warm' if warm_start else 'cold'}")
        for report in run_task(task, context, warm_start, self.place):
            if isinstance(report, Proved):
                aim = f"aiming at {self.signals.target:.8g}"
                self._log(f"{task.name}: bound {report.bound:.8g}, {aim}")
            if isinstance(report, Finished):
                self._log(f"{task.name}: ends with bound {report.proved.bound:.8g}")
                if report.warm_start:
                    yield WarmStartFollows(task.id, report.warm_start.nbytes, report.is_paused)
                    yield Boxed(report.warm_start)
                yield replace(report, warm_start=None)
            else:
                yield report

    def _log(self, line: str) -> None:
        if self.logs:
            print(line, flush=True)


class HeuristicWorker:
    """Runs COP k-means from the nodes' Z. Its log shows the bounds of the whole solve."""

    def __init__(self) -> None:
        self._blas_limit = one_blas_thread()

    def __repr__(self) -> str:
        return "heuristic"

    def follow(self, hint: Hint, common: Common) -> Candidate | None:
        return hint.follow(common)

    def log(self, line: str) -> None:
        print(line, flush=True)


def _fetch(reference: Any) -> WarmStart | None:
    try:
        found = ray.get(reference, timeout=WARM_START_SECONDS) if reference else None
    except ray.exceptions.RayError:
        return None
    return found.warm_start if isinstance(found, Boxed) else None
