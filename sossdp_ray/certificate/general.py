"""The constraints of version 4: read them, check labels, and state them as linear limits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, takewhile
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.limits import LIMIT, LOAD, SHORTEST, TOLERANCE, Limits
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range
from sossdp_ray.certificate.sizes import are_whole, load_rounding

CENTRE = Range.within(1e100)
COST = Range(1e-200, 1e200, also=0)
MOST_GROUPS = 50


@dataclass(frozen=True)
class _Sizes:
    ranges: Array  # k x 2
    loads: Array


@dataclass(frozen=True)
class _Balance:
    groups: Array
    within: float


@dataclass(frozen=True)
class _Density:
    radius: float
    neighbours: int


@dataclass(frozen=True)
class LinearLimits:
    """Over the points with label c, column j of the `loads` sums to at most `most[c, j]`."""

    loads: Array
    most: Array


@dataclass(frozen=True)
class General:
    """An outlier has the label k here. Each row is part of the merged point that `owners` names."""

    k: int
    rows: Array
    weights: Array
    centres: Array
    outliers: Array | None  # their greatest number, and the cost of each unit of weight
    sizes: list[_Sizes]
    balances: list[_Balance]
    densities: list[_Density]
    split: float
    owners: Array
    scatters: Array  # by merged point: what it costs unless it is left out

    @classmethod
    def read(
        cls, arrays: Arrays, rows: Array, weights: Array, k: int, limits: Limits
    ) -> "General | None":
        """Return None if the certificate has none of these constraints."""
        n, d = rows.shape
        has_centres = "fixed_centers" in arrays
        centres = (
            arrays.reals("fixed_centers", (-1, d), CENTRE) if has_centres else np.empty((0, d))
        )
        require(len(centres) <= k, "it has more fixed centres than clusters")
        general = cls(
            k=k,
            rows=rows,
            weights=weights,
            centres=centres,
            outliers=_outliers(arrays) if "outliers" in arrays else None,
            sizes=[_sizes(arrays, name, n, k) for name in _numbered(arrays, "sizes", "ranges")],
            balances=[_balance(arrays, name, n) for name in _numbered(arrays, "balance", "groups")],
            densities=[_density(arrays, name) for name in _numbered(arrays, "density", "limits")],
            split=limits.min_split,
            owners=np.arange(n),
            scatters=np.zeros(n),
        )
        if not general.stated():
            return None
        require(limits.loads is None, "it states its limits on load in two ways")
        return general

    @property
    def label_count(self) -> int:
        return self.k + (self.outliers is not None)

    @property
    def free(self) -> range:
        """The labels of the clusters whose centres are their means. None of them is empty."""
        return range(len(self.centres), self.k)

    def stated(self) -> tuple[dict[str, Any], ...]:
        """Return each constraint's class, as "kind", and its arguments."""
        stated: list[dict[str, Any]] = []
        if self.outliers is not None:
            most, cost = self.outliers.tolist()
            stated.append(
                {"kind": "Outliers", "count": None if most == math.inf else int(most), "cost": cost}
            )
        if len(self.centres):
            stated.append({"kind": "FixedCenters", "centers": self.centres})
        for sizes in self.sizes:
            least, most = sizes.ranges.T
            stated.append({"kind": "Sizes", "min": least, "max": most, "loads": sizes.loads})
        for balance in self.balances:
            stated.append({"kind": "Balance", "groups": balance.groups, "within": balance.within})
        for density in self.densities:
            stated.append(
                {"kind": "Density", "radius": density.radius, "neighbors": density.neighbours}
            )
        return tuple(stated)

    def widest(self, limits: Limits) -> Limits:
        """Return the `limits` with any range of loads that holds for every cluster."""
        if not self.sizes or self.outliers is not None:
            return limits
        least, most = self.sizes[0].ranges.T
        return replace(limits, size_min=least.min(), size_max=most.max(), loads=self.sizes[0].loads)

    def merged(self, groups: Array, scatters: Array) -> "General":
        """Only an outlier can escape the `scatters` inside the groups."""
        own = np.bincount(groups, self.scatters) + scatters * (self.outliers is not None)
        return replace(self, owners=groups[self.owners], scatters=own)

    def check(self, labels: Array) -> None:
        """Require the rows' labels to keep these constraints."""
        limits = self.linear_limits(leeway=2)
        for label, most in enumerate(limits.most):
            is_kept = limits.loads[labels == label].sum(axis=0) <= most
            fault = (
                "too many outliers"
                if label == self.k
                else f"cluster {label} break a size or balance"
            )
            require(is_kept.all(), f"its labels make {fault}")
        for density in self.densities:
            for members in (
                self.rows[labels == label] for label in np.unique(labels[labels < self.k])
            ):
                reach = density.radius * (1 + 2 * TOLERANCE)
                counts = KDTree(members).query_ball_point(members, reach, return_length=True) - 1
                require(
                    counts.min() >= density.neighbours, "its labels leave a row too few neighbours"
                )

    def linear_limits(self, leeway: int = 1) -> LinearLimits:
        """Return them for the merged points, widened by `leeway` times the tolerance."""
        n = len(self.rows)
        loads = [np.empty((n, 0))]
        most = [np.empty((self.k, 0))]
        for sizes in self.sizes:
            share = (
                0.0
                if are_whole(sizes.loads)
                else leeway * (TOLERANCE + 2 * load_rounding(sizes.loads))
            )
            least, greatest = sizes.ranges.T
            loads.append(np.column_stack([sizes.loads, -sizes.loads]))
            most.append(
                np.column_stack(
                    [greatest * (1 + share), np.where(least, -least * (1 - share), np.inf)]
                )
            )
        for balance in self.balances:
            shares = np.bincount(balance.groups) / n
            shares = shares[:1] if len(shares) == 2 else shares
            is_member = balance.groups[:, None] == np.arange(len(shares))
            within = balance.within + leeway * max(TOLERANCE, 8 * EPS * n)
            loads += [is_member - shares - within, shares - within - is_member]
            most.append(np.zeros((self.k, 2 * len(shares))))
        limits = np.hstack(most)
        if self.outliers is not None:
            loads.append(np.ones((n, 1)))
            limits = np.pad(limits, ((0, 1), (0, 1)), constant_values=np.inf)
            limits[-1, -1] = self.outliers[0]
        by_row = np.hstack(loads)
        merged = np.zeros((len(self.scatters), by_row.shape[1]))
        np.add.at(merged, self.owners, by_row)
        return LinearLimits(merged, limits)

    def own_costs(self, points: Array, weights: Array) -> Array:
        """Return what each merged point costs under each label, beside any distance from a mean."""
        costs = np.tile(self.scatters[:, None], self.label_count)
        costs[:, : len(self.centres)] += weights[:, None] * cdist(
            points, self.centres, "sqeuclidean"
        )
        if self.outliers is not None:
            costs[:, self.k] = weights * self.outliers[1]
        return costs


def _numbered(arrays: Arrays, kind: str, part: str) -> Iterator[str]:
    names = (f"{kind}/{number}" for number in count())
    return takewhile(lambda name: f"{name}/{part}" in arrays, names)


def _outliers(arrays: Arrays) -> Array:
    outliers = arrays.reals("outliers", (2,), Range(0, COST.high, also=math.inf))
    COST.check("the cost of an outlier", outliers[1])
    require(outliers[0] == np.floor(outliers[0]), "its number of outliers is not whole")
    return outliers


def _sizes(arrays: Arrays, name: str, n: int, k: int) -> _Sizes:
    ranges = arrays.reals(f"{name}/ranges", (k, 2), LIMIT)
    require(np.isfinite(ranges[:, 0]).all(), "a lower limit is infinite")
    return _Sizes(ranges, arrays.reals(f"{name}/loads", (n,), LOAD))


def _balance(arrays: Arrays, name: str, n: int) -> _Balance:
    within = arrays.reals(f"{name}/within", (1,), Range(0, 1))
    return _Balance(arrays.indices(f"{name}/groups", (n,), 0, MOST_GROUPS), float(within[0]))


def _density(arrays: Arrays, name: str) -> _Density:
    radius, neighbours = arrays.reals(f"{name}/limits", (2,), Range(0, LIMIT.high)).tolist()
    require(radius == 0 or radius >= SHORTEST, "a limit is too small")
    require(neighbours.is_integer(), "its number of neighbours is not whole")
    return _Density(radius, int(neighbours))
