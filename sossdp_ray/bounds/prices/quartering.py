"""*Quartering*: the quick walk of a subtree whose cells need only the plain profit bound.

Nearly all cells lie near the leaves. One pass over the points bounds the profit in a cell's two
halves and four quarters, so only about one cell in four takes a pass.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.prices.profit_bounds import CHUNK, PRICES, WEIGHTS, ZERO, PointBlock, padded
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel

Stream = NDArray[np.uint8]  # for each cell in turn: the axis that it is halved on, or LEAF

LEAF = 255
MOST_CELLS = 20_000  # in one subtree, which may overrun this by a few
HALVES, QUARTERS, PAYING, SUMS = 0, 2, 6, 7  # the columns of `CellPath.sums`


class CellPath(NamedTuple):
    """By depth: the cells from the first one down to the one in hand."""

    lows: Floats
    highs: Floats
    axes: Indices  # that it is cut on
    sides: Indices  # 0 while the path goes into its lower part, and then 1
    sums: Floats  # in quartering: what is paid in its halves and quarters, and the weight that pays


class Stop(NamedTuple):
    """An open cell beyond any of these ends the quartering."""

    depth: int
    reach: float  # the least squared half diagonal
    slack: float  # see `CoverProblem`
    passes: float


class _Faces(NamedTuple):
    """Of an interval and its two halves, from the block's origin."""

    low: float
    middle: float
    high: float


@kernel
def quartered(
    block: PointBlock,
    size: int,
    row: int,
    origin: Floats,
    boxed: int,
    level: float,
    stop: Stop,
    path: CellPath,
    top: int,
    stream: Stream,
) -> tuple[int, int, int]:
    """Walk below the open cell at the depth `top`, whose secants are in `row`, into `stream`.

    A cell is closed if the sum of what is paid in it is within `level`. The rows below are used up.
    Returns the cells, the passes, and the depth of the cell that ended it, or else `top`.
    """
    lows, highs, axes, sides, sums = path
    width = padded(size)
    for i in range(size, width):
        block[row, i] = 0
    depth = top
    cells = 0
    passes = 0
    turn = 0
    while True:
        if turn == 0:
            first, second = _widest(lows, highs, depth, boxed)
            axes[depth] = first
            axes[depth + 1] = second
            _quarter(block, width, row + 1 + (depth - top) // 2, origin, path, depth, depth == top)
            stream[cells] = first
            cells = cells + 1
            passes = passes + 1
        if turn >= 4:
            if depth == top:
                return cells, passes, top
            depth -= 2
            turn = 2 * sides[depth] + sides[depth + 1] + 1
            continue
        if turn % 2 == 0:
            is_closed = sums[depth, HALVES + turn // 2] <= level
            stream[cells] = LEAF if is_closed else axes[depth + 1]
            cells = cells + 1
            if is_closed:
                turn += 2
                continue
        if sums[depth, QUARTERS + turn] <= level:
            stream[cells] = LEAF
            cells = cells + 1
            turn = turn + 1
            continue
        sides[depth] = turn // 2
        sides[depth + 1] = turn % 2
        reach = _enter(path, depth, boxed)
        is_small = reach < stop.reach or reach * sums[depth, PAYING] <= stop.slack
        depth = depth + 2
        turn = 0
        if is_small or depth + 2 > stop.depth or passes >= stop.passes or cells >= MOST_CELLS:
            return cells, passes, depth


@kernel
def _widest(lows: Floats, highs: Floats, depth: int, boxed: int) -> tuple[int, int]:
    """The cell's widest axis, and that of its halves."""
    first = second = 0
    most = next_most = -1.0
    for j in range(boxed):
        side = highs[depth, j] - lows[depth, j]
        if side > most:
            first, second, most, next_most = j, first, side, most
        elif side > next_most:
            second = j
            next_most = side
    return first, second if 2 * next_most > most else first


@kernel
def _enter(path: CellPath, depth: int, boxed: int) -> float:
    """Make the quarter on the path the cell two below, and return its squared half diagonal."""
    lows = path.lows
    highs = path.highs
    below = depth + 2
    reach = 0.0
    for j in range(boxed):
        lows[below, j] = lows[depth, j]
        highs[below, j] = highs[depth, j]
    for step in range(depth, below):
        axis = path.axes[step]
        middle = (lows[below, axis] + highs[below, axis]) / 2
        if path.sides[step]:
            lows[below, axis] = middle
        else:
            highs[below, axis] = middle
    for j in range(boxed):
        reach += (highs[below, j] - lows[below, j]) ** 2 / 4
    return reach


@kernel
def _faces(path: CellPath, depth: int, origin: Floats, side: int) -> tuple[_Faces, _Faces]:
    """On the cell's axis, and on that of its half on `side`."""
    first = path.axes[depth]
    second = path.axes[depth + 1]
    low = path.lows[depth, first]
    high = path.highs[depth, first]
    middle = (low + high) / 2
    at = origin[first]
    least = path.lows[depth, second]
    most = path.highs[depth, second]
    if second == first:
        least, most = (middle, high) if side else (low, middle)
    between = (least + most) / 2
    to = origin[second]
    return _Faces(low - at, middle - at, high - at), _Faces(least - to, between - to, most - to)


@kernel
def _step(faces: _Faces, side: int, real: Any) -> tuple[Any, Any]:
    """The slope and the edge: in the half on `side`, a secant gains slope (x - edge)."""
    if side:
        return real(faces.middle - faces.low), real(faces.high)
    return real(faces.middle - faces.high), real(faces.low)


@kernel
def _quarter(
    block: PointBlock,
    width: int,
    row: int,
    origin: Floats,
    path: CellPath,
    depth: int,
    is_top: bool,
) -> None:
    """Fill in the cell's `sums`, and its `row` of what each point pays at most.

    The row before holds that for the cell two above or, if this one `is_top`, its own secants.
    """
    real: Any = block.dtype.type
    weights = len(origin) + WEIGHTS
    a = path.axes[depth]
    b = path.axes[depth + 1]
    p = q = len(origin) + PRICES
    slope_p = real(1)
    edge_p = real(0)
    slope_q = real(0)
    edge_q = real(0)
    if not is_top:
        p = path.axes[depth - 2]
        q = path.axes[depth - 1]
        first, second = _faces(path, depth - 2, origin, path.sides[depth - 2])
        slope_p, edge_p = _step(first, path.sides[depth - 2], real)
        slope_q, edge_q = _step(second, path.sides[depth - 1], real)
    # Slopes and edges, named by the sides that lead to a half or a quarter.
    own, of_lower = _faces(path, depth, origin, 0)
    of_upper = _faces(path, depth, origin, 1)[1]
    (s0, e0) = _step(own, 0, real)
    (s1, e1) = _step(own, 1, real)
    (s00, e00) = _step(of_lower, 0, real)
    (s01, e01) = _step(of_lower, 1, real)
    (s10, e10) = _step(of_upper, 0, real)
    (s11, e11) = _step(of_upper, 1, real)
    sums = path.sums
    for column in range(SUMS):
        sums[depth, column] = 0
    for start in range(0, width, CHUNK):
        t0 = t1 = t00 = t01 = t10 = t11 = held = real(0)
        for i in range(np.uint64(start), np.uint64(min(start + CHUNK, width))):
            pays = block[row - 1, i] + slope_p * (block[p, i] - edge_p)
            pays += slope_q * (block[q, i] - edge_q)
            block[row, i], weight, x, y = pays, block[weights, i], block[a, i], block[b, i]
            lower = pays + s0 * (x - e0)
            upper = pays + s1 * (x - e1)
            held += weight if pays > ZERO else ZERO
            t0 += weight * max(lower, ZERO)
            t1 += weight * max(upper, ZERO)
            t00 += weight * max(lower + s00 * (y - e00), ZERO)
            t01 += weight * max(lower + s01 * (y - e01), ZERO)
            t10 += weight * max(upper + s10 * (y - e10), ZERO)
            t11 += weight * max(upper + s11 * (y - e11), ZERO)
        for column, total in enumerate((t0, t1, t00, t01, t10, t11, held)):
            sums[depth, column] += total
