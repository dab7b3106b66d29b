"""The reduction for each objective. That of k-means is in `reduction.py`."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sossdp_ray.problem.arrays import EPSILON, NO_PAIRS, Indices, by_first_appearance
from sossdp_ray.problem.bound_map import BoundMap
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.objectives.base import PairCosts
from sossdp_ray.problem.objectives.cuts import Cut
from sossdp_ray.problem.objectives.heavy_edges import heavy_groups, uncut_weight
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.problem.problem import Problem
from sossdp_ray.problem.reduction import (
    Answer,
    Reduction,
    cannot_links,
    must_link_chains,
    reduce_points,
)
from sossdp_ray.problem.shrinking import shrink


def reduce(problem: Problem) -> Reduction:
    """Merge what some optimal clustering keeps together. It may raise `StoppedError`."""
    if problem.medoids:
        return _unreduced(problem, problem.medoids)
    if problem.pair_costs:
        return _reduce_pairs(problem, problem.pair_costs)
    return reduce_points(problem)


@dataclass(frozen=True)
class PairReduction(Reduction):
    """That of a problem with pair costs, in which equal rows are not merged."""

    @cached_property
    def bounds(self) -> BoundMap:
        """A constant in every square adds itself times half the weight to every clustering."""
        costs = self.instance.pair_costs
        assert costs is not None
        half_weight = float(self.rows.weights.sum()) / 2 * (1 + costs.rounding)
        error = 2 * costs.error * half_weight
        added = costs.added * half_weight
        if added:  # the clamp at 0 must then not undo the error
            return BoundMap(rounding=costs.rounding, added=(added + error) * (1 + EPSILON))
        return BoundMap(rounding=costs.rounding, error=error)

    def answer(self, merged: Indices) -> Answer:
        labels = self.expand(merged)
        return Answer(labels, self.rows.cost(labels))

    def check_resolved(self, labels: Indices, objective: float) -> None:
        """The costs' own `error` covers underflow."""

    def expand(self, labels: Indices) -> Indices:
        rows = labels[self.shrunk.groups]
        if len(self.idle):
            assert self.rows.pair_costs is not None
            weights = self.rows.weights
            rows[self.idle] = self.rows.pair_costs.cheapest_clusters(weights, rows, self.idle)
        return by_first_appearance(rows)


def _reduce_pairs(problem: Problem, costs: PairCosts) -> Reduction:
    """Rows may be weightless only if there is no constraint."""
    weights = problem.weights
    apart = cannot_links(problem)
    chains = must_link_chains(problem, apart)
    rows = Instance(costs.guide(weights), weights, apart, problem.k, pair_costs=costs)
    for constraint in problem.constraints:
        rows = constraint.imposed_on(rows, chains)
    groups = chains.copy()
    uncut = math.inf
    if isinstance(costs, Cut) and not problem.constraints:
        uncut = uncut_weight(costs, weights, problem.k)
        groups = heavy_groups(costs.adjacency, uncut)
    idle = np.flatnonzero(weights == 0)
    groups[idle] = groups[weights.argmax()]
    if problem.k == 1 and not len(apart):
        groups[:] = 0
    shrunk = shrink(replace(rows, pair_costs=costs.never_negative()), by_first_appearance(groups))
    return PairReduction(problem, rows, shrunk, chains, idle, uncut)


@dataclass(frozen=True)
class MedoidReduction(Reduction):
    """That of k-medoids, in which nothing is merged."""

    @property
    def bounds(self) -> BoundMap:
        return BoundMap(rounding=EPSILON)

    def check_resolved(self, labels: Indices, objective: float) -> None:
        """No square is taken."""

    def answer(self, merged: Indices) -> Answer:
        """The fixed medoids come first, and the others in the order of their rows."""
        costs = self.rows.medoids
        assert costs is not None
        weights = self.rows.weights
        medoids = np.concatenate([costs.fixed, np.setdiff1d(np.flatnonzero(merged), costs.fixed)])
        centres = None if costs.metric == "precomputed" else costs.data[medoids]
        return Answer(
            costs.labels(weights, medoids), costs.cost(weights, medoids), centres, medoids
        )


def _unreduced(problem: Problem, costs: MedoidCosts) -> Reduction:
    everyone = np.arange(len(problem.weights))
    rows = Instance(
        np.zeros((len(everyone), 1)), problem.weights, NO_PAIRS, problem.k, medoids=costs
    )
    return MedoidReduction(problem, rows, shrink(rows, everyone), everyone, idle=everyone[:0])
