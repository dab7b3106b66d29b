"""The checker's own arithmetic on weighted points. docs/certificates.md has the mathematics."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from sossdp_ray.certificate.general import General
from sossdp_ray.certificate.limits import Diameter
from sossdp_ray.certificate.pair_costs import PairCosts
from sossdp_ray.certificate.ranges import EPS, Array
from sossdp_ray.certificate.sizes import Sizes

UNDERFLOW = 2.0**-515  # its square is 2^44 times the least positive float64


@dataclass(frozen=True)
class Points:
    coordinates: Array  # n x d
    weights: Array  # n
    apart: Array  # pairs that no cluster holds both of
    sizes: Sizes | None = None
    diameter: Diameter | None = None
    general: General | None = None
    pair_costs: PairCosts | None = None  # in place of the coordinates

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def underflow(self) -> float:
        """At least the root of all that underflow can add to a sum of squares of these points."""
        return UNDERFLOW * math.sqrt((self.weights.sum() + len(self)) * self.coordinates.shape[1])

    def all_apart(self, among: Array) -> Array:
        """The cannot-links, and those that the diameter adds among these points."""
        far = self.diameter.far_pairs(among) if self.diameter else self.apart[:0]
        return np.concatenate([self.apart, far])

    def part(self, members: Array, weights: Array) -> "Points":
        """The distinct points `members`, with new weights and no limits."""
        inside = self.apart
        if len(inside):
            inside = inside[np.isin(inside, members).all(axis=1)]
        order = np.argsort(members)
        renumbered = order[np.searchsorted(members, inside, sorter=order)]
        costs = self.pair_costs and self.pair_costs.part(members)
        return Points(self.coordinates[members], weights, renumbered, pair_costs=costs)


@dataclass(frozen=True)
class Merger:
    """Groups of points as their means, with what that costs and how far rounding moved them."""

    means: Points
    scatter: float  # the sum of squares inside the groups, if every clustering costs that
    moved: float  # at least the weighted norm of the means' rounding errors
    slip: float  # the relative error of sums over the points
    underflow: float

    def bound(self, for_means: float) -> float:
        """Turn a bound for the rounded means into one for the points."""
        root = max(math.sqrt(max(for_means, 0.0)) - self.moved - self.underflow, 0.0)
        total = (self.scatter + root * root) * (1 - self.slip)
        return max(total - self.underflow * self.underflow, 0.0)


def merge(points: Points, groups: Array) -> Merger:
    """`groups` uses each of the numbers from 0 to its largest."""
    if points.pair_costs:
        return _merge_pairs(points, points.pair_costs.merged(points.weights, groups), groups)
    n, columns = points.coordinates.shape
    weights = points.weights
    sizes = np.bincount(groups)
    totals = np.bincount(groups, weights)
    if len(sizes) == n:
        means = np.empty_like(points.coordinates)
        scatters = np.zeros_like(totals)
        means[groups] = points.coordinates
    else:
        origins = points.coordinates[heaviest(weights, groups)]
        shares = weights / np.where(totals, totals, 1)[groups]
        averaging = csr_array((shares, (groups, np.arange(n))), (len(sizes), n))
        local = points.coordinates - origins[groups]
        steps = averaging @ local
        scatters = np.bincount(groups, weights * np.square(local - steps[groups]).sum(axis=1))
        means = origins + steps
    stored = (totals * np.square(EPS * means).sum(axis=1))[scatters > 0].sum()
    summed = (np.square(4 * EPS * sizes) * (sizes + 1) * scatters).sum()
    general = points.general and points.general.merged(groups, scatters)
    has_outliers = general is not None and general.outliers is not None
    return Merger(
        means=Points(
            coordinates=means,
            weights=totals,
            apart=groups[points.apart],
            sizes=points.sizes and points.sizes.merged(groups),
            diameter=points.diameter and points.diameter.merged(groups),
            general=general,
        ),
        scatter=0.0 if has_outliers else float(scatters.sum()),
        moved=math.sqrt(stored) + math.sqrt(summed),
        slip=4 * EPS * (n + columns + 8),
        underflow=points.underflow,
    )


def _merge_pairs(points: Points, costs: PairCosts, groups: Array) -> Merger:
    """The merged `costs` keep what the groups cost inside."""
    totals = np.bincount(groups, points.weights)
    sizes = points.sizes and points.sizes.merged(groups)
    means = Points(
        np.empty((len(totals), 0)), totals, groups[points.apart], sizes, pair_costs=costs
    )
    return Merger(means, scatter=0.0, moved=0.0, slip=costs.slip, underflow=0.0)


def heaviest(weights: Array, groups: Array) -> Array:
    """The last of the heaviest points in each group."""
    most = np.zeros(int(groups.max()) + 1)
    np.maximum.at(most, groups, weights)
    candidates = np.flatnonzero(weights == most[groups])
    chosen = np.zeros(len(most), np.int64)
    np.maximum.at(chosen, groups[candidates], candidates)
    return chosen


def centred(coordinates: Array) -> Array:
    """Each column less its value nearest to 0, where no digit is lost by that."""
    sizes = np.abs(coordinates)
    nearest = np.take_along_axis(coordinates, sizes.argmin(axis=0)[None], axis=0)[0]
    has_its_sign = coordinates * np.sign(nearest) > 0
    is_within_twice = sizes - np.abs(nearest) <= np.abs(nearest)
    moved: Array = coordinates - nearest * (has_its_sign & is_within_twice).all(axis=0)
    return moved


def joined(n: int, pairs: Array) -> Array:
    """Each point's connected component, numbered in the order of their first points."""
    if not len(pairs):
        return np.arange(n)
    graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (n, n))
    found = connected_components(graph, directed=False)[1]
    firsts = np.unique(found, return_index=True)[1]
    ranks: Array = np.unique(firsts[found], return_inverse=True)[1]
    return ranks
