"""The checker's own arithmetic on weighted points. docs/certificates.md has the mathematics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from sossdp_ray.proof.errors import require

Array = NDArray[Any]
EPS = 2.0**-52


@dataclass(frozen=True)
class Points:
    coordinates: Array
    weights: Array
    apart: Array  # pairs that no cluster holds both of

    def part(self, members: Array, weights: Array) -> "Points":
        """The distinct points `members`, with new weights."""
        inside = (
            self.apart[np.isin(self.apart, members).all(axis=1)] if len(self.apart) else self.apart
        )
        order = np.argsort(members)
        renumbered = order[np.searchsorted(members, inside, sorter=order)]
        return Points(self.coordinates[members], weights, renumbered)


@dataclass(frozen=True)
class Merger:
    """Groups of points as their means, with what that costs and how far rounding moved them."""

    means: Points
    inside: float
    moved: float
    slip: float  # the relative error of sums over the points

    def bound(self, for_means: float) -> float:
        root = max(max(for_means, 0.0) ** 0.5 - self.moved, 0.0)
        return float((self.inside + root * root) * (1 - self.slip))


def merge(points: Points, groups: Array) -> Merger:
    """`groups` uses each of the numbers from 0 to its largest."""
    n, columns = points.coordinates.shape
    weights, count = points.weights, int(groups.max()) + 1
    by_weight = np.lexsort((weights, groups))
    sizes = np.bincount(groups)
    origins = points.coordinates[by_weight[np.cumsum(sizes) - 1]]  # the heaviest of each group
    totals = np.bincount(groups, weights)
    averaging = csr_array(
        (weights / np.where(totals, totals, 1)[groups], (groups, np.arange(n))), (count, n)
    )
    local = points.coordinates - origins[groups]
    steps = averaging @ local
    scatters = np.bincount(groups, weights * np.square(local - steps[groups]).sum(axis=1))
    means = origins + steps
    stored = (totals * np.square(EPS * means).sum(axis=1))[scatters > 0].sum()
    summed = (np.square(4 * EPS * sizes) * (sizes + 1) * scatters).sum()
    merged = Points(means, totals, groups[points.apart])
    return Merger(
        merged, float(scatters.sum()), stored**0.5 + summed**0.5, 4 * EPS * (n + columns + 8)
    )


def centred(coordinates: Array) -> Array:
    """Each column less its value nearest to 0, where no digit is lost by that."""
    nearest = np.take_along_axis(coordinates, np.abs(coordinates).argmin(axis=0)[None], axis=0)[0]
    is_exact = (
        (coordinates * np.sign(nearest) > 0) & (np.abs(coordinates) <= 2 * np.abs(nearest))
    ).all(axis=0)
    moved: Array = coordinates - nearest * is_exact
    return moved


def joined(n: int, pairs: Array) -> Array:
    """Each point's connected component, numbered in the order of their first points."""
    if not len(pairs):
        return np.arange(n)
    graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (n, n))
    found = connected_components(graph, directed=False)[1]
    ranks: Array = np.unique(np.unique(found, return_index=True)[1][found], return_inverse=True)[1]
    return ranks


def indices(name: str, array: Array, shape: tuple[int, ...], low: int, end: int) -> Array:
    """`array`, which must have this shape (-1 is any length) and lie in range(low, end)."""
    require(
        array.dtype.kind in "iu" and _has_shape(array, shape), f"{name} has the wrong type or shape"
    )
    require(
        not array.size or (low <= int(array.min()) and int(array.max()) < end),
        f"{name} has a number out of range",
    )
    return array.astype(np.int64)


def reals(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    require(
        array.dtype.kind == "f" and _has_shape(array, shape), f"{name} has the wrong type or shape"
    )
    wide = array.astype(np.float64)
    require(np.isfinite(wide).all(), f"{name} holds NaN or infinity")
    return wide


def _has_shape(array: Array, shape: tuple[int, ...]) -> bool:
    return array.ndim == len(shape) and all(
        want in (-1, has) for want, has in zip(shape, array.shape, strict=True)
    )
