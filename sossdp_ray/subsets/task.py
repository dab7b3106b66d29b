"""Bound one subset, against the best clustering of that subset alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from sossdp_ray.heuristic.kmeans import Clustering, KMeans
from sossdp_ray.heuristic.starts import affordable, cheapest, multi_start, sdp_init
from sossdp_ray.model.contract import CutCounts, Finished, Proved, Report, Task, TaskContext
from sossdp_ray.model.errors import check_bound
from sossdp_ray.model.instance import Floats, Indices, Instance
from sossdp_ray.sdp import start as starts
from sossdp_ray.sdp.node import ROUNDS_PER_HINT, Goal, NodeSolver
from sossdp_ray.sdp.start import Start
from sossdp_ray.system import stopping

SUBSET_PROGRESS = 0.05  # see `Goal`; a subset has no branching to fall back on
HURRIED_PROGRESS = 0.5
LEAST_WORK = 1e-3


@dataclass(frozen=True)
class SubsetOutcome:
    size: int
    cost: float | None = None  # of the subset's best clustering; None if the task was stopped
    centres: Floats | None = None  # k x d, of that clustering
    rounds: int = 0
    cuts: CutCounts = CutCounts()
    has_stalled: bool = False


@dataclass(frozen=True)
class Begun:
    """A subset's SDP and its best clustering, from which a later task can go on."""

    solver: NodeSolver
    best: Clustering

    @property
    def nbytes(self) -> int:
        return self.solver.nbytes


@dataclass(frozen=True, kw_only=True)
class SubsetTask(Task):
    """Bound a weighted subset: to `wanted`, if that is about `gap` below its best clustering."""

    instance: Instance
    labels: Indices  # the incumbent's
    wanted: float
    gap: float
    keeps_warm_start: bool = False  # its cuts are worth keeping for a later task
    is_hurried: bool = False  # it is expected to stall, and should do so early
    most_rounds: float = math.inf  # for whatever bound they give
    pause_after: float = math.inf  # this much work

    @property
    def name(self) -> str:
        return f"subset {self.id} (size {self.size})"

    def run(self, context: TaskContext, warm_start: Start | Begun | None) -> Iterator[Report]:
        finished = Finished(Proved(self.id), SubsetOutcome(self.size, cost=0.0))
        if self.size > self.instance.k:
            finished = self._solve(context, warm_start)
        finished = replace(finished, work=max(finished.work, LEAST_WORK))
        if stopping.is_requested():
            finished = replace(finished, outcome=replace(finished.outcome, cost=None))
        yield finished

    def _target(self, upper: float) -> float:
        loosest, tightest = upper * (1 - 1.2 * self.gap), upper * (1 - self.gap / 2)
        return min(max(self.wanted, loosest), tightest)

    def _solve(
        self, context: TaskContext, warm_start: Start | Begun | None
    ) -> Finished[SubsetOutcome]:
        instance, rng = self.instance, context.rng(self.id)
        search, before = KMeans(instance, rng), 0.0
        if isinstance(warm_start, Begun):
            solver, best = warm_start.solver, warm_start.best
            before = solver.work
            solver.resume(context.threads)
        else:
            if self.most_rounds < math.inf:
                best = search.from_labels(self.labels)
            else:
                best = best_for_subset(search, self.labels)
            if best.cost <= 0:
                return Finished(Proved(self.id), SubsetOutcome(self.size, 0.0, best.centres))
            start = warm_start or starts.from_clustering(instance, best.labels, best.cost)
            solver = NodeSolver(instance, start, context.common.backend, rng, context.threads)

        def work() -> float:
            return search.work + solver.work - before

        context.measure_by(work)
        goal = Goal(
            target=lambda: self._target(best.cost),
            gap=self.gap,
            cuts=context.common.cuts,
            watched=False,
            least_progress=HURRIED_PROGRESS if self.is_hurried else SUBSET_PROGRESS,
            most_rounds=self.most_rounds,
        )
        is_paused = False
        for count in solver.rounds(goal):
            if count % ROUNDS_PER_HINT == 0:
                best = cheapest([best, sdp_init(search, solver.z_factor)]) or best
            if work() >= self.pause_after:
                solver.prove(goal)
                is_paused = solver.bound < goal.target() and not stopping.is_requested()
                break
        check_bound(solver.bound, instance.cost(best.labels), "a subset")
        outcome = SubsetOutcome(
            size=self.size,
            cost=best.cost,
            centres=best.centres,
            rounds=len(solver.estimates),
            cuts=solver.cut_counts,
            has_stalled=solver.bound < goal.target() and len(solver.estimates) < self.most_rounds,
        )
        evidence = context.evidence(solver.evidence) if solver.bound else None
        finished = Finished(Proved(self.id, solver.bound, evidence), outcome, work=work())
        if is_paused:
            return replace(finished, warm_start=Begun(solver, best), is_paused=True)
        is_worth_keeping = self.keeps_warm_start and not outcome.has_stalled
        return replace(finished, warm_start=solver.warm_start() if is_worth_keeping else None)


def best_for_subset(search: KMeans, labels: Indices, is_thorough: bool = False) -> Clustering:
    """A subset's best known clustering: near the incumbent's `labels`, or from fresh starts."""
    near = search.from_labels(labels)
    n, k = len(labels), search.instance.k
    trials = affordable(search.instance, 6 + k + is_thorough * n * k // 60, 2)
    return multi_start(search, trials, near) or near
