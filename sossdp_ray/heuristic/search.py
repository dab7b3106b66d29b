"""The heuristic as a search. It proves nothing, and goes on while the upper bound is in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sossdp_ray.heuristic.limited import local_search
from sossdp_ray.heuristic.starts import improved
from sossdp_ray.model.contract import (
    Candidate,
    Finished,
    Outlook,
    Proved,
    Report,
    Standing,
    Task,
    TaskContext,
)
from sossdp_ray.model.instance import Floats, Indices, Instance
from sossdp_ray.model.saved import Saved
from sossdp_ray.model.settings import Settings
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays

PATIENCE = 3.0  # it works until it has spent this many times what its last success took,
LATER_SHARE = 0.04  # and from then on gets this share of all the work
LEAST_GAIN = 0.02  # of the gap asked for, to count as a success
LEAST_WORK = 2e-8  # for each point and pair of clusters, before it first gives up
LIMITED_FACTOR = 4  # on both of those, since under limits a trial is dear
PASS_WORK = 2e-7  # for each coordinate, of the passes over all the points that end a task


@dataclass(frozen=True, kw_only=True)
class RelocationTask(Task):
    centres: Floats  # the incumbent's
    cost: float

    @property
    def name(self) -> str:
        return f"heuristic {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        search, candidate = local_search(instance, context.rng(self.id)), None
        context.measure_by(lambda: max(search.work, self.work))
        found = improved(search, self.centres, self.work)
        if found and found.cost < self.cost * (1 - 1e-9):
            candidate = Candidate.of(instance, found.labels)
        yield Finished(Proved(self.id), None, candidate, work=search.work)


class HeuristicSearch:
    method: ClassVar[str] = "heuristic"
    bound = 0.0

    def __init__(self, instance: Instance, spent: float = 0.0, last_success: float = 0.0) -> None:
        self.instance, self.spent, self.last_success = instance, spent, last_success
        self._is_running = False
        self._success = 0.0  # the running task succeeds below this cost
        self._step = PASS_WORK * instance.points.size * min(instance.k, 10) / 10

    @classmethod
    def begun(cls, instance: Instance, settings: Settings) -> "HeuristicSearch | None":
        return cls(instance) if 1 < instance.k < len(instance) else None

    def outlook(self, standing: Standing) -> Outlook | None:
        n, k = len(self.instance), self.instance.k
        least = LEAST_WORK * min(n, 200 * k) * k * min(k, 100)
        factor = LIMITED_FACTOR if self.instance.sizes or self.instance.diameter else 1
        allowed = max(
            PATIENCE * self.last_success, factor * max(least, LATER_SHARE * standing.work)
        )
        if standing.labels is None or self.spent >= allowed:
            return None
        size = machine.equal_node(4 * self.instance.points.nbytes)
        return Outlook(waiting=not self._is_running, size=size, step=self._step)

    def next_task(self, number: int, standing: Standing) -> Task | None:
        outlook = self.outlook(standing)
        if not outlook or standing.centres is None:
            return None
        self._is_running, work = True, max(standing.piece, self._step)
        self._success = standing.cost - LEAST_GAIN * (standing.cost - standing.target)
        return RelocationTask(
            id=number, size=outlook.size, work=work, centres=standing.centres, cost=standing.cost
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        pass

    def finish(self, finished: Finished[None], target: float) -> None:
        self.spent, self._is_running = self.spent + finished.work, False
        if finished.candidate and finished.candidate.cost < self._success:
            self.last_success = self.spent

    def drop(self, task: int, again: bool) -> None:
        self._is_running = not again

    def key(self, task: int) -> None:
        return None

    def evidence(self) -> Indices:
        return np.empty(0, np.int64)

    leaves = evidence

    def proof(self) -> Arrays:
        return {}

    def arrays(self) -> Arrays:
        return {"works": np.array([self.spent, self.last_success])}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "HeuristicSearch":
        return cls(instance, *saved.reals("works", (2,), low=0).tolist())
