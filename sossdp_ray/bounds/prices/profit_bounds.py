"""Upper bounds on the profit of any cluster whose mean lies in a given cell.

A cell is a box in the first few axes, and free in the rest. docs/certificates.md derives the
bounds. They are worked out on a *block*: the points near an enclosing cell, measured from its
middle, in float32 or float64. Its rows are the d coordinates, the weights, the prices, and then the
*secants* of that cell and of those below it. A point's secant is the sum of (x - low)(high - x)
over the boxed axes. With its price, that is the most that it pays for each unit of weight.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel

PointBlock = NDArray[np.floating[Any]]

WEIGHTS, PRICES, SECANTS = 0, 1, 2  # rows, counted from the last coordinate's
STEPS = 20  # cells that may lie between a cell and its block's own
CHARGED = SECANTS + STEPS + 1  # the row of a cell's secants, less any charges for load
RATIOS = CHARGED + 1  # under limits, the last row: each point's load over its weight
CHUNK = 512  # terms that are summed in the block's precision
LANES = 32  # weightless columns fill a block up to a multiple of this, for vector instructions
LEAST_LEVEL = 1e-9  # in mean squared errors, so that no product leaves the range of float32
ZERO: Any = np.float32(0)  # which raises no float32 to float64
QUARTER: Any = np.float32(0.25)


@kernel
def padded(size: int) -> int:
    return -(-size // LANES) * LANES


@kernel
def fill(
    block: PointBlock,
    members: Indices,
    points: Floats,
    weights: Floats,
    prices: Floats,
    origin: Floats,
    low: Floats,
    high: Floats,
    epsilon: float,
) -> None:
    """The block of `members`, for the cell whose boxed axes go from `low` to `high`.

    Each secant is raised by more than all the rounding that it will meet. The block must have
    room for the `padded` columns.
    """
    d = len(origin)
    boxed = len(low)
    reach = 0.0
    for j in range(boxed):
        reach += (high[j] - low[j]) ** 2 / 4
    rounding = epsilon * (4 * STEPS + d + 20)
    for at in range(len(members)):
        i = members[at]
        secant = 0.0
        square = 0.0
        for j in range(d):
            offset = points[i, j] - origin[j]
            block[j, at] = offset
            square += offset * offset
            if j < boxed:
                secant += (points[i, j] - low[j]) * (high[j] - points[i, j])
        block[d + WEIGHTS, at] = weights[i]
        block[d + PRICES, at] = prices[i]
        block[d + SECANTS, at] = secant + rounding * (reach + square + abs(prices[i]))
    for j in range(d + SECANTS):
        for at in range(len(members), padded(len(members))):
            block[j, at] = 0


@kernel
def near(
    block: PointBlock,
    members: Indices,
    row: int,
    low: Floats,
    high: Floats,
    allowance: float,
    kept: Indices,
    away: PointBlock,
) -> int:
    """Put in `kept` the members within their price plus `allowance` of a box, and count them.

    The box is measured from the block's origin. `row` holds the prices, and `away` is scratch.
    """
    size = len(members)
    count = 0
    away[:size].fill(0)
    for j in range(len(low)):
        least = block.dtype.type(low[j])
        most = block.dtype.type(high[j])
        for i in range(size):
            beyond = max(least - block[j, i], block[j, i] - most, ZERO)
            away[i] += beyond * beyond
    for i in range(size):
        kept[count] = members[i]
        count += away[i] <= 1.001 * (block[row, i] + allowance)
    return count


@kernel
def narrowed(
    block: PointBlock,
    d: int,
    size: int,
    row: int,
    new_row: int,
    axis: int,
    slope: float,
    edge: float,
) -> tuple[float, float]:
    """Add slope (x - edge) to the secants of `row`, into `new_row`.

    Returns the sum of what the points then pay at most, and the weight of those that pay.
    """
    real: Any = block.dtype.type
    factor = real(slope)
    origin = real(edge)
    total = 0.0
    paying = 0.0
    for first in range(0, size, CHUNK):
        part = held = real(0)
        for i in range(np.uint64(first), np.uint64(min(first + CHUNK, size))):
            secant = block[row, i] + factor * (block[axis, i] - origin)
            block[new_row, i] = secant
            most = secant + block[d + PRICES, i]
            weight = block[d + WEIGHTS, i] if most > ZERO else ZERO
            part += weight * most
            held += weight
        total = total + part
        paying = paying + held
    return total, paying


@kernel
def pair_loss(block: PointBlock, d: int, row: int, firsts: Indices) -> float:
    """What the lesser of each cannot-linked pair pays. A pair has the columns `firsts` and next."""
    loss = 0.0
    for first in firsts:
        least = 1e300
        for i in (first, first + 1):
            most = block[row, i] + block[d + PRICES, i]
            least = min(least, np.float64(block[d + WEIGHTS, i]) * most)
        loss += max(least, 0.0)
    return loss


@kernel
def free_axes_bound(
    block: PointBlock,
    boxed: int,
    size: int,
    row: int,
    reach: float,
    probe: Floats,
    epsilon: float,
    scratch: PointBlock,
) -> tuple[float, float, float]:
    """The profit bound that counts the free axes: it, its part A, and the weight behind A.

    `probe` has d coordinates from the block's origin, and then the level. Both are moved to where
    they would serve better.
    """
    real: Any = block.dtype.type
    d = len(probe) - 1
    level = real(max(probe[d], LEAST_LEVEL))
    width = real(np.sqrt(level * max(reach, 1e-6 * level)))
    shrink = real(1 - epsilon * (d + 8))
    rests = scratch[0]
    shares = scratch[1]
    pulls = np.zeros(d)
    above = smooth = curvature = mass = free = 0.0
    for first in range(0, size, CHUNK):
        start = np.uint64(first)
        count = np.uint64(min(CHUNK, size - first))
        rests.fill(0)
        for j in range(boxed, d):
            place = real(probe[j])
            for i in range(count):
                rests[i] += (block[j, start + i] - place) * (block[j, start + i] - place)
        own_above = own_smooth = own_curvature = own_mass = own_free = real(0)
        for i in range(count):
            most = block[row, start + i] + block[d + PRICES, start + i]
            weight = block[d + WEIGHTS, start + i] if most > ZERO else ZERO
            margin = most - shrink * rests[i]
            spread = max(abs(margin), width)
            bend = weight / spread
            shares[i] = share = bend * (margin + spread)  # twice w theta
            own_above += weight * max(most - level, ZERO)
            own_smooth += QUARTER * share * (margin + spread)
            own_curvature += bend * rests[i]
            own_mass += share
            own_free += share * rests[i]
        above = above + own_above
        smooth = smooth + own_smooth
        curvature = curvature + own_curvature
        mass = mass + own_mass / 2
        free = free + own_free / 2
        for j in range(boxed, d):
            place = real(probe[j])
            pull = real(0)
            for i in range(count):
                pull += shares[i] * (block[j, start + i] - place)
            pulls[j] += pull / 2
    square = 0.0
    rounding = epsilon * (CHUNK / 2 + d + 16) + 2e-16 * size
    for j in range(boxed, d):
        square += pulls[j] ** 2
        probe[j] += pulls[j] / mass if mass > 0 else 0.0
    probe[d] = smooth / mass if mass > 0 else level
    pull = np.sqrt(level) * (np.sqrt(square) + rounding * np.sqrt(mass * free))
    light = above + level * curvature
    profit_bound = (smooth + light) / 2 + np.sqrt((smooth - light) ** 2 / 4 + pull * pull)
    return profit_bound * (1 + rounding), smooth, mass
