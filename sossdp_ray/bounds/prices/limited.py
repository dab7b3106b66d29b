"""A cluster's profit under limits on its load. docs/certificates.md derives it.

For any multiplier m >= 0, it is at most the sum of (payment - m load)+ over the points, plus a
`charge`. Each centre and each cell takes its own best m. So that m need not be negative, the prices
are *tilted*: each is raised by `tilt` times its point's load, which the bound then takes off again.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.problem.arrays import Floats
from sossdp_ray.system.jit import kernel

TRIES = 30  # multipliers
TOLERANCE = 1e-9  # of a profit, which a tilt can make a million times the slack of a cover


class LoadLimit(NamedTuple):
    """Loads are shares of the total."""

    ratios: Floats  # each point's load over its weight; empty if there is no limit
    low: float
    high: float
    tilt: float


NO_LIMIT = LoadLimit(np.empty(0), 0.0, 0.0, 0.0)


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
    multiplier = min(guess, most)
    step = 0.02 * (1 + guess)
    best = 1e300
    best_paid = 0.0
    best_multiplier = 0.0
    left = right = (-1.0, 0.0, 0.0)  # a multiplier, its profit and its slope
    tries = 0
    while tries < TRIES:
        paid = 0.0
        held = 0.0
        tries = tries + 1
        for i in range(len(payments)):
            rest = payments[i] - multiplier * loads[i]
            paid += max(rest, 0.0)
            held += loads[i] if rest > 0 else 0.0
        profit = paid + charge(limit, multiplier)
        if profit < best:
            best = profit
            best_paid = paid
            best_multiplier = multiplier
        slope = (limit.high if multiplier >= limit.tilt else limit.low) - held
        if best <= level or (multiplier <= 0 if slope >= 0 else multiplier >= most):
            break
        left, right = (
            (left, (multiplier, profit, slope))
            if slope >= 0
            else ((multiplier, profit, slope), right)
        )
        if min(left[0], right[0]) < 0:
            multiplier = min(max(multiplier - (step if slope >= 0 else -step), 0.0), most)
            step = 4 * step
            continue
        along = (left[1] - right[1] + right[2] * (right[0] - left[0])) / (right[2] - left[2])
        multiplier = min(max(left[0] + along, left[0]), right[0])
        floor = left[1] + left[2] * along
        if best - floor <= TOLERANCE * best + (0.1 * (floor - level) if 0 < level < floor else 0.0):
            break
    return best_paid, best_multiplier, tries
