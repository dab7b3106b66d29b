"""The price bound, from a tree of cells. docs/certificates.md has the mathematics."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.frame import MAPPED, Mapped
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range, trapping
from sossdp_ray.certificate.retired.profit_bounds import Leaves, highest_profit_bound

LEAF = -1
DEFERRED = -2
PRICE = Range(0, 1e60)
WITNESS = Range(1e-60, 1e60)  # levels and widths
CELL_BYTES = 1 << 28  # the most for an array of a tree of cells
MOST_DEFERRED = 1 << 16
LEAVES_AT_ONCE = 192
WIDEST = 1e5  # mean prices, squared between probes taken at once; the rounding margin grows with it
THREADS = 4  # more would only wait for the interpreter


@dataclass(frozen=True)
class Boxes:
    low: Array
    high: Array
    boxed: Array  # the axes from this one on are free

    def rows(self, chosen: Array | slice) -> "Boxes":
        return Boxes(self.low[chosen], self.high[chosen], self.boxed[chosen])


def version_2_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The prices' sum, less k times the most that any cell lets a cluster gain."""
    arrays = arrays.up_to(CELL_BYTES)
    axes = arrays.indices("axes", (-1,), DEFERRED, points.coordinates.shape[1])
    count = int((axes == DEFERRED).sum())
    witnessed = np.unique(arrays.indices("witnessed", (-1,), 0, count))
    if len(witnessed) < count:
        return 0.0
    mapped = Mapped.of(points, arrays)
    priced = _Priced(mapped, arrays.reals("prices", (len(points),), PRICE)[points.weights > 0])
    whole = Boxes(mapped.x.min(axis=0)[None], mapped.x.max(axis=0)[None], np.zeros(1, int))
    profit_bound, deferred = priced.cover(whole, arrays)
    for number, box in enumerate(deferred):
        with arrays.leaf(number, CELL_BYTES) as leaf:
            own, left = priced.cover(box, leaf)
            require(not left, "it defers a cell again")
        profit_bound = max(profit_bound, own)
    zeta = (sum(mapped.x.shape) + 16) * EPS
    return mapped.bound((mapped.w @ priced.y) * (1 - zeta) - k * profit_bound, k)


class _Priced:
    """The mapped points x, with their weights w and prices y."""

    def __init__(self, mapped: Mapped, prices: Array) -> None:
        self.x = mapped.x
        self.w = mapped.w
        self.y = prices
        self.widest = WIDEST * (self.w @ self.y) / self.w.sum()

    def cover(self, box: Boxes, arrays: Arrays) -> tuple[float, list[Boxes]]:
        """Return the highest profit bound among a box's leaves, and the boxes that it defers."""
        d = self.x.shape[1]
        axes = arrays.indices("axes", (-1,), DEFERRED, d)
        boxes, deferred = _ends(box, axes)
        witnesses = arrays.reals("witnesses", (len(boxes.boxed), d + 2), Range.within(WITNESS.high))
        probes = witnesses[:, :d]
        levels = witnesses[:, d]
        widths = witnesses[:, d + 1]
        MAPPED.check("a probe", probes)
        WITNESS.check("a level or width", witnesses[:, d:])
        corners = np.maximum(boxes.high - probes, probes - boxes.low)
        reaches = np.square(corners).sum(axis=1, where=np.arange(d) < boxes.boxed[:, None])
        batches = list[Leaves]()
        for q in np.unique(boxes.boxed).tolist():
            batches += self._batches(
                Leaves(q, probes, reaches, levels, widths).rows(boxes.boxed == q)
            )
        with ThreadPoolExecutor(min(THREADS, os.cpu_count() or 1)) as pool:
            return max(pool.map(self._profit_bound, batches), default=0.0), deferred

    def _batches(self, leaves: Leaves) -> Iterator[Leaves]:
        sides = np.ptp(leaves.probes, axis=0)
        if len(leaves.probes) <= LEAVES_AT_ONCE and sides @ sides <= self.widest:
            yield leaves
        else:
            for half in np.array_split(np.argsort(leaves.probes[:, sides.argmax()]), 2):
                yield from self._batches(leaves.rows(half))

    def _profit_bound(self, leaves: Leaves) -> float:
        with trapping():
            return highest_profit_bound(self.x, self.w, self.y, leaves)


def _ends(boxes: Boxes, axes: Array) -> tuple[Boxes, list[Boxes]]:
    """The leaves and the deferred cells of a tree."""
    require(len(axes) == 2 * (axes >= 0).sum() + 1, "its cells do not form a tree")
    require((axes == DEFERRED).sum() <= MOST_DEFERRED, "it defers too many cells")
    leaves = []
    deferred = list[Boxes]()
    while count := len(boxes.boxed):
        own = axes[:count]
        axes = axes[count:]
        leaves.append(boxes.rows(own == LEAF))
        deferred += [boxes.rows(slice(at, at + 1)) for at in np.flatnonzero(own == DEFERRED)]
        boxes = _halves(boxes.rows(own >= 0), own[own >= 0])
    require(not len(axes), "it has cells outside its tree")
    columns = zip(*((each.low, each.high, each.boxed) for each in leaves), strict=True)
    return Boxes(*map(np.concatenate, columns)), deferred


def _halves(boxes: Boxes, axes: Array) -> Boxes:
    """The lower and then the upper half of each box."""
    at = np.arange(len(axes))
    low = boxes.low.repeat(2, axis=0)
    high = boxes.high.repeat(2, axis=0)
    high[2 * at, axes] = low[2 * at + 1, axes] = (boxes.low[at, axes] + boxes.high[at, axes]) / 2
    return Boxes(low, high, np.maximum(boxes.boxed, axes + 1).repeat(2))
