"""The price bound, from a tree of cells. docs/certificates.md has the mathematics."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.proof.errors import require
from sossdp_ray.proof.points import EPS, Array, Points, indices, reals

LEAF, DEFERRED = -1, -2
HUGE = 1e60  # limits squared coordinates and prices; levels and widths are also 1 / HUGE or more
LEAVES_AT_ONCE = 32
ENTRIES_AT_ONCE = 1 << 14  # leaves x points, so that the temporaries stay in the cache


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
        self.eta, self.zeta = (d + 16) * EPS, (m + d + 16) * EPS
        self.whole = Boxes(self.x.min(axis=0)[None], self.x.max(axis=0)[None], np.zeros(1, int))

    def bound(self, k: int, ceiling: float) -> float:
        total = (self.w @ self.y) * (1 - self.zeta) - k * (ceiling + self.w.sum() / HUGE)
        return float(max(np.sqrt(max(total, 0.0)) - self.moved, 0.0) ** 2 / self.stretch)

    def cover(self, boxes: Boxes, arrays: Mapping[str, Array]) -> tuple[float, list[Boxes]]:
        """The highest ceiling among the leaves of a tree on one box, and the boxes it defers."""
        d = self.x.shape[1]
        axes = indices("axes", arrays["axes"], (-1,), DEFERRED, d)
        witnesses = reals("witnesses", arrays["witnesses"], (int((axes == LEAF).sum()), d + 2))
        probes, positive = witnesses[:, :d], witnesses[:, d:]
        is_in_range = ((positive >= 1 / HUGE) & (positive <= HUGE)).all()
        require(is_in_range and (np.square(probes) <= HUGE).all(), "a witness is out of range")
        ceiling, deferred = 0.0, list[Boxes]()
        while count := len(boxes.boxed):
            require(count <= len(axes), "its cells do not cover every centre")
            own, axes = axes[:count], axes[count:]
            leaves = boxes.rows(own == LEAF)
            theirs, witnesses = np.split(witnesses, [len(leaves.boxed)])
            for boxed in np.unique(leaves.boxed):
                alike = np.flatnonzero(leaves.boxed == boxed)
                for some in np.split(alike, range(LEAVES_AT_ONCE, len(alike), LEAVES_AT_ONCE)):
                    ceiling = max(ceiling, self._ceiling(leaves.rows(some), theirs[some], boxed))
            deferred += [boxes.rows(slice(at, at + 1)) for at in np.flatnonzero(own == DEFERRED)]
            boxes = _halves(boxes.rows(own >= 0), own[own >= 0])
        require(not len(axes), "it has cells outside its tree")
        return ceiling, deferred

    def _ceiling(self, boxes: Boxes, witnesses: Array, q: int) -> float:
        """The most that the best cluster earns, if its mean is in one of these boxes."""
        probes, kappa, beta0 = witnesses[:, :-2], witnesses[:, -2:-1], witnesses[:, -1:]
        corners = np.maximum(boxes.high - probes, probes - boxes.low)[:, :q]
        reach = np.square(corners).sum(axis=1, keepdims=True) * (1 + self.eta)
        middle = probes[:, :q].mean(axis=0, keepdims=True)
        spread = (cdist(probes[:, :q], middle) + np.sqrt(reach)).max()
        away = cdist(middle, self.x[:, :q])[0] * (1 - 2 * self.eta)
        near = np.flatnonzero(away <= np.sqrt(self.y) + spread)
        base = probes[0, q:]  # the free coordinates are summed from here
        steps = probes[:, q:] - base
        plain, above, smooth, bend, free = np.zeros((5, len(probes)))
        moments, size = np.zeros((len(probes), 1 + len(base))), ENTRIES_AT_ONCE // len(probes)
        for some in np.split(near, range(size, len(near), size)):
            x, w, y = self.x[some], self.w[some], self.y[some]
            inner = cdist(probes[:, :q], x[:, :q], "sqeuclidean") * (1 - 2 * self.eta)
            outer = cdist(probes[:, q:], x[:, q:], "sqeuclidean")
            is_in_reach = inner <= np.square(np.sqrt(y) + np.sqrt(reach))
            most = (y * (1 + self.eta) + reach) - inner
            margin = most - outer * (1 - 2 * self.eta)
            beta = np.maximum(np.abs(margin), beta0)
            lifted, inverse = margin + beta, is_in_reach / beta
            theta = lifted * inverse  # twice that of the docs
            plain += np.maximum(most, 0) @ w
            above += np.maximum(most - kappa, 0) @ w
            smooth += (theta * lifted) @ w / 4
            bend += (inverse * outer) @ w
            rest = x[:, q:] - base
            sums = theta @ (w[:, None] * np.column_stack([np.ones(len(w)), rest, _norms(rest)])) / 2
            moments, free = moments + sums[:, :-1], free + sums[:, -1]
        pull = _norms(moments[:, 1:] - moments[:, :1] * steps)
        pull += 2 * self.zeta * (free + moments[:, 0] * _norms(steps))
        light = above + kappa[:, 0] * bend
        bent = (smooth + light) / 2 + np.hypot((smooth - light) / 2, np.sqrt(kappa[:, 0]) * pull)
        ceiling = float(np.minimum(plain, bent).max()) * (1 + 4 * self.zeta)
        require(np.isfinite(ceiling), "a cell's ceiling overflows")
        return ceiling


def _norms(rows: Array) -> Array:
    return np.sqrt(np.square(rows).sum(axis=1))


def _halves(boxes: Boxes, axes: Array) -> Boxes:
    """The lower and then the upper half of each box."""
    at = np.arange(len(axes))
    low, high = boxes.low.repeat(2, axis=0), boxes.high.repeat(2, axis=0)
    high[2 * at, axes] = low[2 * at + 1, axes] = (boxes.low[at, axes] + boxes.high[at, axes]) / 2
    return Boxes(low, high, np.maximum(boxes.boxed, axes + 1).repeat(2))
