"""Bound the profit in one cell: plainly, and then counting constraints and free axes."""

import numpy as np

from sossdp_ray.bounds.prices.cells import (
    CELL_WORK,
    ENTRY_WORK,
    PAIR_WORK,
    Cell,
    CoverProblem,
    Tally,
    Workspace,
)
from sossdp_ray.bounds.prices.limited import charge, least_profit
from sossdp_ray.bounds.prices.neighbourhoods import Neighbourhood
from sossdp_ray.bounds.prices.profit_bounds import (
    CHARGED,
    CHUNK,
    PRICES,
    RATIOS,
    WEIGHTS,
    PointBlock,
    free_axes_bound,
    narrowed,
    pair_loss,
)
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel

OPENING = 0.005  # a free axis is boxed once it adds this share of what the box adds to the bound
SAVING_FACTOR = 1.3  # times what the free axes last saved: the most that they are tried for
RETRY_REACH = 0.7  # of the reach at which they were last tried, from which they are tried again


@kernel
def sum_rounding(epsilon: float, size: int) -> float:
    """Return the factor that covers the rounding of a sum over a block."""
    return 1 + epsilon * (CHUNK / 2 + 8) + 2e-16 * size


@kernel
def bound_plainly(
    block: PointBlock,
    d: int,
    size: int,
    from_row: int,
    axis: int,
    slope: float,
    edge: float,
    epsilon: float,
    cell: Cell,
    tally: Tally,
) -> None:
    """Bound the profit by all that the points pay. The secants come from those of `from_row`."""
    cell.total, cell.paying = narrowed(block, d, size, from_row, cell.row, axis, slope, edge)
    cell.profit_bound = cell.total * sum_rounding(epsilon, size)
    cell.box_part = cell.paying * cell.reach
    cell.free_part = 0.0
    cell.charge = 0.0
    cell.paid_row = cell.row
    tally.work += CELL_WORK + size * PAIR_WORK
    tally.visits += size


@kernel
def count_cannot_links(
    block: PointBlock, d: int, pair_starts: Indices, cell: Cell, tally: Tally
) -> None:
    """Take off the bound what the lesser point of each pair pays."""
    cell.profit_bound -= pair_loss(block, d, cell.row, pair_starts)
    tally.work += 2 * len(pair_starts) * ENTRY_WORK


@kernel
def count_limit(
    problem: CoverProblem,
    space: Workspace,
    around: Neighbourhood,
    depth: int,
    cell: Cell,
    tally: Tally,
) -> None:
    """Bound the profit again, with a multiplier for the limit on load."""
    block = around.block
    size = len(around.members)
    d = len(around.origin)
    _load_probe(space.probes, depth, around.origin, space.probe)
    multiplier, tries = _multiplier(problem, space, block, size, cell, tally.multiplier)
    cell.charge = charge(problem.limit, multiplier) + 1e-14 * multiplier
    cell.paid_row = row = d + CHARGED
    for at in range(size):
        block[row, at] = block[cell.row, at] - multiplier * block[d + RATIOS, at]
    cell.total, cell.paying = narrowed(block, d, size, row, row, 0, 0.0, 0.0)
    cell.profit_bound = cell.total * sum_rounding(space.epsilon, size) + cell.charge
    cell.box_part = cell.paying * cell.reach
    tally.multiplier = multiplier
    tally.work += size * (ENTRY_WORK + (2 * tries + d - cell.boxed) * PAIR_WORK)


@kernel
def are_free_axes_worth_counting(cell: Cell, level: float, slack: float) -> bool:
    """They are not if they cannot close the cell, and were lately seen not to need boxing."""
    at_best = cell.profit_bound - SAVING_FACTOR * cell.paying * cell.saving
    stays_open = at_best > level and cell.box_part > slack
    is_known = cell.reach > RETRY_REACH * cell.tried_at and cell.free_loss < OPENING * cell.reach
    return not (stays_open and is_known)


@kernel
def count_free_axes(
    space: Workspace, around: Neighbourhood, depth: int, cell: Cell, tally: Tally
) -> None:
    """Lower the bound by what the points' scatter along the free axes must cost."""
    size = len(around.members)
    d = len(around.origin)
    probe = space.probe
    _load_probe(space.probes, depth, around.origin, probe)
    other, smooth, mass = free_axes_bound(
        around.block,
        cell.boxed,
        size,
        cell.paid_row,
        cell.reach,
        probe,
        space.epsilon,
        space.scratch,
    )
    for j in range(d):
        space.probes[depth, j] = probe[j] + around.origin[j]
    space.probes[depth, d] = probe[d]
    cell.profit_bound = min(cell.profit_bound, other + cell.charge)
    cell.box_part = mass * cell.reach
    cell.free_part = max(cell.profit_bound - cell.charge - smooth, 0.0)
    cell.saving = (cell.total - smooth) / cell.paying if cell.paying else 0.0
    cell.free_loss = cell.free_part / mass if mass else 0.0
    cell.tried_at = cell.reach
    tally.work += size * PAIR_WORK * (1.5 * (d - cell.boxed) + 5) + 2 * CELL_WORK


@kernel
def repair(
    block: PointBlock,
    d: int,
    members: Indices,
    prices: Floats,
    level: float,
    cell: Cell,
    tally: Tally,
) -> None:
    """Lower the prices of the points that pay in the cell, until its bound is the `level`."""
    share = 1 - (level - cell.charge) / (cell.profit_bound - cell.charge)
    for at in range(len(members)):
        most = np.float64(block[cell.paid_row, at]) + block[d + PRICES, at]
        if most > 0:
            i = members[at]
            prices[i] -= share * most + 4e-16 * (most + abs(prices[i]))
    tally.repairs += 1
    tally.work += len(members) * ENTRY_WORK


@kernel
def _load_probe(probes: Floats, depth: int, origin: Floats, probe: Floats) -> None:
    d = len(origin)
    for j in range(d):
        probe[j] = probes[depth, j] - origin[j]
    probe[d] = probes[depth, d]


@kernel
def _multiplier(
    problem: CoverProblem, space: Workspace, block: PointBlock, size: int, cell: Cell, guess: float
) -> tuple[float, int]:
    """Return a good multiplier if the mean is at the probe on the free axes, and the tries taken.

    Its charge stays within the level, with room for the rounding of the loads.
    """
    d = problem.points.shape[1]
    limit = problem.limit
    level = max(cell.level, 0.0)
    payments = space.amounts[0, :size]
    loads = space.amounts[1, :size]
    for at in range(size):
        payments[at] = block[cell.row, at] + block[d + PRICES, at]
    for j in range(cell.boxed, d):
        place = space.probe[j]
        for at in range(size):
            payments[at] -= (block[j, at] - place) ** 2
    for at in range(size):
        payments[at] *= block[d + WEIGHTS, at]
        loads[at] = block[d + WEIGHTS, at] * block[d + RATIOS, at]
    most = (level + limit.tilt * (limit.high - limit.low)) / limit.high
    most = (1 - 1e-8) * min(most, level / (limit.low + 1e-10))
    enough = level - (problem.slack if cell.boxed < d else 0.0)  # the free axes add to the bound
    _, best, tries = least_profit(payments, loads, limit, guess, most, enough)
    return best, tries
