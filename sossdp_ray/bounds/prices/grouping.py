"""Cut points into groups of near neighbours, as a k-d tree does."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel


@dataclass(frozen=True)
class Groups:
    """Group g holds the points `order[starts[g]:starts[g + 1]]`. Near groups follow each other."""

    order: Indices
    starts: Indices

    @classmethod
    def by_size(cls, points: Floats, most: int, widest: float = np.inf) -> "Groups":
        """Groups of up to `most` points, none with a scatter above `widest`."""
        return cls(
            *_split(
                points.copy(), np.ones(len(points)), most, min(widest, 1e300), 1e300, 0, len(points)
            )
        )

    @classmethod
    def by_scatter(
        cls, points: Floats, weights: Floats, scatter: float, least: int, most: int
    ) -> "Groups":
        """Groups with this much `scatter` inside them in all, but from `least` to `most` groups."""
        return cls(*_split(points.copy(), weights.copy(), len(points), 1e300, scatter, least, most))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def labels(self) -> Indices:
        labels = np.empty(len(self.order), np.int64)
        labels[self.order] = np.arange(len(self)).repeat(np.diff(self.starts))
        return labels


@kernel
def _split(
    points: Floats, weights: Floats, size: int, widest: float, scatter: float, least: int, most: int
) -> tuple[Indices, Indices]:
    """Sweep after sweep, halve the groups that are too large or hold the most scatter."""
    n, d = points.shape
    order = np.arange(n)
    count = 1
    room = min(n, most) + 1
    lows = np.zeros(room, np.int64)
    highs = np.full(room, n)
    axes = np.zeros(room, np.int64)
    scatters = np.zeros(room)
    cuts = np.zeros(room)
    sums = np.empty((2, d))
    scatters[0], axes[0], cuts[0] = _spread(points, weights, 0, n, sums)
    while True:
        before = count
        worst = scatters[:count].max()
        is_coarse = worst > 0 and (count < least or scatters[:count].sum() > scatter)
        for g in range(before):
            low = lows[g]
            high = highs[g]
            is_large = high - low > size or scatters[g] > widest
            if count < most and (is_large or (is_coarse and 2 * scatters[g] > worst)):
                middle = _halve(points, weights, order, low, high, axes[g], cuts[g])
                highs[g] = middle
                lows[count] = middle
                highs[count] = high
                for h in (g, count):
                    scatters[h], axes[h], cuts[h] = _spread(
                        points, weights, lows[h], highs[h], sums
                    )
                count += 1
        if count == before:
            is_start = np.zeros(n + 1, np.bool_)
            for g in range(count):
                is_start[lows[g]] = is_start[highs[g]] = True
            return order, np.flatnonzero(is_start)


@kernel
def _spread(
    points: Floats, weights: Floats, low: int, high: int, sums: Floats
) -> tuple[float, int, float]:
    """A group's scatter, its widest axis, and its mean on that axis. `sums` is scratch."""
    sums.fill(0)
    total = 0.0
    for i in range(low, high):
        total += weights[i]
        for j in range(points.shape[1]):
            offset = points[i, j] - points[low, j]
            sums[0, j] += weights[i] * offset
            sums[1, j] += weights[i] * offset * offset
    scatter = 0.0
    axis = 0
    for j in range(points.shape[1]):
        sums[1, j] = max(sums[1, j] - sums[0, j] * (sums[0, j] / total), 0.0)
        scatter += sums[1, j]
        axis = j if sums[1, j] > sums[1, axis] else axis
    return scatter, axis, points[low, axis] + sums[0, axis] / total


@kernel
def _halve(
    points: Floats, weights: Floats, order: Indices, low: int, high: int, axis: int, cut: float
) -> int:
    """Put the points below `cut` first, and return where the others begin."""
    left = low
    right = high - 1
    while True:
        while left <= right and points[left, axis] < cut:
            left += 1
        while left <= right and points[right, axis] >= cut:
            right -= 1
        if left > right:
            return left if low < left < high else (low + high) // 2
        order[left], order[right] = order[right], order[left]
        weights[left], weights[right] = weights[right], weights[left]
        for j in range(points.shape[1]):
            points[left, j], points[right, j] = points[right, j], points[left, j]
