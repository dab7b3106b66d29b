"""The price bound, from a tree of cells. docs/certificates.md has the mathematics."""

import os
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from sossdp_ray.proof.ceilings import Leaves, highest_ceiling
from sossdp_ray.proof.errors import require
from sossdp_ray.proof.points import EPS, Array, Points, indices, reals

LEAF, DEFERRED = -1, -2
HUGE = 1e60  # limits squared coordinates and prices; levels and widths are also 1 / HUGE or more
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


class Priced:
    """The points that have weight, turned by the certificate's map, and their prices."""

    def __init__(self, points: Points, arrays: Mapping[str, Array]) -> None:
        (m, d), heavy = points.coordinates.shape, points.weights > 0
        offsets = points.coordinates[heavy] - reals("origin", arrays["origin"], (d,))
        basis = reals("basis", arrays["basis"], (d, d))
        self.x, self.w = offsets @ basis, points.weights[heavy]
        self.y = reals("prices", arrays["prices"], (m,))[heavy]
        require(((self.y >= 0) & (self.y <= HUGE)).all(), "a price is negative or out of range")
        self.stretch = np.abs(basis.T @ basis).sum(axis=1).max() * (1 + 2 * EPS * (d + 4) ** 2)
        sizes = np.square(np.abs(offsets) @ np.sqrt(np.square(basis).sum(axis=1)))
        is_in_range = 1e-300 < self.stretch < 1e300 and sizes.max() <= HUGE
        require(is_in_range, "its basis or origin is out of range")
        self.moved = (d + 4) * EPS * np.sqrt(self.w @ sizes)
        self.whole = Boxes(self.x.min(axis=0)[None], self.x.max(axis=0)[None], np.zeros(1, int))
        self.widest = WIDEST * (self.w @ self.y) / self.w.sum()

    def bound(self, k: int, ceiling: float) -> float:
        zeta = (sum(self.x.shape) + 16) * EPS
        total = (self.w @ self.y) * (1 - zeta) - k * (ceiling + self.w.sum() / HUGE)
        root = max(np.sqrt(max(total, 0.0)) - self.moved, 0.0)
        return float(root**2 / self.stretch * (1 - 8 * EPS))

    def cover(self, box: Boxes, arrays: Mapping[str, Array]) -> tuple[float, list[Boxes]]:
        """The highest ceiling among the leaves of a tree on one box, and the boxes it defers."""
        d = self.x.shape[1]
        axes = indices("axes", arrays["axes"], (-1,), DEFERRED, d)
        witnesses = reals("witnesses", arrays["witnesses"], (int((axes == LEAF).sum()), d + 2))
        probes, positive = witnesses[:, :d], witnesses[:, d:]
        is_in_range = ((positive >= 1 / HUGE) & (positive <= HUGE)).all()
        require(is_in_range and (np.square(probes) <= HUGE).all(), "a witness is out of range")
        boxes, deferred = _ends(box, axes)
        corners = np.maximum(boxes.high - probes, probes - boxes.low)
        reaches = np.square(corners).sum(axis=1, where=np.arange(d) < boxes.boxed[:, None])
        batches = [
            batch
            for q in np.unique(boxes.boxed).tolist()
            for batch in self._batches(
                Leaves(q, probes, reaches, positive[:, 0], positive[:, 1]).rows(boxes.boxed == q)
            )
        ]
        with ThreadPoolExecutor(min(THREADS, os.cpu_count() or 1)) as pool:
            return max(pool.map(self._ceiling, batches), default=0.0), deferred

    def _batches(self, leaves: Leaves) -> Iterator[Leaves]:
        sides = np.ptp(leaves.probes, axis=0)
        if len(leaves.probes) <= LEAVES_AT_ONCE and sides @ sides <= self.widest:
            yield leaves
        else:
            for half in np.array_split(np.argsort(leaves.probes[:, sides.argmax()]), 2):
                yield from self._batches(leaves.rows(half))

    def _ceiling(self, leaves: Leaves) -> float:
        with np.errstate(all="ignore"):
            return highest_ceiling(self.x, self.w, self.y, leaves)


def _ends(boxes: Boxes, axes: Array) -> tuple[Boxes, list[Boxes]]:
    """The leaves and the deferred cells of a tree."""
    require(len(axes) == 2 * (axes >= 0).sum() + 1, "its cells do not form a tree")
    require((axes == DEFERRED).sum() <= MOST_DEFERRED, "it defers too many cells")
    leaves, deferred = [], list[Boxes]()
    while count := len(boxes.boxed):
        own, axes = axes[:count], axes[count:]
        leaves.append(boxes.rows(own == LEAF))
        deferred += [boxes.rows(slice(at, at + 1)) for at in np.flatnonzero(own == DEFERRED)]
        boxes = _halves(boxes.rows(own >= 0), own[own >= 0])
    require(not len(axes), "it has cells outside its tree")
    columns = zip(*((each.low, each.high, each.boxed) for each in leaves), strict=True)
    return Boxes(*map(np.concatenate, columns)), deferred


def _halves(boxes: Boxes, axes: Array) -> Boxes:
    """The lower and then the upper half of each box."""
    at = np.arange(len(axes))
    low, high = boxes.low.repeat(2, axis=0), boxes.high.repeat(2, axis=0)
    high[2 * at, axes] = low[2 * at + 1, axes] = (boxes.low[at, axes] + boxes.high[at, axes]) / 2
    return Boxes(low, high, np.maximum(boxes.boxed, axes + 1).repeat(2))
