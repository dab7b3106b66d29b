"""The price bound for clusters of several types. docs/certificates.md has the mathematics."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.frame import Mapped
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range

CORNER = Range.within(1e30)
PRICE = Range.within(1e100)
MULTIPLIER = Range(0, 1e100)
MOST_COLUMNS = 2048
MOST_HALVINGS = 1 << 23  # for one type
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
    """The sum of the prices, less the most that each cluster can earn."""
    general = points.general
    n, d = points.coordinates.shape
    require(general and d <= MOST_COLUMNS, "it has types for a problem that they are not for")
    assert general is not None
    limits = general.linear_limits()
    types: dict[bytes, list[int]] = {}
    for label in general.free:
        types.setdefault((limits.most[label] + 0.0).tobytes(), []).append(label)
    fixed = [label for label in range(general.label_count) if label not in general.free]
    with arrays.leaf(0, LEAF_BYTES) as leaf:
        mapped = Mapped.of(points, leaf)
        prices = leaf.reals("prices", (n,), PRICE)
        box = leaf.reals("box", (2, mapped.x.shape[1]), CORNER)
        counts = leaf.indices("halvings", (len(types),), 0, MOST_HALVINGS)
        halved = leaf.indices("halved", (int(counts.sum()),), 0, 2 * MOST_HALVINGS)
        axes = leaf.indices("axes", halved.shape, 0, box.shape[1])
        rows = len(fixed) + len(halved) + len(types)
        multipliers = leaf.reals("multipliers", (rows, limits.most.shape[1]), MULTIPLIER)
    require(((box[0] < mapped.x) & (mapped.x < box[1])).all(), "its first cell leaves a point out")

    slip = 4 * EPS * (n + d + limits.most.shape[1] + 16)
    own_costs = general.own_costs(points.coordinates, points.weights) * mapped.stretch * (1 - slip)
    market = _Market(prices, limits.loads, slip)
    bound = prices.sum() - slip * np.abs(prices).sum()
    for at, label in enumerate(fixed):
        bound -= market.profits(own_costs[:, label], 0.0, limits.most[label], multipliers[[at]])[0]
    x = np.zeros((n, box.shape[1]))
    x[points.weights > 0] = mapped.x
    first = 0
    for at, labels in enumerate(types.values()):
        span = slice(first, first + counts[at])
        first += counts[at]
        cells = _cells(box, halved[span], axes[span])
        own = multipliers[len(fixed) + at + span.start :][: len(cells)]
        level = -np.inf
        for block in np.array_split(
            np.arange(len(cells)), min(1 + len(cells) * n // BLOCK, len(cells))
        ):
            costs = own_costs[:, labels[0]] + points.weights * _least_squares(x, cells[block])
            sizes = points.weights.sum() * np.square(np.diff(cells[block], axis=1)).sum(axis=(1, 2))
            level = max(
                level, market.profits(costs, sizes, limits.most[labels[0]], own[block]).max()
            )
        bound -= len(labels) * level
    return mapped.bound(bound, general.label_count)


def _least_squares(x: Array, cells: Array) -> Array:
    """By cell and point: terms that sum to at most the cost of a cluster whose mean is there."""
    terms = np.zeros((len(cells), len(x)))
    for axis, column in enumerate(x.T):
        terms += (column - cells[:, 0, axis, None]) * (column - cells[:, 1, axis, None])
    return terms


def _cells(box: Array, halved: Array, axes: Array) -> Array:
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
        middles = cells[halved[now], :, axes[now]].sum(axis=1) / 2
        cells[2 * now + 1, 1, axes[now]] = cells[2 * now + 2, 0, axes[now]] = middles
        done += len(now)
    return np.delete(cells, halved, axis=0)
