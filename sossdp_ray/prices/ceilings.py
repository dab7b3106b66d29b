"""The *ceiling* of a cell: an upper bound on the profit of a cluster whose mean is in it.

A cell is a box in the first few axes, and free in the rest. docs/certificates.md derives the
ceilings. They are worked out on a *sheet*: the points near an enclosing cell, measured from its
middle, in float32 or float64. Its rows are the d coordinates, the weights, the prices, and then the
*secants* of that cell and of those below it. A point's secant is the sum of (x - low)(high - x)
over the boxed axes. With its price, that is the most that it pays for each unit of weight.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.model.instance import Floats, Indices
from sossdp_ray.system.jit import kernel

Sheet = NDArray[np.floating[Any]]

WEIGHTS, PRICES, SECANTS = 0, 1, 2  # rows, counted from the last coordinate's
STEPS = 20  # cells that may lie between a cell and its sheet's own
CHARGED = SECANTS + STEPS + 1  # the row of a cell's secants, less any charges for load
RATIOS = CHARGED + 1  # under limits, the last row: each point's load over its weight
CHUNK = 512  # terms that are summed in the sheet's precision
LANES = 32  # weightless columns fill a sheet up to a multiple of this, for vector instructions
LEAST_LEVEL = 1e-9  # in mean squared errors, so that no product leaves the range of float32
ZERO: Any = np.float32(0)  # which raises no float32 to float64
QUARTER: Any = np.float32(0.25)


@kernel
def padded(size: int) -> int:
    return -(-size // LANES) * LANES


@kernel
def fill(
    sheet: Sheet,
    members: Indices,
    points: Floats,
    weights: Floats,
    prices: Floats,
    origin: Floats,
    low: Floats,
    high: Floats,
    epsilon: float,
) -> None:
    """The sheet of `members`, for the cell whose boxed axes go from `low` to `high`.

    Each secant is raised by more than all the rounding that it will meet. The sheet must have
    room for the `padded` columns.
    """
    d, boxed, reach = len(origin), len(low), 0.0
    for j in range(boxed):
        reach += (high[j] - low[j]) ** 2 / 4
    rounding = epsilon * (4 * STEPS + d + 20)
    for at in range(len(members)):
        i, secant, square = members[at], 0.0, 0.0
        for j in range(d):
            offset = points[i, j] - origin[j]
            sheet[j, at] = offset
            square += offset * offset
            if j < boxed:
                secant += (points[i, j] - low[j]) * (high[j] - points[i, j])
        sheet[d + WEIGHTS, at], sheet[d + PRICES, at] = weights[i], prices[i]
        sheet[d + SECANTS, at] = secant + rounding * (reach + square + abs(prices[i]))
    for j in range(d + SECANTS):
        for at in range(len(members), padded(len(members))):
            sheet[j, at] = 0


@kernel
def near(
    sheet: Sheet,
    members: Indices,
    row: int,
    low: Floats,
    high: Floats,
    allowance: float,
    kept: Indices,
    away: Sheet,
) -> int:
    """Put in `kept` the members within their price plus `allowance` of a box, and count them.

    The box is measured from the sheet's origin. `row` holds the prices, and `away` is scratch.
    """
    size, count = len(members), 0
    away[:size].fill(0)
    for j in range(len(low)):
        least, most = sheet.dtype.type(low[j]), sheet.dtype.type(high[j])
        for i in range(size):
            beyond = max(least - sheet[j, i], sheet[j, i] - most, ZERO)
            away[i] += beyond * beyond
    for i in range(size):
        kept[count] = members[i]
        count += away[i] <= 1.001 * (sheet[row, i] + allowance)
    return count


@kernel
def narrowed(
    sheet: Sheet, d: int, size: int, row: int, new_row: int, axis: int, slope: float, edge: float
) -> tuple[float, float]:
    """Add slope (x - edge) to the secants of `row`, into `new_row`.

    Returns the sum of what the points then pay at most, and the weight of those that pay.
    """
    real: Any = sheet.dtype.type
    factor, origin, total, paying = real(slope), real(edge), 0.0, 0.0
    for first in range(0, size, CHUNK):
        part = held = real(0)
        for i in range(np.uint64(first), np.uint64(min(first + CHUNK, size))):
            secant = sheet[row, i] + factor * (sheet[axis, i] - origin)
            sheet[new_row, i] = secant
            most = secant + sheet[d + PRICES, i]
            weight = sheet[d + WEIGHTS, i] if most > ZERO else ZERO
            part += weight * most
            held += weight
        total, paying = total + part, paying + held
    return total, paying


@kernel
def pair_loss(sheet: Sheet, d: int, row: int, firsts: Indices) -> float:
    """What the lesser of each cannot-linked pair pays. A pair has the columns `firsts` and next."""
    loss = 0.0
    for first in firsts:
        least = 1e300
        for i in (first, first + 1):
            most = sheet[row, i] + sheet[d + PRICES, i]
            least = min(least, np.float64(sheet[d + WEIGHTS, i]) * most)
        loss += max(least, 0.0)
    return loss


@kernel
def bent(
    sheet: Sheet,
    boxed: int,
    size: int,
    row: int,
    reach: float,
    probe: Floats,
    epsilon: float,
    scratch: Sheet,
) -> tuple[float, float, float]:
    """The ceiling that counts the free axes: it, its part A, and the weight behind A.

    `probe` has d coordinates from the sheet's origin, and then the level. Both are moved to where
    they would serve better.
    """
    real: Any = sheet.dtype.type
    d = len(probe) - 1
    level = real(max(probe[d], LEAST_LEVEL))
    width = real(np.sqrt(level * max(reach, 1e-6 * level)))
    shrink = real(1 - epsilon * (d + 8))
    rests, shares, pulls = scratch[0], scratch[1], np.zeros(d)
    above = smooth = curvature = mass = free = 0.0
    for first in range(0, size, CHUNK):
        start, count = np.uint64(first), np.uint64(min(CHUNK, size - first))
        rests.fill(0)
        for j in range(boxed, d):
            place = real(probe[j])
            for i in range(count):
                rests[i] += (sheet[j, start + i] - place) * (sheet[j, start + i] - place)
        own_above = own_smooth = own_curvature = own_mass = own_free = real(0)
        for i in range(count):
            most = sheet[row, start + i] + sheet[d + PRICES, start + i]
            weight = sheet[d + WEIGHTS, start + i] if most > ZERO else ZERO
            margin = most - shrink * rests[i]
            spread = max(abs(margin), width)
            bend = weight / spread
            shares[i] = share = bend * (margin + spread)  # twice w theta
            own_above += weight * max(most - level, ZERO)
            own_smooth += QUARTER * share * (margin + spread)
            own_curvature += bend * rests[i]
            own_mass += share
            own_free += share * rests[i]
        above, smooth, curvature = above + own_above, smooth + own_smooth, curvature + own_curvature
        mass, free = mass + own_mass / 2, free + own_free / 2
        for j in range(boxed, d):
            place, pull = real(probe[j]), real(0)
            for i in range(count):
                pull += shares[i] * (sheet[j, start + i] - place)
            pulls[j] += pull / 2
    square, rounding = 0.0, epsilon * (CHUNK / 2 + d + 16) + 2e-16 * size
    for j in range(boxed, d):
        square += pulls[j] ** 2
        probe[j] += pulls[j] / mass if mass > 0 else 0.0
    probe[d] = smooth / mass if mass > 0 else level
    pull = np.sqrt(level) * (np.sqrt(square) + rounding * np.sqrt(mass * free))
    light = above + level * curvature
    ceiling = (smooth + light) / 2 + np.sqrt((smooth - light) ** 2 / 4 + pull * pull)
    return ceiling * (1 + rounding), smooth, mass
