"""Which centres are near which points, and what the centres earn. These are float32 estimates.

A centre c has the profit `sum_i w_i max(0, y_i - |x_i - c|^2)` at the prices y. The points lie in
small blocks of near neighbours, and each block lists the centres that it may pay.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.system.jit import kernel

BLOCKS_AT_ONCE = 24  # which share one pass over all the centres
LANES = 8  # a list is padded to a multiple of this, for the processor's vector instructions
FAR = 1e18  # the squared distance of the padding


class Blocks(NamedTuple):
    """Block b holds the points `starts[b]:starts[b + 1]`."""

    points: Floats  # n x d
    weights: Floats
    starts: Indices


class Sure(NamedTuple):
    """All the points of block b pay `centres[starts[b]:starts[b + 1]]`, so their sums serve."""

    starts: Indices
    centres: Indices
    costs: Floats  # by centre: the weighted squared distances of all that surely pay it


class Lists(NamedTuple):
    """Some points of block b may pay `centres[starts[b]:starts[b + 1]]`."""

    starts: Indices
    centres: Indices
    squares: Singles  # point by point, the squared distances from the centres of its block
    sure: Sure


class ProfitSurvey(NamedTuple):
    """By centre."""

    profits: Floats
    paying: Floats  # the weight that pays it
    means: Floats  # of that weight
    entries: int  # that were read, in all


_NONE = np.empty(0, np.int64)
NO_LISTS = Lists(_NONE, _NONE, np.empty(0, np.float32), Sure(_NONE, _NONE, np.empty(0)))


@kernel
def near_centres(blocks: Blocks, reaches: Floats, centres: Floats) -> tuple[Indices, Indices]:
    """The `starts` and `centres` of lists with every centre within a point's squared reach."""
    count = len(blocks.starts) - 1
    (m, d) = centres.shape
    starts = np.zeros(count + 1, np.int64)
    listed = np.empty(4 * m + 64, np.int64)
    columns = np.ascontiguousarray(centres.T)
    kept = np.empty((d, m))
    away = np.empty(m)
    shared = np.empty(m + 1, np.int64)
    for first in range(0, count, BLOCKS_AT_ONCE):
        last = min(first + BLOCKS_AT_ONCE, count)
        _beyond(blocks.points, reaches, blocks.starts[first], blocks.starts[last], columns, away)
        size = 0
        for c in range(m):
            shared[size] = c
            size += away[c] < 0
        for j in range(d):
            for at in range(size):
                kept[j, at] = columns[j, shared[at]]
        for b in range(first, last):
            _beyond(
                blocks.points, reaches, blocks.starts[b], blocks.starts[b + 1], kept, away[:size]
            )
            end = starts[b]
            if end + size >= len(listed):
                listed = np.concatenate((listed, listed))
            for at in range(size):
                listed[end] = shared[at]
                end += away[at] < 0
            starts[b + 1] = end
    return starts, listed[: starts[count]]


@kernel
def measured(
    blocks: Blocks,
    floors: Floats,
    reaches: Floats,
    centres: Floats,
    starts: Indices,
    listed: Indices,
) -> Lists:
    """What `near_centres` found, for prices that stay between their `floors` and `reaches`."""
    entries = 0
    most_points = 0
    for b in range(len(starts) - 1):
        size = blocks.starts[b + 1] - blocks.starts[b]
        entries += size * (starts[b + 1] - starts[b] + LANES)
        most_points = max(most_points, size)
    squares = np.empty(entries, np.float32)
    m = len(centres)
    new_starts = np.zeros_like(starts)
    new = np.zeros(len(listed) + LANES * len(starts), np.int64)
    sure = Sure(np.zeros_like(starts), np.empty(len(listed), np.int64), np.zeros(m))
    local = np.empty((centres.shape[1], m), np.float32)
    rows = np.empty((most_points, m), np.float32)
    least = np.empty(m, np.float32)
    most = np.empty(m, np.float32)
    costs = np.empty(m, np.float32)
    chosen = np.empty(m + 1, np.int64)
    at = 0
    for b in range(len(starts) - 1):
        low = blocks.starts[b]
        high = blocks.starts[b + 1]
        own = listed[starts[b] : starts[b + 1]]
        _localise(centres, own, blocks.points[low], local)
        for c in range(len(own)):
            least[c] = 0
            most[c] = -FAR
            costs[c] = 0
        for i in range(low, high):
            row = rows[i - low]
            weight = np.float32(blocks.weights[i])
            floor = np.float32(floors[i])
            reach = np.float32(reaches[i])
            _squares(blocks.points, i, low, local, row[: len(own)])
            for c in range(len(own)):
                least[c] = min(least[c], row[c] - reach)
                most[c] = max(most[c], row[c] - floor)
                costs[c] += weight * row[c]
        size = 0
        end = sure.starts[b]
        for c in range(len(own)):
            if most[c] < 0:
                sure.centres[end] = own[c]
                end = end + 1
                sure.costs[own[c]] += costs[c]
            elif least[c] < 0:
                chosen[size] = c
                size = size + 1
        width = -(-size // LANES) * LANES
        for c in range(size):
            new[new_starts[b] + c] = own[chosen[c]]
        new_starts[b + 1] = new_starts[b] + width
        sure.starts[b + 1] = end
        for i in range(high - low):
            row = rows[i]
            out = squares[at : at + width]
            for c in range(size):
                out[c] = row[np.uint64(chosen[c])]
            for c in range(size, width):
                out[c] = FAR
            at += width
    sure = Sure(sure.starts, sure.centres[: sure.starts[-1]], sure.costs)
    return Lists(new_starts, new[: new_starts[-1]], squares[:at], sure)


@kernel
def survey(
    blocks: Blocks, prices: Floats, centres: Floats, starts: Indices, listed: Indices
) -> ProfitSurvey:
    (m, d) = centres.shape
    zero = np.float32(0)
    entries = 0
    profits = np.zeros(m)
    paying = np.zeros(m)
    moments = np.zeros((m, d))
    local = np.empty((d, m), np.float32)
    sums = np.empty((d + 2, m), np.float32)
    scratch = np.empty(m, np.float32)
    for b in range(len(starts) - 1):
        low = blocks.starts[b]
        high = blocks.starts[b + 1]
        own = listed[starts[b] : starts[b + 1]]
        size = len(own)
        _localise(centres, own, blocks.points[low], local)
        for j in range(d + 2):
            sums[j, :size].fill(0)
        row = scratch[:size]
        earned = sums[d]
        held = sums[d + 1]
        for i in range(low, high):
            _squares(blocks.points, i, low, local, row)
            price = np.float32(prices[i])
            weight = np.float32(blocks.weights[i])
            for c in range(size):
                margin = price - row[c]
                row[c] = weight if margin > zero else zero
                earned[c] += row[c] * margin
                held[c] += row[c]
            for j in range(d):
                offset = np.float32(blocks.points[i, j] - blocks.points[low, j])
                for c in range(size):
                    sums[j, c] += row[c] * offset
        for at in range(size):
            if held[at] > 0:
                c = own[at]
                profits[c] += earned[at]
                paying[c] += held[at]
                for j in range(d):
                    moments[c, j] += sums[j, at] - held[at] * local[j, at]
        entries += size * (high - low)
    for c in range(m):
        for j in range(d):
            moments[c, j] = centres[c, j] + (moments[c, j] / paying[c] if paying[c] else 0.0)
    return ProfitSurvey(profits, paying, moments, entries)


@kernel
def _beyond(
    points: Floats, reaches: Floats, low: int, high: int, columns: Floats, away: Floats
) -> None:
    """Each centre's squared distance from the box of some points, less their greatest reach."""
    away.fill(-reaches[low:high].max())
    for j in range(points.shape[1]):
        least = most = points[low, j]
        for i in range(low, high):
            least = min(least, points[i, j])
            most = max(most, points[i, j])
        for c in range(len(away)):
            away[c] += max(least - columns[j, c], columns[j, c] - most, 0.0) ** 2


@kernel
def _localise(centres: Floats, chosen: Indices, origin: Floats, local: Singles) -> None:
    """Measured from a point of the block, float32 serves however far out that lies."""
    for at in range(len(chosen)):
        for j in range(len(origin)):
            local[j, at] = centres[chosen[at], j] - origin[j]


@kernel
def _squares(points: Floats, i: int, origin: int, local: Singles, row: Singles) -> None:
    row.fill(0)
    for j in range(points.shape[1]):
        offset = np.float32(points[i, j] - points[origin, j])
        for c in range(len(row)):
            row[c] += (local[j, c] - offset) * (local[j, c] - offset)
