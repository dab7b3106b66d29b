"""The price bound for clusters of several types. docs/certificates.md has the mathematics."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.certificate.boxes import CORNER, MOST_RULES, Rules, least_over_leaves
from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.frame import Mapped
from sossdp_ray.certificate.general import LinearLimits
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range

ALL_TYPES = -1  # in place of the type that a box counts
PRICE = Range.within(1e100)
MULTIPLIER = Range(0, 1e100)
MOST_COLUMNS = 2048
MOST_HALVINGS = 1 << 23  # for one type
MOST_KNAPSACKS = 32  # cuts in one leaf; the margin for rounding allows for this many
LEAF_BYTES = 1 << 31
BLOCK = 1 << 17  # pairs of a cell and a point at once


@dataclass(frozen=True)
class _Market:
    """The prices, and the loads that limit what a cluster can take."""

    prices: Array
    loads: Array
    slip: float  # more than the relative error of any sum here

    def profits(self, costs: Array, sizes: Array | float, most: Array, multipliers: Array) -> Array:
        """Bound the profit for each row of `costs`, whose negative terms sum to at most `sizes`."""
        is_limited = np.isfinite(most)
        require(not multipliers[:, ~is_limited].any(), "it has a multiplier for no limit")
        most = np.where(is_limited, most, 0)
        paid = np.maximum(self.prices - costs - multipliers @ self.loads.T, 0).sum(axis=1)
        charges = multipliers @ (np.abs(self.loads).sum(axis=0) + np.abs(most))
        return paid + multipliers @ most + self.slip * (np.abs(self.prices).sum() + charges + sizes)


def types_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The least bound over the leaves, each the best proved on its path from the root."""
    columns = points.coordinates.shape[1]
    require(points.general and columns <= MOST_COLUMNS, "it has types for a problem without any")
    mapped = Mapped.of(points, arrays)
    problem = _Problem(points, mapped, arrays)
    bound = least_over_leaves(arrays, mapped.x.shape[1], k, LEAF_BYTES, problem.node_bound, count=1)
    return mapped.bound(bound[0], k + 1)


class _Problem:
    """The mapped points, on which every other cost is stretched as much as a distance can be."""

    def __init__(self, points: Points, mapped: Mapped, arrays: Arrays) -> None:
        general = points.general
        assert general is not None
        n, d = points.coordinates.shape
        self.k = general.k
        self.weights = points.weights
        self.rows = np.bincount(general.owners)
        self.most_outliers = 0.0 if general.outliers is None else general.outliers[0]
        self.x = np.zeros((n, mapped.x.shape[1]))
        self.x[points.weights > 0] = mapped.x
        self.limits = general.linear_limits()
        self.slip = 4 * EPS * (n + d + self.limits.most.shape[1] + MOST_RULES + MOST_KNAPSACKS + 16)
        self.own_costs = general.own_costs(points.coordinates, points.weights)
        self.own_costs *= mapped.stretch * (1 - self.slip)
        self.fixed = [label for label in range(general.label_count) if label not in general.free]
        by_limits: dict[bytes, list[int]] = {}
        for label in general.free:
            by_limits.setdefault((self.limits.most[label] + 0.0).tobytes(), []).append(label)
        self.types = list(by_limits.values())
        boxes = arrays.indices("counts", (-1,), 0, general.k + 1)
        self.box_types = arrays.indices(
            "box_types", boxes.shape, ALL_TYPES, max(len(self.types), 1)
        )

    def node_bound(self, rules: Rules, leaf: Arrays) -> float:
        """The sum of the prices, less the most that the clusters can earn under the `rules`."""
        limits = self._with_knapsacks(leaf)
        most = limits.most
        prices = leaf.reals("prices", self.weights.shape, PRICE)
        shifts = leaf.reals("shifts", rules.signs.shape, PRICE)
        require((shifts * rules.signs >= 0).all(), "a shift has the wrong sign")
        covers = _covers(leaf, self.x, len(self.types))
        counts = [len(self.fixed), *map(len, covers)]
        multipliers = leaf.reals("multipliers", (sum(counts), most.shape[1]), MULTIPLIER)
        of_fixed, *of_cells = np.split(multipliers, np.cumsum(counts)[:-1])

        market = _Market(prices, limits.loads, self.slip)
        bound = prices.sum() - shifts @ rules.counts
        bound -= self.slip * (np.abs(prices).sum() + np.abs(shifts) @ (rules.counts + len(most)))
        knapsacks = slice(self.limits.most.shape[1], None)
        penalties = multipliers[:, knapsacks].max(axis=0) @ -most[0, knapsacks]
        bound -= (self.k - 1) * penalties * (1 + self.slip)
        for label, own in zip(self.fixed, of_fixed, strict=True):
            bound -= market.profits(self.own_costs[:, label], 0.0, most[label], own[None])[0]
        for number, labels in enumerate(self.types):
            cells = covers[number]
            is_counted = np.isin(self.box_types[rules.numbers], (number, ALL_TYPES))
            profits = self._cell_profits(
                market, labels[0], most[labels[0]], cells, of_cells[number]
            )
            level = (profits - _least_shifts(cells, rules.boxes, shifts * is_counted)).max()
            bound -= len(labels) * level
        return float(bound)

    def _with_knapsacks(self, leaf: Arrays) -> LinearLimits:
        """Return the limits, and then those that the leaf's knapsack cuts give the k clusters."""
        if "knapsacks" not in leaf:
            return self.limits
        rows = leaf.indices("knapsacks", (-1, len(self.rows)), 0, 2) * self.rows
        require(len(rows) <= MOST_KNAPSACKS, "it has too many knapsack cuts")
        surpluses = rows.sum(axis=1) - self.most_outliers
        require((surpluses > 0).all(), "all the rows of a knapsack cut may be left out")
        most = np.full((len(self.limits.most), len(rows)), np.inf)
        most[: self.k] = -surpluses
        return LinearLimits(
            np.hstack([self.limits.loads, -rows.T]), np.hstack([self.limits.most, most])
        )

    def _cell_profits(
        self, market: _Market, label: int, most: Array, cells: Array, multipliers: Array
    ) -> Array:
        profits = np.empty(len(cells))
        step = 1 + BLOCK // len(self.x)
        for block in (slice(low, low + step) for low in range(0, len(cells), step)):
            costs = self.own_costs[:, label] + self.weights * _least_squares(self.x, cells[block])
            sizes = self.weights.sum() * np.square(np.diff(cells[block], axis=1)).sum(axis=(1, 2))
            profits[block] = market.profits(costs, sizes, most, multipliers[block])
        return profits


def _least_shifts(cells: Array, boxes: Array, shifts: Array) -> Array:
    """For each cell, the least sum of the shifts of the boxes that hold any one place in it."""
    total = np.zeros(len(cells))
    for (low, high), shift in zip(boxes, shifts, strict=True):
        is_within = ((low <= cells[:, 0]) & (cells[:, 1] <= high)).all(axis=1)
        is_beside = ((cells[:, 1] <= low) | (high <= cells[:, 0])).any(axis=1)
        total += max(shift, 0) * is_within + min(shift, 0) * ~is_beside
    return total


def _covers(leaf: Arrays, x: Array, types: int) -> list[Array]:
    """For each type, cells that between them hold every mean."""
    box = leaf.reals("box", (2, x.shape[1]), CORNER)
    require(((box[0] < x) & (x < box[1])).all(), "its first cell leaves a point out")
    counts = leaf.indices("halvings", (types,), 0, MOST_HALVINGS)
    halved = leaf.indices("halved", (int(counts.sum()),), 0, 2 * MOST_HALVINGS)
    axes = leaf.indices("axes", halved.shape, 0, x.shape[1])
    cuts = leaf.reals("cuts", halved.shape, CORNER)
    spans = map(slice, np.cumsum(counts) - counts, np.cumsum(counts))
    return [_cells(box, halved[span], axes[span], cuts[span]) for span in spans]


def _least_squares(x: Array, cells: Array) -> Array:
    """By cell and point: terms that sum to at most the cost of a cluster whose mean is there."""
    terms = np.zeros((len(cells), len(x)))
    for axis, column in enumerate(x.T):
        terms += (column - cells[:, 0, axis, None]) * (column - cells[:, 1, axis, None])
    return terms


def _cells(box: Array, halved: Array, axes: Array, cuts: Array) -> Array:
    """The cells that are never halved. The i-th halving makes the cells 2 i + 1 and 2 i + 2."""
    count = len(halved)
    is_tree = (halved <= 2 * np.arange(count)).all() and len(np.unique(halved)) == count
    require(is_tree, "its cells do not cover every mean")
    cells = np.empty((2 * count + 1, *box.shape))
    cells[0] = box
    latest = np.maximum.accumulate(halved)
    done = 0
    while done < count:
        now = np.arange(done, np.searchsorted(latest, 2 * done, "right"))
        cells[2 * now + 1] = cells[2 * now + 2] = cells[halved[now]]
        cells[2 * now + 1, 1, axes[now]] = cells[2 * now + 2, 0, axes[now]] = cuts[now]
        done += len(now)
    return np.delete(cells, halved, axis=0)
