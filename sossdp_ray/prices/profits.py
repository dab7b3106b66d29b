"""What many centres earn at given prices, in float32. These are estimates, and prove nothing.

A centre c earns `sum_i w_i max(0, y_i - |x_i - c|^2)` at the prices y. Points lie in blocks of near
neighbours, so that a centre skips the blocks beyond its reach.
"""

import heapq
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sossdp_ray.model.instance import Floats, Indices, Singles
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ThreadPool

BLOCK = 256  # points
WIDEST = 4000  # a block's squared diagonal, in mean squared errors, that float32 serves well
SPARE_BLOCKS = 32
CENTRES_AT_ONCE = 32  # whose margins over one block fit in the fastest cache
EARN, COVER, CLIMB = range(3)
NO_SHARES = np.empty(0)


class Profits:
    """Takes and gives arrays in the order of `points`."""

    def __init__(self, points: Floats, weights: Floats, pool: ThreadPool) -> None:
        self.pool = pool
        members = _blocks(points)
        self._order = np.array([np.resize(each, BLOCK) for each in members])
        is_own = np.arange(BLOCK) < np.array([len(each) for each in members])[:, None]
        self._places = np.flatnonzero(is_own)[np.argsort(self._order[is_own])]
        blocks = points[self._order]
        low, high = blocks.min(axis=1), blocks.max(axis=1)
        self._boxes = (low + high) / 2, (high - low) / 2
        local = blocks - self._boxes[0][:, None]  # so that float32 serves far from the origin
        self._squares = np.square(local).sum(axis=2)
        self._local = np.ascontiguousarray(local.transpose(0, 2, 1), np.float32)
        self._weights = (weights[self._order] * is_own).astype(np.float32)

    def of(self, centres: Floats, prices: Floats) -> Floats:
        return self._sweep(centres, prices, EARN)[0][:, 0]

    def coverage(self, centres: Floats, prices: Floats, shares: Floats) -> Singles:
        """For each point, the sum of `shares` over the centres that earn from it."""
        return self._sweep(centres, prices, COVER, shares)[1].ravel()[self._places]

    def climbed(self, centres: Floats, prices: Floats) -> Floats:
        """Each centre at the mean of the points that it earns from, where it earns no less."""
        sums = self._sweep(centres, prices, CLIMB)[0]
        return centres + sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], 1)

    def _sweep(
        self, centres: Floats, prices: Floats, job: int, shares: Floats = NO_SHARES
    ) -> tuple[Floats, Singles]:
        by_block = prices[self._order]
        rests, covered = (by_block - self._squares).astype(np.float32), 0 * self._weights
        blocks: list[Any] = [self._local, self._weights, *self._boxes]
        blocks += [rests, by_block.max(axis=1), covered]
        centres, sums = np.array(centres, order="C"), {}

        def work(low: int, high: int) -> None:
            sums[low, high] = _sweep(job, centres, shares, *(each[low:high] for each in blocks))

        self.pool.over_rows(len(rests), work)
        return np.sum([sums[span] for span in sorted(sums)], axis=0), covered


def _blocks(points: Floats) -> list[Indices]:
    """Runs of near neighbours. The widest are halved, so that no outlier blurs a whole block."""

    def entry(members: Indices) -> tuple[float, int, Indices]:
        return -np.square(np.ptp(points[members], axis=0)).sum(), members[0], members

    order = KDTree(points, BLOCK // 8).indices
    heap = sorted(map(entry, np.split(order, range(BLOCK, len(order), BLOCK))))
    most = 2 * len(heap) + SPARE_BLOCKS
    while len(heap) < most and -heap[0][0] > WIDEST:
        members = heapq.heappop(heap)[2]
        along = points[members, np.ptp(points[members], axis=0).argmax()]
        is_low = along < (along.min() + along.max()) / 2
        for half in members[is_low], members[~is_low]:
            heapq.heappush(heap, entry(half))
    return [members for _, _, members in sorted(heap, key=lambda each: each[1])]


@kernel
def _sweep(
    job: int,
    centres: Floats,
    shares: Floats,
    local: Singles,
    weights: Singles,
    middles: Floats,
    halves: Floats,
    rests: Singles,
    highest: Floats,
    covered: Singles,
) -> Floats:
    """By centre: its profits or, to climb, its weight and moments. To cover, add to `covered`."""
    m, d = centres.shape
    sums, zero = np.zeros((m, d + 1)), np.float32(0)
    near, taken = np.empty(m, np.int64), np.empty(BLOCK, np.float32)
    doubled, squares = np.empty((m, d), np.float32), np.empty(m, np.float32)
    for block in range(len(local)):
        count, rest, weight, cover = 0, rests[block], weights[block], covered[block]
        for c in range(m):
            away = square = 0.0
            for j in range(d):
                offset = centres[c, j] - middles[block, j]
                away += max(abs(offset) - halves[block, j], 0.0) ** 2
                square += offset * offset
                doubled[count, j] = 2 * offset
            near[count], squares[count] = c, square
            count += away < highest[block]
        for first in range(0, count, CENTRES_AT_ONCE):
            products = np.dot(doubled[first : min(first + CENTRES_AT_ONCE, count)], local[block])
            for at in range(len(products)):
                c, least, product, total = near[first + at], squares[first + at], products[at], zero
                if job == COVER:
                    share = np.float32(shares[c])
                    for i in range(BLOCK):
                        cover[i] += share if rest[i] + product[i] > least else zero
                elif job == CLIMB:
                    for i in range(BLOCK):
                        taken[i] = weight[i] if rest[i] + product[i] > least else zero
                        total += taken[i]
                    sums[c, 0] += total
                    for j in range(d):
                        moment = zero
                        for i in range(BLOCK):
                            moment += taken[i] * local[block, j, i]
                        sums[c, j + 1] += moment + total * (middles[block, j] - centres[c, j])
                else:
                    for i in range(BLOCK):
                        total += weight[i] * max(rest[i] + product[i] - least, zero)
                    sums[c, 0] += total
    return sums
