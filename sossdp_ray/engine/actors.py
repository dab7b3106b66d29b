"""The two kinds of Ray actor. Neither keeps anything of one task for the next."""

import copy
import math
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import ray

from sossdp_ray import __version__, machine
from sossdp_ray.bound.start import Start
from sossdp_ray.search.messages import (
    Brief,
    Candidate,
    Desk,
    Finished,
    Hint,
    Proved,
    Report,
    Signals,
    Task,
)
from sossdp_ray.search.tasks import follow_hint, run_task
from sossdp_ray.threads import Blas

INHERITANCE_SECONDS = 5  # to wait for a parent's cuts, before starting cold


@dataclass(frozen=True)
class Bequest:
    """Says that the task's next object is a `Start`, which the driver should not fetch.

    A reference from `ray.put` inside a streamed message would be freed before a child can use it.
    """

    size: int


def pack(task: Task, target: float) -> bytes:
    """An order for a `NodeWorker`. Ray would pickle it too, but takes the driver longer to."""
    return pickle.dumps((task, target), protocol=4)  # under which arrays come back writable


class NodeWorker:
    """Bounds one node or subset at a time. A second thread hears of upper bounds and stops."""

    def __init__(self, name: str, cpus: int, logs: bool) -> None:
        self.name, self.cpus, self.logs = name, min(cpus, machine.cores()), logs
        self.signals = Signals(math.inf)
        self.blas = Blas()
        self.place = f"{name}@{ray.util.get_node_ip_address()}"

    def __repr__(self) -> str:
        return self.name

    def version(self) -> str:
        return __version__

    def hear(self, target: float, stop: bool) -> None:
        self.signals.target = min(self.signals.target, target)
        self.signals.stop |= stop

    def bound_at_once(
        self, order: bytes, brief: Brief, left: list[Any]
    ) -> tuple[list[Report | Bequest], Start | None]:
        """All that `bound` yields, in two objects: a stream costs the driver more time."""
        said = list(self.bound(order, brief, left))
        start = next((each for each in said if isinstance(each, Start)), None)
        return [each for each in said if not isinstance(each, Start)], start

    def bound(
        self, order: bytes, brief: Brief, left: list[Any]
    ) -> Iterator[Report | Bequest | Start]:
        task, target = pickle.loads(order)
        self.hear(target, False)
        threads = machine.threads_for(task.size, self.cpus)
        self.blas.use(threads)
        # Arrays from the object store are read-only, for which numba would compile again.
        inherited = copy.deepcopy(_fetch(left))
        self._log(f"{task.name}: starts {'warm' if inherited else 'cold'}")
        for report in run_task(task, Desk(brief, self.signals, threads), inherited):
            if isinstance(report, Proved):
                self._log(
                    f"{task.name}: bound {report.bound:.8g}, aiming at {self.signals.target:.8g}"
                )
            if isinstance(report, Finished):
                self._log(
                    f"{task.name}: ends with bound {report.proved.bound:.8g} after "
                    f"{report.rounds} rounds"
                )
                if report.inheritance:
                    yield Bequest(report.inheritance.nbytes)
                    yield report.inheritance
                yield replace(report, worker=self.place, inheritance=None)
            else:
                yield report

    def _log(self, line: str) -> None:
        if self.logs:
            print(line, flush=True)


class HeuristicWorker:
    """Runs COP k-means from the nodes' Z. Its log shows the bounds of the whole solve."""

    def __init__(self) -> None:
        self.blas = Blas()

    def __repr__(self) -> str:
        return "heuristic"

    def follow(self, hint: Hint, brief: Brief) -> Candidate | None:
        return follow_hint(hint, brief, Signals(math.inf))

    def log(self, line: str) -> None:
        print(line, flush=True)


def _fetch(left: list[Any]) -> Start | None:
    try:
        found = ray.get(left[0], timeout=INHERITANCE_SECONDS) if left else None
    except ray.exceptions.RayError:
        return None
    return found if isinstance(found, Start) else None
