"""What a cluster can earn under its linear limits.

With a multiplier m_j >= 0 for each limit, a cluster earns at most

    sum_i (gain_i - m'a_i)+  +  m'most,

where gain_i is what point i pays, less what it costs there. The multipliers are chosen for a
smoothed form of that, in which each (.)+ is a parabola between minus and plus the point's width.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.problem.arrays import Floats, Singles
from sossdp_ray.system.jit import kernel

NO_LIMIT = 1e29  # in place of infinity, which these kernels do not allow for
MOST_MULTIPLIER = 1e6  # reached only if no cluster can keep the limit
NEWTON_STEPS = 40  # at most, for one multiplier
SWEEPS = 3  # over the multipliers


class Payers(NamedTuple):
    """The points, with what each pays a cluster that has a mean."""

    columns: Floats  # axes x n
    weights: Floats
    prices: Floats
    widths: Floats
    loads: Floats  # limits x n
    caps: Floats  # by limit: its greatest multiplier
    tolerance: float  # of a profit, in choosing its multipliers


@kernel
def cell_profits(
    payers: Payers, most: Floats, lows: Floats, highs: Floats, multipliers: Floats, slopes: Singles
) -> tuple[Floats, Floats]:
    """Return the smoothed profits and the bounds of clusters whose means lie in these cells.

    A single centre is a cell of no size. `multipliers` are improved in place. `slopes` gets a row
    for each cell, or is overwritten if it has only one.
    """
    smoothed = np.empty(len(lows))
    bounds = np.empty(len(lows))
    gains = np.empty(len(payers.prices))
    for cell in range(len(lows)):
        _gains_in_cell(payers, lows[cell], highs[cell], gains)
        row = slopes[cell % len(slopes)]
        smoothed[cell], bounds[cell] = profit(payers, most, gains, multipliers[cell], row)
    return smoothed, bounds


@kernel
def _gains_in_cell(payers: Payers, lows: Floats, highs: Floats, gains: Floats) -> None:
    prices = payers.prices
    weights = payers.weights
    gains.fill(0)
    for axis in range(len(lows)):
        column = payers.columns[axis]
        low = lows[axis]
        high = highs[axis]
        for i in range(len(gains)):
            gains[i] += (column[i] - low) * (high - column[i])
    for i in range(len(gains)):
        gains[i] = prices[i] + weights[i] * gains[i]


@kernel
def profit(
    payers: Payers, most: Floats, gains: Floats, multipliers: Floats, slopes: Singles
) -> tuple[float, float]:
    """Return the smoothed profit and the bound of one cluster. `gains` are overwritten."""
    for j in range(len(most)):
        multipliers[j] = min(multipliers[j], payers.caps[j])
        if multipliers[j]:
            _charge(gains, payers.loads[j], multipliers[j])
    for sweep in range(SWEEPS):
        moves = 0
        for j in range(len(most)):
            # Those in use go first, or a limit and its opposite would both be charged for.
            if most[j] < NO_LIMIT and (sweep == 1 or multipliers[j] > 0):
                best = _best_multiplier(payers, gains, j, most[j], multipliers[j])
                if best != multipliers[j]:
                    _charge(gains, payers.loads[j], best - multipliers[j])
                    multipliers[j] = best
                    moves += 1
        if sweep and not moves:
            break
    smoothed = 0.0
    for j in range(len(most)):
        smoothed += multipliers[j] * most[j]
    bound = smoothed
    for i in range(len(gains)):
        slope = min(max(0.5 + 0.5 * gains[i] / payers.widths[i], 0.0), 1.0)
        slopes[i] = slope
        smoothed += slope * (gains[i] + (1 - slope) * payers.widths[i])
        bound += max(gains[i], 0.0)
    return smoothed, bound


@kernel
def _charge(gains: Floats, loads: Floats, multiplier: float) -> None:
    for i in range(len(gains)):
        gains[i] -= multiplier * loads[i]


@kernel
def _best_multiplier(
    payers: Payers, gains: Floats, limit: int, most: float, charged: float
) -> float:
    """Newton's method within a bracket. The `gains` have the multiplier `charged` taken off."""
    loads = payers.loads[limit]
    cap = payers.caps[limit]
    low = -1.0
    high = 2 * MOST_MULTIPLIER  # above any cap, so that a step may land on that
    multiplier = charged
    for _ in range(NEWTON_STEPS):
        slope = most
        curvature = 0.0
        for i in range(len(gains)):
            steepness = 0.5 / payers.widths[i]
            share = 0.5 + (gains[i] - (multiplier - charged) * loads[i]) * steepness
            slope -= min(max(share, 0.0), 1.0) * loads[i]
            curvature += steepness * loads[i] ** 2 if 0 < share < 1 else 0.0
        is_held = (multiplier == 0 and slope >= 0) or (multiplier == cap and slope <= 0)
        if is_held or slope**2 <= payers.tolerance * curvature:
            break
        if slope > 0:
            high = multiplier
        else:
            low = multiplier
        reach = 1 + multiplier
        step = min(max(-slope / (curvature + 1e-30), -reach), reach)
        multiplier = min(max(multiplier + step, 0.0), cap)
        if not low < multiplier < high:
            multiplier = (max(low, 0.0) + min(high, cap)) / 2
    return multiplier
