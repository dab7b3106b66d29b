"""Bound one node of the tree of medoids, and choose how to branch it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.bounds.medoids.bound import Choices, Priced, highest_prices
from sossdp_ray.bounds.medoids.heuristic import MassesHint, searched
from sossdp_ray.bounds.medoids.iterate import Iterate
from sossdp_ray.bounds.medoids.lists import profits
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.bounds.medoids.pricing import Pricer
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.search.contract import Candidate, Finished, Proved, Report, Task, TaskContext
from sossdp_ray.search.work import WORK
from sossdp_ray.system.stopping import StoppedError
from sossdp_ray.system.threads import ThreadPool


@dataclass(frozen=True)
class Branching:
    """The first child has the `pivot` as a medoid, and the second has not. Neither has `closed`."""

    pivot: int
    closed: Indices
    closed_bound: float  # of the node with any of those as a medoid


@dataclass(frozen=True)
class MedoidOutcome:
    branching: Branching | None = None
    is_final: bool = False  # the node has one set of medoids, or none
    rounds: int = 0
    estimate: float = 0.0


@dataclass(frozen=True, kw_only=True)
class MedoidTask(Task):
    node: int
    depth: int
    choices: Choices
    incumbent: Indices
    cost: float

    @property
    def name(self) -> str:
        return f"medoids {self.node} (depth {self.depth}, {len(self.choices.free)} candidates)"

    @property
    def reports_early(self) -> bool:
        return self.depth == 0

    def run(self, context: TaskContext, warm_start: Iterate | None) -> Iterator[Report]:
        costs = context.common.instance.medoids
        assert costs is not None
        choices = self.choices
        try:
            if 0 < choices.wanted < len(choices.free):
                yield from self._ascend(context, costs, warm_start)
            else:
                yield replace(self._settle(context, costs), work=WORK.medoid_round)
        except StoppedError:
            yield Finished(Proved(self.id), MedoidOutcome())

    def _settle(self, context: TaskContext, costs: MedoidCosts) -> Finished[MedoidOutcome]:
        instance = context.common.instance
        choices = self.choices
        outcome = MedoidOutcome(is_final=True)
        if choices.wanted > len(choices.free):  # which the checker sees by counting
            return Finished(Proved(self.id, np.inf), outcome)
        medoids = choices.candidates[: instance.k]
        own = costs.nearest(medoids).costs[:, 0]
        prices = np.minimum(own, highest_prices(costs, instance.weights, own))
        earned = profits(costs, instance.weights, prices, choices.candidates, ThreadPool(1))
        priced = Priced.of(costs, instance.weights, choices, prices, earned)
        candidate = Candidate.of(instance, costs.marks(medoids))
        return Finished(self._proved(context, priced), outcome, candidate)

    def _ascend(
        self, context: TaskContext, costs: MedoidCosts, warm_start: Iterate | None
    ) -> Iterator[Report]:
        weights = context.common.instance.weights
        rng = context.rng(self.id)
        cost = self.cost
        found = None
        if warm_start is None:  # the first prices are only as good as the medoids that they are for
            found, _ = searched(context.common.instance, self.incumbent, 0.0, rng)
            warm_start = Iterate.first(costs, weights, np.flatnonzero(found.labels))
            cost = min(cost, found.cost)
        pricer = Pricer(costs, weights, self.choices, warm_start, rng, ThreadPool(context.threads))
        context.measure_by(lambda: pricer.work)
        signals = context.signals
        is_stalled = False
        while not pricer.has_proved(signals.target):
            before = pricer.work
            pricer.round(cost, min(signals.target, cost))
            yield from self._hints(pricer.iterate, round_work=pricer.work - before)
            is_stalled = self._has_stalled(pricer.iterate.estimates, signals.target)
            if is_stalled:
                pricer.prove()
            if is_stalled or pricer.work >= self.work:
                break
        finished = self._finished(context, pricer, is_stalled)
        yield replace(finished, candidate=finished.candidate or found)

    def _hints(self, iterate: Iterate, round_work: float) -> Iterator[MassesHint]:
        """Have the root's fractional solution rounded now and then, beside the ascent."""
        rounds = len(iterate.estimates)
        if not self.depth and rounds % params.rounds_per_rounding == 0:
            work = params.rounding_share * params.rounds_per_rounding * round_work
            yield MassesHint(self.id * 1000 + rounds, iterate.masses, self.incumbent, work)

    def _finished(
        self, context: TaskContext, pricer: Pricer, is_stalled: bool
    ) -> Finished[MedoidOutcome]:
        iterate = pricer.iterate
        target = context.signals.target
        outcome = MedoidOutcome(rounds=len(iterate.estimates), estimate=max(iterate.estimates))
        finished = Finished(self._proved(context, iterate.best), outcome, work=pricer.work)
        if pricer.has_proved(target):
            return finished
        if not is_stalled:
            return replace(finished, warm_start=iterate, is_paused=True)
        work = params.rounding_share * pricer.work
        rounding = MassesHint(self.id, iterate.masses, self.incumbent, work)
        return replace(
            finished,
            outcome=replace(outcome, branching=self._branching(iterate, target)),
            candidate=rounding.follow(context.common),
            work=pricer.work + work,
            warm_start=iterate.for_children(),
        )

    def _proved(self, context: TaskContext, priced: Priced | None) -> Proved:
        if priced is None:
            return Proved(self.id)
        return Proved(self.id, priced.bound, context.evidence({"prices": priced.prices}))

    def _has_stalled(self, estimates: tuple[float, ...], target: float) -> bool:
        """Return whether the last rounds closed too little of the gap that was left."""
        if self.depth:
            rounds = 1
            least_rounds = rounds
            share = params.node_least_progress
        else:
            rounds = params.root_stall_rounds
            least_rounds = 2 * rounds
            share = params.root_least_progress
        if len(estimates) <= least_rounds:
            return False
        before = max(estimates[:-rounds])
        return max(estimates) - before <= share * abs(target - before)

    def _branching(self, iterate: Iterate, target: float) -> Branching:
        """Close the candidates that the prices rule out, and branch on the most fractional one."""
        assert iterate.best is not None
        free = self.choices.free
        bounds = iterate.best.bound + iterate.best.surcharges * (1 - 1e-9)
        is_closed = bounds >= target
        left = free[~is_closed]
        pivot = left[np.abs(iterate.masses[left] - 0.5).argmin()]
        return Branching(int(pivot), free[is_closed], float(bounds[is_closed].min(initial=np.inf)))
