"""Search a tree of cells depth first, and lower prices until no profit bound is above the level.

A cell above the level is halved. Once halving can gain little, the cell is *repaired* instead: the
points that pay in it have their prices lowered. No profit rises by that, so what was shown for
earlier cells still holds.
"""

from typing import Any, NamedTuple

import numpy as np

from sossdp_ray.bounds.prices.cell_bounds import (
    OPENING,
    are_free_axes_worth_counting,
    bound_plainly,
    count_cannot_links,
    count_free_axes,
    count_limit,
    repair,
    sum_rounding,
)
from sossdp_ray.bounds.prices.cells import (
    CELL,
    CELL_WORK,
    NEVER,
    PAIR_WORK,
    TALLY,
    Cell,
    CoverProblem,
    Tally,
    Workspace,
    enter_child,
    find_level,
    measure,
)
from sossdp_ray.bounds.prices.neighbourhoods import (
    Neighbourhood,
    push_neighbourhood,
    refresh_prices,
)
from sossdp_ray.bounds.prices.profit_bounds import SECANTS, STEPS, PointBlock
from sossdp_ray.bounds.prices.quartering import (
    LEAF,
    MOST_CELLS,
    SUMS,
    CellPath,
    Stop,
    Stream,
    quartered,
)
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.search.work import WORK
from sossdp_ray.system.jit import kernel

HALVINGS = 60  # of each axis, on average, after which rounding has the last word
LARGE_SUBTREE = 150  # cells below a cell, for it to get a block of its own and not be quartered
BLUR = 1000  # times its rounding unit, the most that a block may be coarser than a cell
MOST_COSTLY_CELLS = 4096  # that are passed to the next fit as places to try centres
PASS_WORK = WORK.quartering_factor


class WalkResult(NamedTuple):
    stream: Stream
    axes: Indices  # with `sides`, the path to the next cell
    sides: Indices
    is_done: bool
    costly_cells: (
        Floats  # a row for some of the cells that cost the bound most: the middle, and the cost
    )
    level_deficit: float  # by how much the lowest level of a cell is below 0
    work: float
    visits: float  # pairs of a cell and a point


def walk(
    problem: CoverProblem,
    prices: Floats,
    first_axes: Indices,
    first_sides: Indices,
    top: int,
    budget: float,
    scratch: PointBlock,
    meter: Floats,
) -> WalkResult:
    """Go from the cell on this path to the end of its ancestor at depth `top`, or of the `budget`.

    `prices` are lowered in place, and the work is added to `meter[0]` as it goes. `scratch`
    is 3 x max(n, CHUNK), in the precision to work in.
    """
    n, d = problem.points.shape
    depths = (HALVINGS + 2 * len(problem.shifts)) * d + 2
    path = CellPath(
        lows=np.tile(problem.low, (depths, 1)),
        highs=np.tile(problem.high, (depths, 1)),
        axes=np.pad(first_axes, (0, depths - len(first_axes))),
        sides=np.pad(first_sides, (0, depths - len(first_sides))),
        sums=np.empty((depths, SUMS)),
    )
    space = Workspace(
        prices=prices,
        scratch=scratch,
        epsilon=float(np.finfo(scratch.dtype).eps),
        probes=np.zeros((depths, d + 1)),
        probe=np.empty(d + 1),
        kept=np.empty(n + 1, np.int64),
        amounts=np.empty((2, len(problem.limit.ratios))),
    )
    space.probes[0, d] = 1.0
    cells: Any = np.zeros(depths, CELL)
    cells["boxed"] = problem.boxed
    cells["tried_at"] = NEVER
    cells["usual_subtree"] = 1e9
    tally = np.zeros(1, TALLY)[0]
    tally.forced = len(first_axes)
    tally.multiplier = problem.limit.tilt
    costly_cells = np.zeros((MOST_COSTLY_CELLS, d + 1))

    stream, depth = _search(problem, space, path, cells, tally, costly_cells, top, budget, meter)
    return WalkResult(
        stream=stream,
        axes=path.axes[:depth],
        sides=path.sides[:depth],
        is_done=depth == top,
        costly_cells=costly_cells[: tally.found],
        level_deficit=float(tally.level_deficit),
        work=float(tally.work),
        visits=float(tally.visits),
    )


@kernel
def _search(
    problem: CoverProblem,
    space: Workspace,
    path: CellPath,
    cells: Any,
    tally: Tally,
    costly_cells: Floats,
    top: int,
    budget: float,
    meter: Floats,
) -> tuple[Stream, int]:
    """Return the stream of the cells that were visited, and the depth of the next one."""
    n, d = problem.points.shape
    lows, highs, axes, sides, _ = path
    is_limited = len(problem.limit.ratios) > 0
    may_quarter = not problem.pair_count and not is_limited
    around = Neighbourhood(space.scratch[:0], np.arange(n), np.arange(0), np.zeros(d), 0.0)
    stack = [around]
    repairs_seen = np.zeros(len(cells) + 1, np.int64)  # by block
    stream = np.empty(1 << 16, np.uint8)
    work_before = meter[0]
    depth = block_index = 0
    wants_block = True
    while True:
        cell = cells[depth]
        measure(lows, highs, depth, cell)
        if not cell.is_clear:
            find_level(problem, lows[depth], highs[depth], cell)
        level = max(cell.level, 0.0)

        # Find its points, and bound what they pay.
        if cell.block_index != block_index:
            block_index = cell.block_index
            around = stack[block_index]
        if block_index and repairs_seen[block_index] < tally.repairs:
            refresh_prices(around.block, d, around.members, space.prices, tally)
        from_row = d + SECANTS
        on_axis = 0
        slope = 0.0
        edge = 0.0
        repairs_seen[block_index] = tally.repairs
        if wants_block:
            probe = space.probes[depth]
            around = push_neighbourhood(
                problem, space, stack, lows[depth], highs[depth], probe, cell, tally
            )
            block_index = cell.block_index
            repairs_seen[block_index] = tally.repairs
        else:
            parent = cells[depth - 1]
            from_row = parent.row
            on_axis = axes[depth - 1]
            slope, edge = _secant_step(
                lows[depth - 1, on_axis], highs[depth - 1, on_axis], parent.cut, sides[depth - 1]
            )
            edge -= around.origin[on_axis]
        size = len(around.members)
        bound_plainly(
            around.block, d, size, from_row, on_axis, slope, edge, space.epsilon, cell, tally
        )

        # Tighten the bound while it is too high.
        is_plain = may_quarter and cell.reach > problem.least_reaches[cell.boxed]
        is_plain &= cell.box_part > problem.slack
        if len(around.pair_starts) and cell.profit_bound > level:
            count_cannot_links(around.block, d, around.pair_starts, cell, tally)
        if is_limited and cell.profit_bound > level:
            count_limit(problem, space, around, depth, cell, tally)
        has_free_axes = cell.boxed < d and not is_plain
        if (
            has_free_axes
            and cell.profit_bound > level
            and are_free_axes_worth_counting(cell, level, problem.slack)
        ):
            count_free_axes(space, around, depth, cell, tally)

        # Close the cell, or finish its subtree by quartering, or cut it.
        is_new = depth >= tally.forced
        is_small = cell.box_part + cell.free_part <= problem.slack or depth + 2 >= len(cells)
        is_done = cell.is_clear and is_new and (cell.profit_bound <= level or is_small)
        finest = BLUR * space.epsilon * around.radius**2
        if not wants_block and _needs_own_block(cell, d, level, finest, is_new, is_done):
            wants_block = True
            continue
        if tally.cells + 2 * MOST_CELLS > len(stream):
            stream = np.concatenate((stream, stream))
        if is_done:
            _record(stream, LEAF, tally)
            if cell.profit_bound > level or cell.level < 0:
                _pay_for_leaf(space, around, path, depth, cell, tally, costly_cells)
        elif is_plain and cell.is_clear and is_new and cell.usual_subtree <= LARGE_SUBTREE:
            is_done = _quarter(
                problem, space.epsilon, around, path, depth, cell, tally, stream, budget
            )

        if is_done:
            meter[0] = work_before + tally.work
            depth = _backtrack(sides, cells, depth, top, tally)
            if depth == top or tally.work >= budget:
                return stream[: tally.cells], depth
            depth -= 1
        else:
            _choose_cut(lows, highs, axes, sides, depth, cell, tally, stream)
        child = cells[depth + 1]
        enter_child(
            lows, highs, space.probes, depth, axes[depth], sides[depth], cells[depth], child
        )
        wants_block = child.boxed > cells[depth].boxed
        depth += 1


@kernel
def _secant_step(low: float, high: float, cut: float, side: int) -> tuple[float, float]:
    """Return the slope and the edge: on this side of the cut, a secant gains slope (x - edge)."""
    if side:
        return cut - low, high
    return cut - high, low


@kernel
def _needs_own_block(
    cell: Cell, d: int, level: float, finest: float, is_new: bool, is_leaf: bool
) -> bool:
    """It does if its parent's block is too coarse for it, or is full, or holds many far points."""
    if cell.profit_bound > level and cell.reach < finest:
        return True
    steps = cell.row - d - SECANTS
    would_pay = 2 * steps > cell.boxed and cell.usual_subtree > LARGE_SUBTREE and is_new
    return bool((steps == STEPS or would_pay) and not is_leaf)


@kernel
def _record(stream: Stream, axis_or_leaf: int, tally: Tally) -> None:
    stream[tally.cells] = axis_or_leaf
    tally.cells += 1


@kernel
def _pay_for_leaf(
    space: Workspace,
    around: Neighbourhood,
    path: CellPath,
    depth: int,
    cell: Cell,
    tally: Tally,
    costly_cells: Floats,
) -> None:
    """Repair a leaf that is too high, and note where it lies for the next fit."""
    d = len(around.origin)
    level = max(cell.level, 0.0)
    loss = max(cell.profit_bound - level, 0.0) + max(-cell.level - tally.level_deficit, 0.0)
    tally.level_deficit = max(tally.level_deficit, -cell.level)
    if cell.profit_bound > level:
        repair(around.block, d, around.members, space.prices, level, cell, tally)
    slot = tally.found % MOST_COSTLY_CELLS
    if loss > costly_cells[slot, d]:
        for j in range(d):
            middle = (path.lows[depth, j] + path.highs[depth, j]) / 2
            costly_cells[slot, j] = middle if j < cell.boxed else space.probes[depth, j]
        costly_cells[slot, d] = loss
    tally.found += loss > 0


@kernel
def _quarter(
    problem: CoverProblem,
    epsilon: float,
    around: Neighbourhood,
    path: CellPath,
    depth: int,
    cell: Cell,
    tally: Tally,
    stream: Stream,
    budget: float,
) -> bool:
    """Return whether quartering ends the cell's subtree. If not, it leaves a path to follow."""
    size = len(around.members)
    steps_left = STEPS - (cell.row - len(around.origin) - SECANTS)
    deepest = min(depth + 2 * steps_left, len(path.axes) - 2)
    if depth + 2 > deepest:
        return False
    pass_work = PASS_WORK * (CELL_WORK + size * PAIR_WORK)
    least_reach = max(BLUR * epsilon * around.radius**2, problem.least_reaches[cell.boxed])
    stop = Stop(deepest, least_reach, problem.slack, (budget - tally.work) / pass_work)
    level = max(cell.level, 0.0) / sum_rounding(epsilon, size)
    count, passes, last = quartered(
        around.block,
        size,
        cell.row,
        around.origin,
        cell.boxed,
        level,
        stop,
        path,
        depth,
        stream[tally.cells :],
    )
    tally.cells += count
    tally.forced = last
    tally.work += passes * pass_work
    tally.visits += (count - 1) * size
    cell.usual_subtree = _learnt(cell.usual_subtree, count)
    return last == depth


@kernel
def _choose_cut(
    lows: Floats,
    highs: Floats,
    axes: Indices,
    sides: Indices,
    depth: int,
    cell: Cell,
    tally: Tally,
    stream: Stream,
) -> None:
    """Cut at a rule's face, or else halve the first free axis or the widest boxed one."""
    is_new = depth >= tally.forced
    if not cell.is_clear:
        axes[depth] = cell.face_axis
    else:
        if is_new:
            is_free_part_large = cell.boxed == 0 or cell.free_part >= OPENING * cell.box_part
            opens = cell.boxed < lows.shape[1] and is_free_part_large
            axes[depth] = cell.boxed if opens else cell.widest
            _record(stream, axes[depth], tally)
        cell.cut = (lows[depth, axes[depth]] + highs[depth, axes[depth]]) / 2
    cell.cells_before = tally.cells
    if is_new:
        sides[depth] = 0


@kernel
def _backtrack(sides: Indices, cells: Any, depth: int, top: int, tally: Tally) -> int:
    """Turn the path to the next cell and return its depth, or return `top` if there is none."""
    while depth > top and sides[depth - 1]:
        depth -= 1
        cell = cells[depth]
        cell.usual_subtree = _learnt(cell.usual_subtree, tally.cells - cell.cells_before)
    if depth > top:
        sides[depth - 1] = 1
        tally.forced = 0
    return depth


@kernel
def _learnt(usual: float, cells: float) -> float:
    """Return a moving average that forgets a far greater past at once."""
    return 0.75 * min(usual, 4 * cells) + 0.25 * cells
