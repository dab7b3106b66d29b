"""A cell's profit bound under limits on load: each point is charged theta for each unit of load.

docs/certificates.md derives it.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.certificate.profit_bounds import free_axes_bound, plain, restart, smoothing_width
from sossdp_ray.certificate.ranges import EPS, Array
from sossdp_ray.system.jit import exact_kernel, kernel

TRIES, QUICK_TRIES = 50, 7  # multipliers
PROBES, QUICK_PROBES = 6, 2  # on the free axes, each with its own multiplier
CHARGED = -1  # the row of a block that holds the payments less the charges


class Limit(NamedTuple):
    """On a cluster's load. There are no `loads` if the bound makes no use of one."""

    loads: Array
    low: float
    high: float
    tilt: float


class Charged(NamedTuple):
    """No profit in the cell is above the sum of these, where the first is at most the level."""

    charge: float
    profit_bound: float  # of the block's row CHARGED


@exact_kernel
def charged(
    block: Array,
    row: int,
    members: Array,
    boxed: int,
    reach: float,
    limit: Limit,
    level: float,
    probe: Array,
    theta: Array,
    is_thorough: bool,
) -> Charged:
    """`probe` and `theta[0]` are the first to be tried, and move to where they would serve."""
    size = len(members)
    d = len(probe) - 1
    loads = limit.loads[members]
    weights = block[d, :size]
    own = len(block) + CHARGED
    found = Charged(0.0, np.inf)
    has_free_axes = boxed < d
    probes, tries = (PROBES, TRIES) if is_thorough else (QUICK_PROBES, QUICK_TRIES)
    enough = 0.0 if has_free_axes else level  # those add to the profit bound
    for turn in range(probes if has_free_axes else 1):
        forgets_probe = is_thorough and turn == 0
        pays = block[row, :size].copy()
        for j in range(boxed, boxed if forgets_probe else d):
            pays -= np.square(block[j, :size] - probe[j])
        # The best multiplier of the bare hinges puts a point on one, where smoothing adds most.
        widths = weights * smoothing_width(probe[d], reach) if has_free_axes else np.empty(0)
        theta[0], charge = _multiplier(
            weights * pays, loads, widths, limit, level, enough, theta[0], tries
        )
        for i in range(size):
            due = theta[0] * loads[i] / weights[i] * (1 - 4 * EPS)
            block[own, i] = block[row, i] + 4 * EPS * abs(block[row, i]) - due
        profit_bound = plain(block, d, own, members, 0)
        if forgets_probe and has_free_axes:
            restart(block, size, own, probe)
        for _ in range(2 if has_free_axes else 0):
            if (profit_bound + charge) * (1 + 4 * EPS) > level:
                profit_bound = min(
                    profit_bound, free_axes_bound(block, size, boxed, own, reach, probe)
                )
        found = Charged(charge, profit_bound + 4 * EPS * (profit_bound + charge))
        if found.charge + found.profit_bound <= level:
            break
    return found


@exact_kernel
def _multiplier(
    pays: Array,
    loads: Array,
    widths: Array,
    limit: Limit,
    level: float,
    enough: float,
    first: float,
    tries: int,
) -> tuple[float, float]:
    """About the one with the least profit, by tangents from both sides; and at least its charge.

    That is within the `level`. The search ends early at a profit that is low `enough`.
    With `widths`, each point's hinge is smoothed.
    """
    least = limit.low
    most = limit.high
    rounding_error = 8 * EPS * (loads.sum() + most)
    spread = most - least
    ends = np.array(
        [0.0, min((level + limit.tilt * spread) / most, level / (least + 2 * rounding_error))]
    )
    values = np.full(2, np.inf)
    slopes = np.zeros(2)
    best = np.inf
    best_theta = 0.0
    best_charge = 0.0
    theta = min(first, ends[1])
    for turn in range(tries):
        if len(widths):
            paid, held = _smooth_surplus(pays, loads, widths, theta)
        else:
            paid, held = _surplus(pays, loads, theta)
        charge = (theta * (least + rounding_error) + max(theta - limit.tilt, 0.0) * spread) * (
            1 + 8 * EPS
        )
        value = (paid + charge) * (1 + EPS * (len(pays) + 40))
        if value < best and charge <= level:
            best = value
            best_theta = theta
            best_charge = charge
        slope = (most if theta >= limit.tilt else least) - held
        side = int(slope >= 0 or charge > level)
        ends[side] = theta
        values[side] = value
        slopes[side] = slope
        width = ends[1] - ends[0]
        if best <= enough or width <= 0:
            break
        along = (values[0] - values[1] + slopes[1] * width) / (slopes[1] - slopes[0])
        if not 0 < along < width:  # one side has no tangent yet
            step = min(0.02 * 4.0**turn, 1.0 if side else 0.5) * width
            along = width - step if side else step
        elif best - (values[0] + slopes[0] * along) <= 1e-13 * best:
            break
        theta = max(ends[0] + along, 0.0)
    return best_theta, best_charge


@kernel
def _surplus(pays: Array, loads: Array, theta: float) -> tuple[float, float]:
    total = held = 0.0
    for i in range(len(pays)):
        surplus = pays[i] - theta * loads[i]
        total += max(surplus, 0.0)
        held += loads[i] if surplus > 0 else 0.0
    return total, held


@kernel
def _smooth_surplus(pays: Array, loads: Array, widths: Array, theta: float) -> tuple[float, float]:
    total = held = 0.0
    for i in range(len(pays)):
        surplus = pays[i] - theta * loads[i]
        beta = max(abs(surplus), widths[i])
        share = (surplus + beta) / (2 * beta)
        total += share * (surplus + beta) / 2
        held += share * loads[i]
    return total, held
