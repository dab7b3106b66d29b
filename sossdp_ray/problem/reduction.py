"""From the user's rows to the points that the search works on, and back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import (
    NO_PAIRS,
    Floats,
    Indices,
    by_first_appearance,
    column_range,
    components,
    row_blocks,
    unique_pairs,
)
from sossdp_ray.problem.bound_map import BoundMap
from sossdp_ray.problem.clusters import spread
from sossdp_ray.problem.constraints.links import check_no_contradiction
from sossdp_ray.problem.duplicates import first_equal_rows
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.problem.problem import Problem
from sossdp_ray.problem.settings import refusal
from sossdp_ray.problem.shrinking import Shrunk, shrink

RESOLVED = 2e10  # the root of a cost is at least this many times what underflow can add to it
# The primitives under which that holds for some optimal clustering, if no link names those rows.
EQUAL_ROWS_STAY_TOGETHER = {Primitive.CANNOT_LINKS, Primitive.FAR_PAIRS}
WEIGHTLESS_ROWS_GO_ANYWHERE = {Primitive.CANNOT_LINKS}


@dataclass(frozen=True)
class Answer:
    labels: Indices | None
    objective: float
    centres: Floats | None = None
    medoids: Indices | None = None


@dataclass(frozen=True)
class Reduction:
    """The problem with must-links, free duplicates and weightless free rows merged."""

    problem: Problem
    rows: Instance  # the problem's rows, moved near the origin without rounding
    shrunk: Shrunk
    chains: Indices  # each row's must-link component
    idle: Indices  # rows that weigh nothing and constrain nothing, so may go anywhere
    uncut_weight: float = math.inf  # from which a graph's edges were contracted

    @property
    def instance(self) -> Instance:
        return self.shrunk.instance

    @property
    def bounds(self) -> BoundMap:
        """The map of a bound for the `instance` to one for the rows."""
        return self.shrunk.bounds

    @cached_property
    def has_enough_chains(self) -> bool:
        """Whether the must-links leave something for each cluster that must not be empty."""
        return bool(self.chains.max() + 1 >= self.problem.k - len(self.rows.fixed_centres))

    @cached_property
    def initial_labels(self) -> Indices | None:
        """The problem's, with the label k for an outlier."""
        labels = self.problem.initial_labels
        return None if labels is None else np.where(labels == OUTLIER, self.problem.k, labels)

    def objective(self, labels: Indices, cost: float) -> float:
        """Return what a clustering costs on the rows, given its `cost` on the merged points.

        The means of rows that differ are rounded, so only then are the rows read again.
        """
        is_same = not (self.shrunk.scatter or self.shrunk.drift or self.bounds.added)
        return cost if is_same else self.rows.cost(labels[self.shrunk.groups])

    def answer(self, merged: Indices) -> Answer:
        """Return a clustering of the merged points in the user's terms, and measure it afresh."""
        labels = self.expand(merged)
        rows = replace(self.rows, points=self.problem.points)
        if not rows.is_general:
            clusters = spread(rows.points, rows.weights, labels)
            return Answer(labels, float(rows.weights @ clusters.errors), clusters.means)
        return Answer(rows.with_outliers_marked(labels), rows.cost(labels), rows.centres(labels))

    def allows(self, labels: Indices) -> bool:
        """Whether a clustering of the rows keeps every constraint."""
        firsts = np.unique(self.chains, return_index=True)[1]
        return bool((labels == labels[firsts[self.chains]]).all()) and self.rows.allows(labels)

    def initial_objective(self) -> float | None:
        """The cost of the problem's initial labels, if it has some that keep every constraint."""
        labels = self.initial_labels
        return self.rows.cost(labels) if labels is not None and self.allows(labels) else None

    def check_resolved(self, labels: Indices, objective: float) -> None:
        """Refuse data whose clusters are so tight that their cost is lost to underflow."""
        if math.sqrt(objective) >= RESOLVED * self.shrunk.underflow:
            return
        is_clustered = labels[self.shrunk.groups] < self.problem.k
        heavy = np.flatnonzero((self.problem.weights > 0) & is_clustered)
        _, firsts, clusters = np.unique(labels[self.shrunk.groups[heavy]], True, True)
        leaders = heavy[firsts[clusters]]
        steps = np.abs(self.rows.points[heavy] - self.rows.points[leaders]).max(axis=1)
        if steps.any():
            at = steps.argmax()
            raise ValueError(
                f"rows {leaders[at]} and {heavy[at]} differ by {steps[at]:.3g}, and no two of one "
                "cluster by much more, so the squares are too small for float64: rescale the data"
            )

    def project(self, labels: Indices) -> Indices:
        """A clustering of the rows as one of the merged points, each following its heaviest row."""
        order = np.argsort(self.problem.weights, kind="stable")
        merged = np.empty(len(self.instance), np.int64)
        merged[self.shrunk.groups[order]] = labels[order]
        return merged

    def expand(self, labels: Indices) -> Indices:
        """A clustering of the merged points as exactly k clusters of the rows, at no more cost."""
        if self.rows.is_general:
            return self._in_order(labels[self.shrunk.groups])
        problem = self.problem
        rows = by_first_appearance(labels)[self.shrunk.groups]
        if len(self.idle):
            chains = by_first_appearance(self.chains[self.idle])
            means = spread(problem.points[self.idle], np.ones(len(chains)), chains).means
            centres = spread(problem.points, problem.weights, rows).means
            rows[self.idle] = nearest(means, centres)[chains]
            rows = by_first_appearance(rows)
        if (used := int(rows.max()) + 1) < problem.k:  # a chain on its own costs nothing extra
            firsts = np.unique(self.chains, return_index=True)[1]
            of_chain = rows[firsts]
            places = first_equal_rows(np.column_stack([problem.points[firsts], of_chain]))
            spare = np.setdiff1d(np.arange(len(firsts)), np.unique(of_chain, return_index=True)[1])
            is_repeat = places[spare] != spare
            spare = spare[np.argsort(is_repeat, kind="stable")][: problem.k - used]
            of_chain[spare] = np.arange(used, problem.k)
            rows = by_first_appearance(of_chain[self.chains])
        return rows

    def _in_order(self, labels: Indices) -> Indices:
        """Return the clustering with the clusters of each type numbered by their first rows."""
        types = self.rows.types
        firsts = np.full(len(types), len(labels))
        np.minimum.at(firsts, labels, np.arange(len(labels)))
        numbers = np.empty(len(types), np.int64)
        numbers[np.lexsort((firsts, types))] = np.argsort(types, kind="stable")
        return numbers[labels]


def reduce_points(problem: Problem) -> Reduction:
    """Return the reduction of k-means. It may raise `StoppedError`."""
    weights = problem.weights
    n = len(weights)
    apart = cannot_links(problem)
    chains = must_link_chains(problem, apart)
    keeps_origin = any(constraint.has_coordinates for constraint in problem.constraints)
    points = problem.points if keeps_origin else _near_origin(problem.points)
    rows = Instance(points, weights, apart, problem.k)
    for constraint in problem.constraints:
        rows = constraint.imposed_on(rows, chains)

    is_separated = np.isin(chains, chains[apart])
    equals = first_equal_rows(problem.points)
    _check_enough_rows(problem, equals, is_separated)
    groups = n + chains
    if rows.primitives <= EQUAL_ROWS_STAY_TOGETHER:
        is_free = ~is_separated & (np.bincount(chains) == 1)[chains]
        groups[is_free] = equals[is_free]
    idle = np.empty(0, np.int64)
    if rows.primitives <= WEIGHTLESS_ROWS_GO_ANYWHERE:
        idle = np.flatnonzero(~is_separated & (np.bincount(chains, weights) == 0)[chains])
        groups[idle] = groups[weights.argmax()]
    if problem.k == 1 and not (is_separated.any() or rows.is_general):
        groups[:] = 0
    return Reduction(problem, rows, shrink(rows, by_first_appearance(groups)), chains, idle)


def cannot_links(problem: Problem) -> Indices:
    return unique_pairs(np.concatenate([NO_PAIRS, *(c.apart() for c in problem.constraints)]))


def must_link_chains(problem: Problem, apart: Indices) -> Indices:
    """Return each row's component under all the pairs that must share a cluster."""
    n = len(problem.points)
    together = NO_PAIRS
    for constraint in problem.constraints:
        if len(pairs := constraint.together()):
            together = np.concatenate([together, pairs])
            check_no_contradiction(n, together, apart, constraint.chain_name)
    return components(n, together)


def _check_enough_rows(problem: Problem, equals: Indices, is_separated: NDArray[np.bool_]) -> None:
    """Refuse a k above the number of rows that anything could tell apart."""
    is_distinct = is_separated | any(each.may_part_equal_rows for each in problem.constraints)
    distinct = np.count_nonzero(is_distinct) + np.count_nonzero(np.bincount(equals[~is_distinct]))
    if problem.k > distinct:
        raise refusal("k", problem.k, f"at most the number of distinct points, {distinct}")


def nearest(points: Floats, centres: Floats) -> Indices:
    """The nearest centre to each point."""
    blocks = (points[rows, None] - centres for rows in row_blocks(len(points), centres.size))
    return np.concatenate([np.square(block).sum(axis=2).argmin(axis=1) for block in blocks])


def _near_origin(points: Floats) -> Floats:
    """Shift the columns that lie far out. Within a factor of two, subtraction is exact."""
    low, high = column_range(points)
    shift = np.where((low > 0) & (high <= 2 * low), low, 0.0)
    shift = np.where((high < 0) & (low >= 2 * high), high, shift)
    return points - shift if shift.any() else points
