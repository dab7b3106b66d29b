"""The SDP bound with fixed centres and outliers as a search: one task for each part."""

import math

import numpy as np

from sossdp_ray.bounds.anchors.parameters import params
from sossdp_ray.bounds.anchors.part import row_penalty
from sossdp_ray.bounds.anchors.passes import Pass, better_penalty
from sossdp_ray.bounds.anchors.task import PartOutcome, PartTask
from sossdp_ray.bounds.sdp.admm import round_work
from sossdp_ray.heuristics.kernels import heuristic_kernels
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import (
    NO_EVIDENCE,
    NO_TASK,
    Finished,
    Proved,
    Search,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
)
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import ONLY_FORBIDS, Scope
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.kernel_sets import KernelSet

KEPT = (Primitive.FIXED_CENTRES, Primitive.LEAVING_OUT)


class AnchorSearch(Search):
    method = "anchors"
    scope = Scope(
        keeps=KEPT,
        relaxes={each: ONLY_FORBIDS for each in Primitive if each not in KEPT},
        needs_general=True,
    )

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.passes: list[Pass] = []  # the latest, and the strongest before it
        self._tried: list[float] = []  # the penalties of the passes for the latest's incumbent
        self._queue: list[int] = []  # the latest's parts
        self._running: dict[int, int] = {}  # task -> part
        self._paused = NO_TASK  # the task from which the next goes on
        self._heavy = np.flatnonzero(instance.weights > 0)
        size = max(params.part_size, params.points_per_cluster * instance.k)
        self._count = (
            1 if len(self._heavy) <= params.whole_up_to else max(len(self._heavy) // size, 1)
        )
        self._size = math.ceil(len(self._heavy) / self._count) + len(instance.fixed_centres)

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "AnchorSearch | None":
        is_wide = instance.points.shape[1] >= params.least_columns
        is_of_use = settings.method == "auto" and is_wide and instance.primitives & set(KEPT)
        has_enough = np.count_nonzero(instance.weights) > instance.label_count > 1
        return (
            cls(instance) if has_enough and (is_of_use or settings.method == cls.method) else None
        )

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return KernelSet.EIGENVECTORS, *heuristic_kernels(self.instance), KernelSet.SDP

    @property
    def bound(self) -> float:
        return max(self._strongest.bound(self.instance), 0.0) if self.passes else 0.0

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        if solve_state.labels is None or self._size > solve_state.largest:
            return None
        waiting = len(self._queue) if self._due_penalty(solve_state) is None else self._count
        hoped = (
            solve_state.target if self._count == 1 else (1 - params.usual_gap) * solve_state.cost
        )
        if not (self._running or (waiting and hoped > solve_state.bound)):
            return None
        step = round_work(self._size, self.instance.k)
        return SearchEstimate(
            waiting=waiting,
            size=self._size,
            step=step,
            bound=max(min(hoped, solve_state.target), self.bound),
            work=(waiting + len(self._running)) * params.usual_rounds * step,
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        if solve_state.centres is None:
            return None
        if (penalty := self._due_penalty(solve_state)) is not None:
            self._tried = [penalty] if self._is_outdated(solve_state) else [*self._tried, penalty]
            earlier = [self._strongest] if self.passes else []
            self.passes = [self._new_pass(solve_state.centres, solve_state.cost, penalty), *earlier]
            self._queue = list(range(self._count))
        part = self._running[number] = self._queue.pop()
        warm_from, self._paused = self._paused, NO_TASK
        step = round_work(self._size, self.instance.k)
        is_whole = self._count == 1
        return PartTask(
            id=number,
            size=self._size,
            work=max(solve_state.task_work, step) if is_whole else params.usual_rounds * step,
            warm_from=warm_from,
            members=np.flatnonzero(self.passes[0].parts == part),
            centres=solve_state.centres,
            penalty=self.passes[0].penalty,
            share=solve_state.cost / self._count,
            is_whole=is_whole,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        latest = self.passes[0]
        part = self._running[proved.task]
        if proved.bound > latest.bounds[part]:
            latest.bounds[part] = proved.bound
            latest.evidence[part] = evidence

    def finish(self, finished: Finished[PartOutcome], target: float) -> Summary | None:
        task = finished.proved.task
        self.passes[0].left_out = finished.outcome.left_out
        self.drop(task, again=finished.outcome.is_unfinished)
        if finished.is_paused:
            self._paused = task
            return None
        return Summary(kind=self.method, node=task, size=self._size)

    def drop(self, task: int, again: bool) -> None:
        part = self._running.pop(task)
        self._queue += [part] if again else []

    def key(self, task: int) -> int:
        return self._running[task]

    def evidence(self) -> Indices:
        return np.array([n for each in self.passes for n in each.evidence.tolist()], np.int64)

    def leaves(self) -> Indices:
        return self._strongest.evidence

    def proof(self) -> Arrays:
        return {"parts": self._strongest.parts, "penalty": np.array([self._strongest.penalty])}

    def arrays(self) -> Arrays:
        if not self.passes:
            return {}
        best = self._strongest
        waiting = [*self._queue, *self._running.values()] if best is self.passes[0] else []
        return {
            **self.proof(),
            "bounds": best.bounds.copy(),
            "evidence": best.evidence.copy(),
            "left_out": np.array([best.left_out]),
            "cost": np.array([best.cost]),
            "waiting": np.array(waiting, np.int64),
        }

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "AnchorSearch":
        search = cls(instance)
        if "parts" in saved:
            count = len(bounds := saved.reals("bounds", (-1,), low=0))
            best = Pass(
                parts=saved.indices("parts", (len(instance),), -1, count),
                penalty=float(saved.reals("penalty", (1,), low=0)[0]),
                bounds=bounds,
                evidence=saved.indices("evidence", (count,), NO_EVIDENCE),
                cost=float(saved.reals("cost", (1,), low=0)[0]),
            )
            if "left_out" in saved:
                best.left_out = float(saved.reals("left_out", (1,))[0])
            search.passes = [best]
            search._tried = [best.penalty]
            search._queue = saved.indices("waiting", (-1,), end=count).tolist()
        return search

    @property
    def _strongest(self) -> Pass:
        return max(self.passes, key=lambda each: each.bound(self.instance))

    def _is_outdated(self, solve_state: SolveState) -> bool:
        """Whether no pass was made for about this incumbent."""
        if not self.passes:
            return True
        cost = self.passes[0].cost
        return cost - solve_state.cost > params.restart_share * (cost - self.bound)

    def _due_penalty(self, solve_state: SolveState) -> float | None:
        """Return that of a new pass, if one is due."""
        if self._queue or self._running or solve_state.centres is None:
            return None
        if self._is_outdated(solve_state):
            return row_penalty(self.instance, solve_state.centres)
        if self._count > 1:  # their few rounds tell little of the number that is left out
            return None
        return better_penalty(self.instance, self._strongest, self._tried)

    def _new_pass(self, centres: Floats, cost: float, penalty: float) -> Pass:
        """The points of each cluster are dealt out in the order of their costs."""
        costs = self.instance.label_costs(centres)[self._heavy, : self.instance.k]
        order = self._heavy[np.lexsort((costs.min(axis=1), costs.argmin(axis=1)))]
        parts = np.full(len(self.instance), -1)
        parts[order] = np.arange(len(order)) % self._count
        return Pass(
            parts=parts,
            penalty=penalty,
            bounds=np.zeros(self._count),
            evidence=np.full(self._count, NO_EVIDENCE),
            cost=cost,
        )
