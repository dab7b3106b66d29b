"""The *profit bound* of a cell: an upper bound on the profit of a cluster whose mean is in it.

docs/certificates.md derives these and their margins, with the same symbols. They are worked out on
a *block*: the points that can matter to some enclosing cell, as columns. Its rows are the d
coordinates, the weights, and then what each point pays at most in that cell and in those below it.
The last row is spare.
"""

import numpy as np

from sossdp_ray.certificate.ranges import EPS, Array
from sossdp_ray.system.jit import exact_kernel, kernel

STEPS = 24  # rows of payments on a block
LEAST, MOST = 1e-60, 1e60  # of the level and the width in `free_axes_bound`
FARTHEST = 1e30  # of a probe


@exact_kernel
def in_reach(
    block: Array, members: Array, prices: Array, low: Array, high: Array, allowance: float
) -> Array:
    """The columns whose squared distance from the box is within their price plus `allowance`."""
    away = np.zeros(len(members))
    kept = np.empty(len(members) + 1, np.int64)
    for j in range(len(low)):
        row = block[j]
        least = low[j]
        most = high[j]
        for i in range(len(away)):
            beyond = max(least - row[i], row[i] - most, 0.0)
            away[i] += beyond * beyond
    count = 0
    for i in range(len(away)):
        kept[count] = i
        count += away[i] * (1 - 1e-12) - allowance * (1 + 1e-12) <= prices[members[i]]
    return kept[:count]


@exact_kernel
def new_block(
    source: Array, d: int, kept: Array, members: Array, prices: Array, low: Array, high: Array
) -> Array:
    """A block of the columns `kept` of another, which are the points `members`.

    Each payment is raised by more than all the rounding that it will meet on this block.
    """
    block = np.empty((d + 2 + STEPS, len(kept) // 16 * 16 + 24))
    size = len(kept)
    for j in range(d + 1):
        for i in range(size):
            block[j, i] = source[j, np.uint64(kept[i])]
    pays = block[d + 1]
    rounding = EPS * (4 * STEPS + 2 * d + 16)
    for i in range(size):
        price = prices[np.uint64(members[i])]
        pays[i] = price + rounding * abs(price)
    for j in range(len(low)):
        row = block[j]
        least = low[j]
        most = high[j]
        for i in range(size):
            above = row[i] - least
            below = most - row[i]
            pays[i] += above * below + rounding * (above * above + below * below)
    return block


@exact_kernel
def narrow(block: Array, size: int, row: int, axis: int, slope: float, edge: float) -> None:
    """Fill in `row`, for a half of the cell of the row before."""
    for i in range(size):
        block[row, i] = block[row - 1, i] + slope * (block[axis, i] - edge)


@exact_kernel
def plain(block: Array, d: int, row: int, members: Array, pair_count: int) -> float:
    """What all the points pay at most, with only the better of each cannot-linked pair."""
    loss = 0.0
    rounding = EPS * (len(members) + 16)
    for i in range(len(members) - 1):
        if members[i] >= 2 * pair_count:
            break
        if members[i] // 2 == members[i + 1] // 2:
            loss += max(min(block[d, i] * block[row, i], block[d, i + 1] * block[row, i + 1]), 0.0)
    return _paid(block, len(members), d, row, 0.0) * (1 + rounding) - loss * (1 - rounding)


@exact_kernel
def smoothing_width(kappa: float, reach: float) -> float:
    """The b of `free_axes_bound`."""
    return float(max(np.sqrt(kappa) * np.sqrt(max(reach, 1e-6 * kappa)), LEAST))


@exact_kernel
def free_axes_bound(
    block: Array, size: int, boxed: int, row: int, reach: float, probe: Array
) -> float:
    """The profit bound that counts the free axes.

    `probe` holds d coordinates and then the level kappa, and moves to where it would serve better.
    """
    d = len(probe) - 1
    kappa = probe[-1]
    width = smoothing_width(kappa, reach)
    squares = np.zeros(size)
    bends = np.empty(size)
    shares = np.empty(size)
    lifts = np.empty(size)
    for j in range(boxed, d):
        place = probe[j]
        for i in range(size):
            squares[i] += (block[j, i] - place) * (block[j, i] - place)
    shrink = 1 - EPS * (d + 8)
    for i in range(size):
        margin = block[row, i] - shrink * squares[i]
        beta = max(abs(margin), width)
        bends[i] = (block[d, i] if block[row, i] > 0 else 0.0) / beta
        lifts[i] = (margin + beta) / 2
        shares[i] = bends[i] * lifts[i]  # w theta
    smooth = _dot(shares, lifts)
    mass = _total(shares)
    square = 0.0
    for j in range(boxed, d):
        place = probe[j]
        for i in range(size):
            lifts[i] = block[j, i] - place
        pull = _dot(shares, lifts)
        square += pull * pull
        probe[j] = min(max(place + pull / max(mass, 1e-200), -FARTHEST), FARTHEST)
    probe[d] = min(max(smooth / max(mass, 1e-200), LEAST), MOST)

    zeta = EPS * (size + d + 16)
    pull = np.sqrt(square) + zeta * np.sqrt(mass) * np.sqrt(_dot(shares, squares))
    light = _paid(block, size, d, row, kappa) + kappa * _dot(bends, squares)
    top = (smooth + light) / 2 + np.hypot((smooth - light) / 2, np.sqrt(kappa) * pull)
    return float(top * (1 + 4 * zeta))


@exact_kernel
def restart(block: Array, size: int, row: int, probe: Array) -> None:
    """Put the probe at the mean of the points, by what they pay, with a level to match."""
    d = len(probe) - 1
    paid = block[d, :size] * np.maximum(block[row, :size], 0.0)
    total = max(_total(paid), 1e-200)
    for j in range(d):
        probe[j] = min(max(_dot(paid, block[j]) / total, -FARTHEST), FARTHEST)
    probe[d] = min(max(_dot(paid, block[row]) / total / 2, LEAST), MOST)


@exact_kernel
def repair(pays: Array, members: Array, prices: Array, level: float, profit_bound: float) -> None:
    """Lower the prices of the points that pay in a cell, until no profit there exceeds `level`."""
    share = 1 - level / profit_bound + 4 * EPS
    for i in range(len(members)):
        if pays[i] > 0:
            prices[members[i]] -= share * pays[i] + 2 * EPS * abs(prices[members[i]])


# Only these sums may be taken in any order.


@kernel
def _paid(block: Array, size: int, d: int, row: int, beyond: float) -> float:
    total = 0.0
    for i in range(size):
        total += block[d, i] * max(block[row, i] - beyond, 0.0)
    return total


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def _total(terms: Array) -> float:
    total = 0.0
    for i in range(len(terms)):
        total += terms[i]
    return total
