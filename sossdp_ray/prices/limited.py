"""A cluster's profit under limits on its load. docs/certificates.md derives it.

For any multiplier m >= 0, it is at most the sum of (payment - m load)+ over the points, plus a
`charge`. Each centre and each cell takes its own best m. So that m need not be negative, the prices
are *tilted*: each is raised by `tilt` times its point's load, which the bound then takes off again.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.model.instance import Floats, Indices, Singles
from sossdp_ray.prices.neighbours import Blocks
from sossdp_ray.system.jit import kernel

TRIES = 30  # multipliers
MARGINS, RATIOS, WEIGHTS, WIDTHS = range(4)  # rows of a centre's own copy of its points


class LoadLimit(NamedTuple):
    """Loads are shares of the total."""

    ratios: Floats  # each point's load over its weight; empty if there is no limit
    low: float
    high: float
    tilt: float


class Reaches(NamedTuple):
    """Centre c may be paid by the points `members[starts[c]:starts[c + 1]]`."""

    limit: LoadLimit
    starts: Indices
    members: NDArray[np.uint32]
    squares: Singles  # their squared distances from it
    multipliers: Floats  # by centre; `smooth_profits` keeps them at their best


NO_LIMIT = LoadLimit(np.empty(0), 0.0, 0.0, 0.0)
NO_REACHES = Reaches(
    NO_LIMIT, np.empty(0, np.int64), np.empty(0, np.uint32), np.empty(0, np.float32), np.empty(0)
)


@kernel
def charge(limit: LoadLimit, multiplier: float) -> float:
    return multiplier * limit.low + max(multiplier - limit.tilt, 0.0) * (limit.high - limit.low)


@kernel
def least_profit(
    payments: Floats, loads: Floats, limit: LoadLimit, guess: float, most: float, level: float
) -> tuple[float, float, int]:
    """The sum and the multiplier, up to `most`, with about the least profit. Last, the tries.

    By Kelley's cutting planes. It ends early at `level`, or once that is plainly out of reach.
    """
    multiplier, step = min(guess, most), 0.02 * (1 + guess)
    best, best_paid, best_multiplier = 1e300, 0.0, 0.0
    left = right = (-1.0, 0.0, 0.0)  # a multiplier, its profit and its slope
    tries = 0
    while tries < TRIES:
        paid, held, tries = 0.0, 0.0, tries + 1
        for i in range(len(payments)):
            rest = payments[i] - multiplier * loads[i]
            paid += max(rest, 0.0)
            held += loads[i] if rest > 0 else 0.0
        profit = paid + charge(limit, multiplier)
        if profit < best:
            best, best_paid, best_multiplier = profit, paid, multiplier
        slope = (limit.high if multiplier >= limit.tilt else limit.low) - held
        if best <= level or (multiplier <= 0 if slope >= 0 else multiplier >= most):
            break
        left, right = (
            (left, (multiplier, profit, slope))
            if slope >= 0
            else ((multiplier, profit, slope), right)
        )
        if min(left[0], right[0]) < 0:
            multiplier, step = (
                min(max(multiplier - (step if slope >= 0 else -step), 0.0), most),
                4 * step,
            )
            continue
        along = (left[1] - right[1] + right[2] * (right[0] - left[0])) / (right[2] - left[2])
        multiplier = min(max(left[0] + along, left[0]), right[0])
        floor = left[1] + left[2] * along
        if best - floor <= 1e-6 * best + (0.1 * (floor - level) if 0 < level < floor else 0.0):
            break
    return best_paid, best_multiplier, tries


@kernel
def survey(
    blocks: Blocks, limit: LoadLimit, prices: Floats, centres: Floats
) -> tuple[Floats, Floats, Floats, Floats, int]:
    """By centre: its profit, the weight that pays, that weight's mean, and its multiplier.

    Last, the entries that were read.
    """
    (m, d), n, entries = centres.shape, len(prices), 0
    profits, paying, means, multipliers = np.empty(m), np.zeros(m), centres.copy(), np.empty(m)
    columns, squares = np.ascontiguousarray(blocks.points.T), np.empty(n)
    members, payments, loads = np.empty(n + 1, np.int64), np.empty(n), np.empty(n)
    for c in range(m):
        _measure(columns, centres[c], squares)
        size = 0
        for i in range(n):
            members[size] = i
            size += squares[i] < prices[i]
        for at in range(size):
            i = members[at]
            payments[at] = blocks.weights[i] * (prices[i] - squares[i])
            loads[at] = blocks.weights[i] * limit.ratios[i]
        paid, best, tries = least_profit(
            payments[:size], loads[:size], limit, limit.tilt, 1e12, -1.0
        )
        profits[c], multipliers[c], moment = paid + charge(limit, best), best, np.zeros(d)
        for at in range(size):
            if payments[at] > best * loads[at]:
                paying[c] += blocks.weights[members[at]]
                for j in range(d):
                    moment[j] += blocks.weights[members[at]] * blocks.points[members[at], j]
        for j in range(d if paying[c] else 0):
            means[c, j] = moment[j] / paying[c]
        entries += n * (d + 2) + size * (tries + 10)
    return profits, paying, means, multipliers, entries


@kernel
def reaches_of(
    points: Floats, limit: LoadLimit, reaches: Floats, centres: Floats, multipliers: Floats
) -> Reaches:
    """The points within their squared reach of each centre, once it has charged for their loads."""
    n, columns, squares = len(points), np.ascontiguousarray(points.T), np.empty(len(points))
    starts = np.zeros(len(centres) + 1, np.int64)
    members, kept = np.empty(2 * n, np.uint32), np.empty(2 * n, np.float32)
    for c in range(len(centres)):
        _measure(columns, centres[c], squares)
        end = starts[c]
        if end + n >= len(members):
            members, kept = np.concatenate((members, members)), np.concatenate((kept, kept))
        for i in range(n):
            members[end], kept[end] = i, squares[i]
            end += squares[i] + 0.9 * multipliers[c] * limit.ratios[i] < reaches[i]
        starts[c + 1] = end
    return Reaches(limit, starts, members[: starts[-1]], kept[: starts[-1]], multipliers)


@kernel
def smooth_profits(
    near: Reaches,
    weights: Floats,
    widths: Floats,
    prices: Floats,
    tolerance: float,
    profits: Floats,
) -> None:
    """With each point's hinge smoothed. Newton's method finds the multipliers, within brackets.

    In float32 the charges' rounding would end a cold ascent long before its top.
    """
    limit, own = near.limit, np.empty((4, len(prices)))
    for c in range(len(profits)):
        first, size = near.starts[c], near.starts[c + 1] - near.starts[c]
        for at in range(size):
            i = near.members[first + at]
            own[MARGINS, at] = prices[i] - near.squares[first + at]
            own[RATIOS, at], own[WEIGHTS, at] = limit.ratios[i], weights[i]
            own[WIDTHS, at] = widths[i]
        multiplier, low, high = near.multipliers[c], -1.0, 1e30
        for _ in range(TRIES):
            paid, held, curvature = _smooth_sums(own, size, multiplier)
            least = limit.high if multiplier > limit.tilt else limit.low
            most = limit.high if multiplier >= limit.tilt else limit.low
            excess = held - min(max(held, least if multiplier else 0.0), most)
            low, high = (multiplier, high) if excess > 0 else (low, multiplier)
            step = excess / max(curvature, 3 * abs(excess) / (1 + multiplier), 1e-30)
            moved = max(multiplier + step, 0.0)
            if (multiplier - limit.tilt) * (moved - limit.tilt) < 0:
                moved = limit.tilt
            profits[c] = paid + charge(limit, multiplier)
            # With no curvature the step is long however small the excess, so it is then not taken.
            if excess * step <= tolerance or abs(excess) * (high - low) <= tolerance:
                break
            multiplier = moved if low < moved < high else (max(low, 0.0) + high) / 2
        near.multipliers[c] = multiplier


@kernel
def coverage(
    near: Reaches, widths: Floats, prices: Floats, masses: Floats, covered: Floats
) -> None:
    """For each point, the mass that it pays."""
    covered[: len(prices)].fill(0)
    for c in range(len(masses)):
        for at in range(near.starts[c], near.starts[c + 1] if masses[c] > 1e-7 else 0):
            i = near.members[at]
            margin = prices[i] - near.squares[at] - near.multipliers[c] * near.limit.ratios[i]
            covered[i] += masses[c] * min(max(0.5 + margin / (2 * widths[i]), 0.0), 1.0)


@kernel
def add_marginal_centres(
    near: Reaches,
    widths: Floats,
    prices: Floats,
    centres: Floats,
    masses: Floats,
    moments: Floats,
    totals: Floats,
) -> None:
    """For each point, sum the centres that set its price: mostly those that break even."""
    for c in range(len(masses)):
        for at in range(near.starts[c], near.starts[c + 1]):
            i = near.members[at]
            margin = prices[i] - near.squares[at] - near.multipliers[c] * near.limit.ratios[i]
            share = 1.0 if abs(margin) < 2 * widths[i] else widths[i] if margin > 0 else 1e-9
            totals[i] += share * (masses[c] + 1e-12)
            for j in range(centres.shape[1]):
                moments[i, j] += share * (masses[c] + 1e-12) * centres[c, j]


@kernel
def _smooth_sums(own: Floats, size: int, multiplier: float) -> tuple[float, float, float]:
    """What is paid under this `multiplier`, the load that pays, and how fast that falls."""
    paid = held = curvature = 0.0
    for at in range(size):
        ratio, weight, width = own[RATIOS, at], own[WEIGHTS, at], own[WIDTHS, at]
        margin, inverse = own[MARGINS, at] - multiplier * ratio, 0.5 / width
        slope = min(max(0.5 + margin * inverse, 0.0), 1.0)
        paid += weight * slope * (margin + (1.0 - slope) * width)
        held += weight * ratio * slope
        curvature += weight * ratio * ratio * inverse if abs(margin) < width else 0.0
    return paid, held, curvature


@kernel
def _measure(columns: Floats, centre: Floats, squares: Floats) -> None:
    squares.fill(0)
    for j in range(len(columns)):
        column, place = columns[j], centre[j]
        for i in range(len(squares)):
            squares[i] += (column[i] - place) ** 2
