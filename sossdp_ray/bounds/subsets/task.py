"""Bound one subset, against the best clustering of that subset alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from sossdp_ray.bounds.sdp import start as starts
from sossdp_ray.bounds.sdp.node import Goal, NodeSolver
from sossdp_ray.bounds.sdp.parameters import params as sdp_params
from sossdp_ray.bounds.sdp.start import Start
from sossdp_ray.bounds.subsets.parameters import params
from sossdp_ray.heuristics.kmeans import Clustering, KMeans, cheapest
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.heuristics.starts import affordable, multi_start, sdp_init
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.errors import check_bound
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import CutCounts, Finished, Proved, Report, Task, TaskContext
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping


@dataclass(frozen=True)
class SubsetOutcome:
    size: int
    cost: float | None = None  # of the subset's best clustering; None if the task was stopped
    centres: Floats | None = None  # k x d, of that clustering
    rounds: int = 0
    cuts: CutCounts = CutCounts()
    has_stalled: bool = False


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

    @property
    def name(self) -> str:
        return f"subset {self.id} (size {self.size})"

    def run(self, context: TaskContext, warm_start: Start | None) -> Iterator[Report]:
        finished = Finished(Proved(self.id), SubsetOutcome(self.size, cost=0.0))
        if self.size > self.instance.k:
            finished = self._solve(context, warm_start)
        finished = replace(finished, work=max(finished.work, WORK.sdp_least_subset))
        if stopping.is_requested():
            finished = replace(finished, outcome=replace(finished.outcome, cost=None))
        yield finished

    def _target(self, upper: float) -> float:
        loosest = upper * (1 - 1.2 * self.gap)
        tightest = upper * (1 - self.gap / 2)
        return min(max(self.wanted, loosest), tightest)

    def _solve(self, context: TaskContext, warm_start: Start | None) -> Finished[SubsetOutcome]:
        instance = self.instance
        rng = context.rng(self.id)
        search = local_search(instance, rng)
        if self.most_rounds < math.inf:
            best = search.from_labels(self.labels)
        else:
            best = best_for_subset(search, self.labels)
        if best.cost <= 0:
            return Finished(Proved(self.id), SubsetOutcome(self.size, 0.0, best.centres))
        start = warm_start or starts.from_clustering(instance, best.labels, best.cost)
        solver = NodeSolver(instance, start, context.common.backend, rng, context.threads)

        def work() -> float:
            return search.work + solver.work

        context.measure_by(work)
        goal = Goal(
            target=lambda: self._target(best.cost),
            gap=self.gap,
            cuts=context.common.cuts,
            watched=False,
            least_progress=params.hurried_progress if self.is_hurried else params.least_progress,
            most_rounds=self.most_rounds,
        )
        for count in solver.rounds(goal):
            if count % sdp_params.rounds_per_hint == 0:
                best = cheapest([best, sdp_init(search, solver.z_factor)]) or best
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
        is_worth_keeping = self.keeps_warm_start and not outcome.has_stalled
        return replace(finished, warm_start=solver.warm_start() if is_worth_keeping else None)


def best_for_subset(search: KMeans, labels: Indices, is_thorough: bool = False) -> Clustering:
    """A subset's best known clustering: near the incumbent's `labels`, or from fresh starts."""
    near = search.from_labels(labels)
    n = len(labels)
    k = search.instance.k
    trials = affordable(search.instance, 6 + k + is_thorough * n * k // 60, 2)
    return multi_start(search, trials, near) or near
