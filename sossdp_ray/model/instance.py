"""Weighted points with cannot-links: what is left of a problem once must-links are merged."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

if TYPE_CHECKING:
    from sossdp_ray.model.distances import Diameter
    from sossdp_ray.model.sizes import Sizes

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.int64]

EPSILON = float(np.finfo(np.float64).eps)
UNDERFLOW = 2.0**-515  # its square is 2^44 times the least positive float64
NO_PAIRS: Indices = np.empty((0, 2), np.int64)
BLOCK_CELLS = 1 << 20  # the largest temporary, in numbers, of a pass over all the points
CACHED_CELLS = 1 << 16  # one that stays in the processor's cache


@dataclass(frozen=True)
class Instance:
    """Partition `points` into at most `k` clusters, with each `apart` pair separated."""

    points: Floats  # n x d
    weights: Floats  # n; only constrained points may weigh 0
    apart: Indices  # pairs (i, j) with i < j, each once, in rising order
    k: int
    sizes: "Sizes | None" = None
    diameter: "Diameter | None" = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def is_constrained(self) -> bool:
        return bool(len(self.apart) or self.sizes or self.diameter)

    def cost(self, labels: Indices) -> float:
        """The weighted sum of squares of a clustering."""
        return float(self.weights @ spread(self.points, self.weights, labels).errors)

    def allows(self, labels: Indices) -> bool:
        """Whether `labels` keeps every cannot-link and limit."""
        if np.any(labels[self.apart[:, 0]] == labels[self.apart[:, 1]]):
            return False
        if self.sizes and not self.sizes.allows(labels, self.k):
            return False
        return not self.diameter or self.diameter.allows(labels)

    def with_far_pairs(self, most_rows: int | None = None) -> "Instance":
        """With cannot-links in place of its diameter: all, or those among `most_rows` rows."""
        if not self.diameter:
            return self
        pairs = np.concatenate([self.apart, self.diameter.far_pairs(most_rows)])
        return replace(self, apart=unique_pairs(pairs), diameter=None)

    def with_weight(self) -> "Instance":
        """The points that have weight, and what the limits on load say of them."""
        if len(heavy := np.flatnonzero(self.weights > 0)) == len(self):
            return self
        return replace(self.select(heavy), sizes=self.sizes and self.sizes.among(heavy))

    def select(self, members: Indices, weights: Floats | None = None) -> "Instance":
        """Some of the points, and the cannot-links that lie wholly among them, with no limits."""
        pairs = NO_PAIRS
        if len(self.apart):  # only the members' own links are read, as there are many subsets
            low, high = np.searchsorted(self.apart[:, 0], [members, members + 1])
            begun = self.apart[np.concatenate([low[:0], *map(np.arange, low, high)])]
            inside = begun[np.isin(begun[:, 1], members)]
            order = np.argsort(members)
            pairs = unique_pairs(order[np.searchsorted(members, inside, sorter=order)])
        weights = self.weights[members] if weights is None else weights
        return Instance(self.points[members], weights, pairs, self.k)


@dataclass(frozen=True)
class Spread:
    """The clusters of a labelling."""

    means: Floats  # clusters x d
    weights: Floats  # by cluster
    errors: Floats  # each point's squared distance from its cluster's mean


def spread(points: Floats, weights: Floats, labels: Indices) -> Spread:
    """Means and errors, accurate however far the clusters lie from the origin.

    Each cluster is measured from its heaviest point, so equal points have an error of exactly 0.
    A cluster of weight 0 has one of its points as its mean.
    """
    count, columns = int(labels.max()) + 1, points.shape[1]
    totals = np.bincount(labels, weights, count).astype(np.float64)
    heaviest = np.zeros(count)
    np.maximum.at(heaviest, labels, weights)
    anchors = np.zeros(count, np.int64)
    candidates = np.flatnonzero(weights == heaviest[labels])
    anchors[labels[candidates]] = candidates
    shares = weights / np.where(totals > 0, totals, 1)[labels]
    origins, offsets, errors = points[anchors], np.zeros((count, columns)), np.empty(len(points))
    blocks = row_blocks(len(points), columns, CACHED_CELLS)
    for rows in blocks:
        local = points[rows] - origins.take(labels[rows], axis=0)
        cells = labels[rows, None] * columns + np.arange(columns)
        np.add.at(offsets.ravel(), cells.ravel(), (shares[rows, None] * local).ravel())
    for rows in blocks:
        local = points[rows] - origins.take(labels[rows], axis=0)
        local -= offsets.take(labels[rows], axis=0)
        errors[rows] = np.einsum("ij,ij->i", local, local)
    return Spread(origins + offsets, totals, errors)


def row_blocks(rows: int, width: int, cells: int = BLOCK_CELLS) -> list[slice]:
    """Runs of rows of this `width` that each hold about so many `cells`."""
    step = max(cells // width, 1)
    return [slice(low, low + step) for low in range(0, rows, step)]


@dataclass(frozen=True)
class Shrunk:
    """An instance with groups of points replaced by their means."""

    instance: Instance
    groups: Indices  # the group of each original point
    scatter: float  # the sum of squares inside the groups
    drift: float  # at least the weighted norm of the means' rounding errors
    underflow: float  # at least the root of all that underflow can add to a sum of squares

    @cached_property
    def firsts(self) -> Indices:
        """The first original point of each group."""
        return np.unique(self.groups, return_index=True)[1]

    def lift(self, bound: float) -> float:
        """Turn a lower bound for the means into one for the original points.

        The square root of a clustering's cost moves by at most `drift` when the means are rounded.
        """
        rounding = 4 * EPSILON * (len(self.groups) + self.instance.points.shape[1] + 8)
        between = max(0.0, math.sqrt(max(bound, 0.0)) - self.drift - self.underflow) ** 2
        return max((self.scatter + between) * (1 - rounding) - self.underflow**2, 0.0)

    def lower(self, target: float) -> float:
        """A bound for the means that `lift` takes to `target` or above."""
        rounding = 8 * EPSILON * (len(self.groups) + self.instance.points.shape[1] + 8)
        between = target * (1 + rounding) - self.scatter
        return (math.sqrt(between) + self.drift + 2 * self.underflow) ** 2 if between > 0 else 0.0


def shrink(instance: Instance, groups: Indices, apart: Indices = NO_PAIRS) -> Shrunk:
    """Merge each of `groups` (numbered from 0), and add the cannot-links `apart`."""
    merged = Spread(instance.points, instance.weights, np.zeros(len(groups)))
    if not np.array_equal(groups, np.arange(len(groups))):
        merged = spread(instance.points, instance.weights, groups)
    pairs = unique_pairs(groups[np.concatenate([instance.apart, apart])])
    scatters = np.bincount(groups, instance.weights * merged.errors)
    rounded = scatters > 0  # the mean of equal points is exact
    sizes = np.bincount(groups)[rounded]
    storing = merged.weights[rounded] @ np.square(EPSILON * merged.means[rounded]).sum(axis=1)
    summing = np.square(4 * EPSILON * sizes) * (sizes + 1) @ scatters[rounded]
    drift = math.sqrt(storing) + math.sqrt(summing)
    means = Instance(
        points=merged.means,
        weights=merged.weights,
        apart=pairs,
        k=instance.k,
        sizes=instance.sizes and instance.sizes.merged(groups),
        diameter=instance.diameter and instance.diameter.merged(groups),
    )
    terms = (instance.weights.sum() + len(instance)) * instance.points.shape[1]
    return Shrunk(means, groups, float(scatters.sum()), drift, UNDERFLOW * math.sqrt(terms))


def unique_pairs(pairs: Indices) -> Indices:
    """Each pair once, with the smaller index first."""
    if not len(pairs):
        return NO_PAIRS
    end = pairs.max() + 1
    keys = np.sort(np.minimum(*pairs.T) * end + np.maximum(*pairs.T))
    return np.column_stack(np.divmod(keys[np.append(True, keys[1:] != keys[:-1])], end))


def by_first_appearance(labels: Indices) -> Indices:
    """The same partition, numbered 0, 1, ... in order of first appearance."""
    n = len(labels)
    if labels.dtype.kind != "i" or not 0 <= labels.min(initial=0) <= labels.max(initial=0) < 2 * n:
        labels = np.unique(labels, return_inverse=True)[1]
    firsts = np.full(labels.max(initial=0) + 1, n)
    for rows in row_blocks(n, 1, CACHED_CELLS):
        np.minimum.at(firsts, labels[rows], np.arange(*rows.indices(n)))
    used = np.flatnonzero(firsts < n)
    numbers = np.empty(len(firsts), np.int64)
    numbers[used[np.argsort(firsts[used], kind="stable")]] = np.arange(len(used))
    return numbers[labels]


def column_range(points: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each column."""
    # NumPy is slow along a short last axis, so runs of rows are first laid side by side.
    n, d = points.shape
    run = min(n, 1 + 512 // d)
    folded = points[: n - n % run].reshape(-1, run * d)
    rest = points[n - n % run :]
    lows = np.vstack([folded.min(axis=0).reshape(run, d), rest])
    highs = np.vstack([folded.max(axis=0).reshape(run, d), rest])
    return lows.min(axis=0), highs.max(axis=0)


def components(size: int, pairs: Indices) -> Indices:
    """The connected component of each index, numbered in order of first appearance."""
    if not len(pairs):
        return np.arange(size)
    graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (size, size))
    return by_first_appearance(connected_components(graph, directed=False)[1].astype(np.int64))
