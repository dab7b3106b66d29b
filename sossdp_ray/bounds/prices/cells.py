"""The cells of the spatial search: boxes of possible means, and what is known of each."""

from typing import Any, NamedTuple

import numpy as np

from sossdp_ray.bounds.prices.limited import LoadLimit
from sossdp_ray.bounds.prices.profit_bounds import PointBlock
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.search.work import WORK
from sossdp_ray.system.jit import kernel

PAIR_WORK = WORK.cover_pair
CELL_WORK = WORK.cover_cell
ENTRY_WORK = WORK.cover_entry
NEVER = 1e300  # kernels assume finite numbers

Cell = Any  # a record of the type CELL
Tally = Any  # a record of the type TALLY

# The search keeps one of these for each depth. The box itself is in the `Path`.
CELL = np.dtype(
    (
        np.record,
        [
            ("boxed", np.int64),  # how many axes it limits; the others are free
            ("widest", np.int64),  # of those axes
            ("reach", np.float64),  # its squared half diagonal
            ("is_clear", np.int64),  # whether no face of a rule's box crosses it
            ("face_axis", np.int64),  # that of the first face that does
            ("cut", np.float64),  # where it is cut in two
            ("level", np.float64),  # that its profits must not exceed; valid once it is clear
            ("block_index", np.int64),  # of the neighbourhood that holds its points
            ("row", np.int64),  # of its secants in that block
            ("paid_row", np.int64),  # the same, or that of the secants less the charges for load
            ("total", np.float64),  # the sum of what its points pay at most
            ("paying", np.float64),  # the weight of those that pay
            ("charge", np.float64),  # for the limit on load
            ("profit_bound", np.float64),
            ("box_part", np.float64),  # about what halving the box could take off that bound
            ("free_part", np.float64),  # and what boxing the free axes could
            (
                "saving",
                np.float64,
            ),  # what counting the free axes last saved, for each unit of weight
            ("free_loss", np.float64),  # the free part at that time, likewise
            ("tried_at", np.float64),  # the reach at that time
            ("cells_before", np.float64),  # in the stream
            ("usual_subtree", np.float64),  # the cells that usually lie below one of this depth
        ],
    )
)
TALLY = np.dtype(
    (
        np.record,
        [
            ("cells", np.int64),  # in the stream
            ("repairs", np.int64),
            ("found", np.int64),  # cells that cost the bound something
            ("forced", np.int64),  # the depth down to which the path is already chosen
            ("level_deficit", np.float64),
            ("work", np.float64),
            ("visits", np.float64),
            ("multiplier", np.float64),  # of the limit on load, in the last cell that needed one
        ],
    )
)


class CoverProblem(NamedTuple):
    """What a cover is of."""

    points: Floats  # n x d
    weights: Floats
    pair_count: int  # the first points are cannot-linked, two by two
    low: Floats  # with `high`, a box around all the points
    high: Floats
    boxed: int  # how many axes the first cell counts as boxed
    rule_lows: Floats  # rules x d
    rule_highs: Floats
    faced_axes: int  # no rule has a face inside the first cell on any axis from this one on
    shifts: Floats  # by rule: what it adds to the level inside its box
    level: float
    slack: float  # a cell is repaired once its size adds no more than this to its profit bound
    limit: LoadLimit
    least_reaches: Floats  # by the boxed axes: of a cell whose plain profit bound is about as good


class Workspace(NamedTuple):
    """The arrays that the search writes to."""

    prices: Floats  # which it lowers
    scratch: PointBlock  # 3 x max(n, CHUNK), in the precision to work in
    epsilon: float  # of that precision
    probes: (
        Floats  # by depth: a likely mean on the free axes, and then a level; see `free_axes_bound`
    )
    probe: Floats  # one of them, measured from a block's origin
    kept: Indices  # n + 1
    amounts: Floats  # 2 x n under a limit on load


@kernel
def measure(lows: Floats, highs: Floats, depth: int, cell: Cell) -> None:
    """Set the cell's reach and widest axis."""
    reach = 0.0
    widest = 0
    for j in range(cell.boxed):
        side = highs[depth, j] - lows[depth, j]
        reach += side * side / 4
        if side > highs[depth, widest] - lows[depth, widest]:
            widest = j
    cell.reach = reach
    cell.widest = widest


@kernel
def find_level(problem: CoverProblem, low: Floats, high: Floats, cell: Cell) -> None:
    """Set the cell's level, or else the first face of a rule's box that crosses it."""
    level = problem.level
    for rule in range(len(problem.shifts)):
        rule_low = problem.rule_lows[rule]
        rule_high = problem.rule_highs[rule]
        meets = True
        for j in range(len(low)):
            meets &= low[j] < rule_high[j] and rule_low[j] < high[j]
        if not meets:
            continue
        for j in range(len(low)):
            for face in (rule_low[j], rule_high[j]):
                if low[j] < face < high[j]:
                    cell.face_axis = j
                    cell.cut = face
                    cell.level = level
                    return
        level += problem.shifts[rule]
    cell.level = level
    cell.is_clear = True


@kernel
def enter_child(
    lows: Floats,
    highs: Floats,
    probes: Floats,
    depth: int,
    axis: int,
    side: int,
    cell: Cell,
    child: Cell,
) -> None:
    """Make `child` the part of the cell at `depth` that lies on this side of its cut."""
    d = lows.shape[1]
    for j in range(d):
        lows[depth + 1, j] = lows[depth, j]
        highs[depth + 1, j] = highs[depth, j]
    if side:
        lows[depth + 1, axis] = cell.cut
    else:
        highs[depth + 1, axis] = cell.cut
    if cell.boxed < d:
        for j in range(d + 1):
            probes[depth + 1, j] = probes[depth, j]
    child.boxed = max(cell.boxed, axis + 1)
    child.level = cell.level
    child.is_clear = cell.is_clear
    child.block_index = cell.block_index
    child.row = cell.row + 1
    child.saving = cell.saving
    child.free_loss = cell.free_loss
    child.tried_at = NEVER if child.boxed > cell.boxed else cell.tried_at
