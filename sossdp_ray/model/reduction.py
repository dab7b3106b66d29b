"""From the user's rows to the points that the search works on, and back."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sossdp_ray.model.distances import Diameter
from sossdp_ray.model.duplicates import first_equal_rows
from sossdp_ray.model.instance import (
    Floats,
    Indices,
    Instance,
    Shrunk,
    by_first_appearance,
    column_range,
    components,
    row_blocks,
    shrink,
    spread,
)
from sossdp_ray.model.problem import Problem, check_no_contradiction
from sossdp_ray.model.settings import refusal

RESOLVED = 2e10  # the root of a cost is at least this many times what underflow can add to it


@dataclass(frozen=True)
class Reduction:
    """The problem with must-links, free duplicates and weightless free rows merged."""

    problem: Problem
    rows: Instance  # the problem's rows, moved near the origin without rounding
    shrunk: Shrunk
    chains: Indices  # each row's must-link component
    idle: Indices  # rows that weigh nothing and constrain nothing, so may go anywhere

    @property
    def instance(self) -> Instance:
        return self.shrunk.instance

    @cached_property
    def has_enough_chains(self) -> bool:
        """Whether the must-links leave something for each of the k clusters."""
        return bool(self.chains.max() + 1 >= self.problem.k)

    def objective(self, labels: Indices) -> float:
        """What a clustering of the merged points costs on the rows."""
        return self.rows.cost(labels[self.shrunk.groups])

    def allows(self, labels: Indices) -> bool:
        """Whether a clustering of the rows keeps every constraint."""
        firsts = np.unique(self.chains, return_index=True)[1]
        return bool((labels == labels[firsts[self.chains]]).all()) and self.rows.allows(labels)

    def initial_objective(self) -> float | None:
        """The cost of the problem's initial labels, if it has some that keep every constraint."""
        labels = self.problem.initial_labels
        return self.rows.cost(labels) if labels is not None and self.allows(labels) else None

    def check_resolved(self, labels: Indices, objective: float) -> None:
        """Refuse data whose clusters are so tight that their cost is lost to underflow."""
        if math.sqrt(objective) >= RESOLVED * self.shrunk.underflow:
            return
        heavy = np.flatnonzero(self.problem.weights > 0)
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


def reduce(problem: Problem) -> Reduction:
    """Merge what some optimal clustering keeps together. It may raise `StoppedError`."""
    n, k, weights = len(problem.points), problem.k, problem.weights
    chains = _chains(problem)
    points = _near_origin(problem.points)
    sizes, diameter = problem.limits.sizes(k, chains), _diameter(problem, points, chains)
    rows = Instance(points, weights, problem.cannot_link, k, sizes, diameter)
    is_separated = np.zeros(n, bool)
    is_separated[chains[problem.cannot_link]] = True
    is_separated = is_separated[chains]
    equals = first_equal_rows(problem.points)
    is_distinct = is_separated | problem.limits.has_sizes  # a limit may part equal rows
    distinct = np.count_nonzero(is_distinct) + np.count_nonzero(np.bincount(equals[~is_distinct]))
    if k > distinct:
        raise refusal("k", k, f"at most the number of distinct points, {distinct}")

    is_free = ~is_separated & (np.bincount(chains) == 1)[chains] & (sizes is None)
    groups = np.where(is_free, equals, n + chains)
    is_idle = ~is_separated & (np.bincount(chains, weights) == 0)[chains]
    idle = np.flatnonzero(is_idle & (sizes is None and diameter is None))
    groups[idle] = groups[weights.argmax()]
    if k == 1 and not is_separated.any():
        groups[:] = 0
    return Reduction(problem, rows, shrink(rows, by_first_appearance(groups)), chains, idle)


def _chains(problem: Problem) -> Indices:
    """Each row's component under the must-links and the least split."""
    n = len(problem.points)
    together = np.concatenate([problem.must_link, problem.split.links])
    if problem.split.limit:
        cause = f"min_split {problem.split.limit:g}, by the chain"
        check_no_contradiction(n, together, problem.cannot_link, cause)
    return components(n, together)


def _diameter(problem: Problem, points: Floats, chains: Indices) -> Diameter | None:
    """Raises `ValueError` if rows that must share a cluster are too far apart."""
    if (limit := problem.limits.max_diameter) is None:
        return None
    diameter = Diameter(points, np.arange(len(points)), limit)
    for pairs in diameter.breaches(chains * (problem.k > 1)):
        i, j = sorted(pairs[0].tolist())
        raise ValueError(
            f"rows {i} and {j} must share a cluster, but are "
            f"{np.linalg.norm(points[i] - points[j]):.6g} apart, above max_diameter, {limit:.15g}"
        )
    return diameter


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
