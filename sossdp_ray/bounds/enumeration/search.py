"""Enumeration as a search, of one task for each incumbent that is much better than the last."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.enumeration.labellings import MOST_LABELLINGS, enumerated
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import (
    Candidate,
    Finished,
    Proved,
    Report,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
    TaskContext,
)
from sossdp_ray.search.one_leaf import OneLeafSearch
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping

MOST_POINTS = 40  # more could never be finished
WORTH_REPEATING = 0.99  # of the last cutoff


@dataclass(frozen=True, kw_only=True)
class EnumerationTask(Task):
    cutoff: float

    @property
    def name(self) -> str:
        return f"enumeration {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        context.measure_by(lambda: self.work)
        found = enumerated(instance, self.cutoff)
        leaf = {"order": found.order, "cutoff": np.array([self.cutoff])}
        proved = Proved(self.id, found.bound, context.evidence(leaf))
        best = None if found.labels is None else Candidate.of(instance, found.labels)
        work = self.work + WORK.enumeration_entry * found.work
        yield Finished(proved, stopping.is_requested(), best, work=work)


class EnumerationSearch(OneLeafSearch):
    method = "enumeration"
    scope = Scope(keeps=tuple(Primitive), most_points=MOST_POINTS, needs_general=True)

    def __init__(self, instance: Instance) -> None:
        super().__init__()
        self.instance = instance
        self._labellings = instance.label_count ** len(instance)
        self.finds_optimum = self._labellings <= MOST_LABELLINGS
        self._cutoff: float | None = None  # of the last task
        self._is_running = False

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "EnumerationSearch | None":
        return cls(instance) if settings.method in ("auto", cls.method) else None

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        is_due = self._cutoff is None or solve_state.cost < WORTH_REPEATING * self._cutoff
        if not (is_due or self._is_running):
            return None
        labellings = min(self._labellings, MOST_LABELLINGS)
        return SearchEstimate(
            waiting=not self._is_running,
            size=0,
            step=WORK.sdp_node,
            bound=solve_state.target,
            work=WORK.enumeration_entry * labellings * len(self.instance),
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task:
        self._is_running = True
        self._cutoff = solve_state.cost
        return EnumerationTask(id=number, size=0, work=WORK.sdp_node, cutoff=solve_state.cost)

    def finish(self, finished: Finished[bool], target: float) -> Summary:
        self.drop(finished.proved.task, again=finished.outcome)  # if it was stopped
        size = len(self.instance)
        return Summary(kind=self.method, node=0, size=size, bound=finished.proved.bound)

    def drop(self, task: int, again: bool) -> None:
        self._is_running = False
        if again:
            self._cutoff = None

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "EnumerationSearch":
        search = cls(instance)
        search._restore_bound(saved, highest=math.inf)
        return search
