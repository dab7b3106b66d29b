"""The heuristic as a search. It proves nothing, and goes on while the upper bound is in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.heuristics.kernels import heuristic_kernels
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.heuristics.starts import improved
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.instance import Instance, Primitive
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


@dataclass(frozen=True, kw_only=True)
class RelocationTask(Task):
    centres: Floats  # the incumbent's
    cost: float

    @property
    def name(self) -> str:
        return f"heuristic {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        search = local_search(instance, context.rng(self.id))
        candidate = None
        context.measure_by(lambda: max(search.work, self.work))
        found = improved(search, self.centres, self.work)
        if found and found.cost < self.cost * (1 - 1e-9):
            candidate = Candidate.of(instance, found.labels)
        yield Finished(Proved(self.id), None, candidate, work=search.work)


class HeuristicSearch(Search):
    method = "heuristic"
    scope = Scope(keeps=(Primitive.CANNOT_LINKS, Primitive.FAR_PAIRS, Primitive.LINEAR_LIMIT))

    def __init__(self, instance: Instance, spent: float = 0.0, last_success: float = 0.0) -> None:
        self.instance = instance
        self.spent = spent
        self.last_success = last_success
        self._is_running = False
        self._success = 0.0  # the running task succeeds below this cost
        self._step = WORK.heuristic_coordinate * instance.points.size * min(instance.k, 10) / 10

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "HeuristicSearch | None":
        return cls(instance) if 1 < instance.k < len(instance) else None

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return heuristic_kernels(self.instance)

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        n = len(self.instance)
        k = self.instance.k
        least = params.least_work * min(n, 200 * k) * k * min(k, 100)
        factor = params.limited_factor if self.instance.load_limit or self.instance.far_pairs else 1
        allowed = max(
            params.patience * self.last_success,
            factor * max(least, params.later_share * solve_state.work),
        )
        if solve_state.labels is None or self.spent >= allowed:
            return None
        size = machine.equal_node(4 * self.instance.points.nbytes)
        return SearchEstimate(waiting=not self._is_running, size=size, step=self._step)

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        estimate = self.estimate(solve_state)
        if not estimate or solve_state.centres is None:
            return None
        self._is_running, work = True, max(solve_state.task_work, self._step)
        self._success = solve_state.cost - params.least_gain * (
            solve_state.cost - solve_state.target
        )
        return RelocationTask(
            id=number,
            size=estimate.size,
            work=work,
            centres=solve_state.centres,
            cost=solve_state.cost,
        )

    def finish(self, finished: Finished[None], target: float) -> None:
        self.spent = self.spent + finished.work
        self._is_running = False
        if finished.candidate and finished.candidate.cost < self._success:
            self.last_success = self.spent

    def drop(self, task: int, again: bool) -> None:
        self._is_running = not again

    def arrays(self) -> Arrays:
        return {"works": np.array([self.spent, self.last_success])}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "HeuristicSearch":
        return cls(instance, *saved.reals("works", (2,), low=0).tolist())
