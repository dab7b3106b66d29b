"""The heuristic as a search. It proves nothing, and goes on while the upper bound is in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.heuristics.kernels import heuristic_kernels
from sossdp_ray.heuristics.kmeans import Clustering
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.heuristics.multilevel import cycle_work
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.heuristics.starts import improved
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import (
    Candidate,
    Finished,
    Proved,
    Report,
    Search,
    SearchEstimate,
    SolveState,
    Task,
    TaskContext,
)
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.kernel_sets import KernelSet

GIVEN_UP = 1e12  # as the work that is spent, once its tasks keep being lost


@dataclass(frozen=True, kw_only=True)
class RelocationTask(Task):
    centres: Floats  # the incumbent's
    labels: Indices | None  # the incumbent's, for a graph, which has no true centres
    cost: float
    is_first: bool

    @property
    def name(self) -> str:
        return f"heuristic {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        search = local_search(instance, context.rng(self.id))
        candidate = None
        context.measure_by(lambda: max(search.work, self.work))
        if self.labels is None:
            found = improved(search, self.centres, self.work, self.is_first)
        else:
            found = search.relocated(Clustering(self.labels, self.cost, self.centres), self.work)
        if found and found.cost < self.cost * (1 - 1e-9):
            candidate = Candidate.of(instance, found.labels)
        yield Finished(Proved(self.id), None, candidate, work=search.work)


class HeuristicSearch(Search):
    method = "heuristic"
    scope = Scope(keeps=tuple(Primitive), geometries=tuple(set(Geometry) - {Geometry.MEDOIDS}))

    def __init__(self, instance: Instance, settings: Settings) -> None:
        self.instance = instance
        self.is_alone = settings.method == self.method
        self.is_tireless = self.is_alone and settings.time_limit is not None
        self.spent = 0.0
        self.last_success = 0.0  # what was spent by then
        self._to_beat: dict[int, float] = {}  # by running task: it succeeds below this cost
        self._step = self._least_step()

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "HeuristicSearch | None":
        return (
            cls(instance, settings)
            if instance.is_general or 1 < instance.k < len(instance)
            else None
        )

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return heuristic_kernels(self.instance)

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        is_tired = self.spent >= self._allowed_work(solve_state) and not self.is_tireless
        if solve_state.labels is None or is_tired:
            return None
        at_once = solve_state.workers if self.is_alone else 1
        return SearchEstimate(
            waiting=max(at_once - len(self._to_beat), 0),
            size=machine.equal_node(4 * self.instance.points.nbytes),
            step=self._step,
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        estimate = self.estimate(solve_state)
        if not estimate or solve_state.centres is None:
            return None
        least_gain = params.least_gain * (solve_state.cost - solve_state.target)
        self._to_beat[number] = solve_state.cost - least_gain
        return self._task(
            number, estimate.size, max(solve_state.task_work, self._step), solve_state
        )

    def finish(self, finished: Finished[None], target: float) -> None:
        self.spent += finished.work
        to_beat = self._to_beat.pop(finished.proved.task)
        if finished.candidate and finished.candidate.cost < to_beat:
            self.last_success = self.spent

    def drop(self, task: int, again: bool) -> None:
        del self._to_beat[task]
        if not again:
            self.is_tireless = False
            self.spent = GIVEN_UP

    def arrays(self) -> Arrays:
        return {"works": np.array([self.spent, self.last_success])}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "HeuristicSearch":
        search = cls(instance, saved.settings)
        search.spent, search.last_success = saved.reals("works", (2,), low=0).tolist()
        return search

    def _task(self, number: int, size: int, work: float, solve_state: SolveState) -> Task:
        assert solve_state.centres is not None
        return RelocationTask(
            id=number,
            size=size,
            work=work,
            centres=solve_state.centres,
            labels=solve_state.labels if self.instance.geometry is Geometry.GRAPH else None,
            cost=solve_state.cost,
            is_first=self.spent == 0 and len(self._to_beat) == 1,
        )

    def _least_step(self) -> float:
        """Return the least work of a task."""
        instance = self.instance
        if instance.geometry is Geometry.GRAPH:
            return 2 * cycle_work(instance)
        return WORK.heuristic_coordinate * instance.points.size * min(instance.k, 10) / 10

    def _least_work(self) -> float:
        """Return what it does before it first gives up."""
        if self.instance.geometry is Geometry.GRAPH:
            return params.least_graph_tasks * self._step
        k = self.instance.k
        entries = min(len(self.instance), 200 * k) * k
        general = params.general_least_work if self.instance.is_general else 0.0
        return entries * (params.least_work * min(k, 100) + general)

    def _allowed_work(self, solve_state: SolveState) -> float:
        is_plain = self.instance.primitives <= {Primitive.CANNOT_LINKS}
        factor = 1 if is_plain else params.limited_factor
        return max(
            params.patience * self.last_success,
            factor * max(self._least_work(), params.later_share * solve_state.work),
        )
