"""The points that can pay in a cell, copied into a block for it and the cells below it."""

from typing import NamedTuple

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
from sossdp_ray.bounds.prices.profit_bounds import (
    PRICES,
    RATIOS,
    SECANTS,
    PointBlock,
    fill,
    near,
    padded,
)
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel


class Neighbourhood(NamedTuple):
    """The search keeps a stack of these. The first stands for all the points, and has no block."""

    block: PointBlock
    members: Indices  # the point in each column
    pair_starts: Indices  # the column of the first point of each cannot-linked pair
    origin: Floats  # from which the block measures the points
    radius: float  # half the diagonal of the cell that it was made for


@kernel
def push_neighbourhood(
    problem: CoverProblem,
    space: Workspace,
    stack: list[Neighbourhood],
    low: Floats,
    high: Floats,
    probe: Floats,
    cell: Cell,
    tally: Tally,
) -> Neighbourhood:
    """Give the cell from `low` to `high` a neighbourhood of its own, above that of its parent."""
    d = len(low)
    outer = stack[cell.block_index]
    members = outer.members
    # See "Leaving out far points" in docs/certificates.md.
    is_level_along_free_axes = cell.is_clear or cell.boxed >= problem.faced_axes
    if cell.block_index and is_level_along_free_axes:
        members = _near_members(problem, space, outer, low[: cell.boxed], high[: cell.boxed], cell)
        tally.work += len(outer.members) * (ENTRY_WORK + cell.boxed * PAIR_WORK)
    count = len(members)

    cell.block_index += 1
    cell.row = d + SECANTS
    if cell.block_index == len(stack):
        stack.append(stack[0])
    block = stack[cell.block_index].block
    if block.shape[1] < padded(count) or not len(block):
        width = (count + count // 8) // 32 * 32 + 48  # rows fall in different cache sets
        block = np.empty((d + RATIOS + 1, width), space.scratch.dtype)
    origin = np.empty(d)
    for j in range(d):
        origin[j] = (low[j] + high[j]) / 2 if j < cell.boxed else probe[j]
    fill(
        block,
        members,
        problem.points,
        problem.weights,
        space.prices,
        origin,
        low[: cell.boxed],
        high[: cell.boxed],
        space.epsilon,
    )
    if len(problem.limit.ratios):
        for at in range(count):
            block[d + RATIOS, at] = problem.limit.ratios[members[at]]
    tally.work += count * (d + 4) * ENTRY_WORK + 8 * CELL_WORK

    pair_starts = _pair_starts(members, problem.pair_count)
    stack[cell.block_index] = Neighbourhood(
        block, members, pair_starts, origin, np.sqrt(cell.reach)
    )
    return stack[cell.block_index]


@kernel
def refresh_prices(
    block: PointBlock, d: int, members: Indices, prices: Floats, tally: Tally
) -> None:
    """Copy the prices into the block again, since repairs have lowered some."""
    for at in range(len(members)):
        block[d + PRICES, at] = prices[members[at]]
    tally.work += len(members) * ENTRY_WORK


@kernel
def _near_members(
    problem: CoverProblem,
    space: Workspace,
    outer: Neighbourhood,
    low: Floats,
    high: Floats,
    cell: Cell,
) -> Indices:
    """Return those members of `outer` that a cluster with its mean in the box may need."""
    blur = 4 * space.epsilon * outer.radius
    box = np.empty((2, len(low)))
    for j in range(len(low)):
        box[0, j] = low[j] - outer.origin[j] - blur
        box[1, j] = high[j] - outer.origin[j] + blur
    # With no constraint, the best cluster keeps no member that pays nothing.
    is_constrained = len(problem.shifts) + problem.pair_count + len(problem.limit.ratios) > 0
    allowance = 1.001 * cell.reach if is_constrained else 0.0
    price_row = len(outer.origin) + PRICES
    count = near(
        outer.block,
        outer.members,
        price_row,
        box[0],
        box[1],
        allowance,
        space.kept,
        space.scratch[2],
    )
    return space.kept[:count].copy()


@kernel
def _pair_starts(members: Indices, pair_count: int) -> Indices:
    """Return the places of the first points of the pairs that are whole in the rising `members`."""
    firsts = np.empty(pair_count, np.int64)
    count = 0
    for at in range(min(2 * pair_count, len(members) - 1)):
        if members[at] % 2 == 0 and members[at] + 1 == members[at + 1] < 2 * pair_count:
            firsts[count] = at
            count = count + 1
    return firsts[:count]
