"""*Sift* a small subtree in float32: mark the cells whose leaves are all plainly within the level.

Only the others need float64. docs/certificates.md derives the margins.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.certificate.ranges import Array
from sossdp_ray.system.jit import exact_kernel, kernel

LEAF = 255  # in a stream, whose other entries are the axes that cells are halved on
DEEPEST = 40  # halvings in a sifted subtree
UNIT = 2.0**-24  # the relative error of one rounding
RUN, LANES = 512, 32  # terms that are summed in float32; and a multiple of those that are read
LEAST_HALF_SIDE, MOST_PAYMENT = 1e-12, 1e12  # so that all is in range
UNDERFLOW = 1e-20  # more than underflow can add for one point
WEIGHTS, PAYMENTS = 0, 1  # rows of a sieve, counted from the last boxed axis


class _Step(NamedTuple):
    """From a cell to one of its halves, a payment gains slope (x - edge)."""

    slope: float
    edge: float


@exact_kernel
def with_room(sieve: Array, d: int, size: int) -> Array:
    """This *sieve*, the float32 copy of a block, or a wider one."""
    if size + LANES <= sieve.shape[1]:
        return sieve
    return np.empty((d + PAYMENTS + DEEPEST + 1, (size // LANES + 2) * LANES + 16), np.float32)


@exact_kernel
def load(sieve: Array, block: Array, size: int, d: int, row: int, corners: Array) -> float:
    """Copy a cell's block, with its `row` of payments raised by all the rounding to come.

    Returns the total weight, of which the sieve holds shares; or 0 if float32 will not do.
    """
    boxed = corners.shape[1]
    sizes = np.abs(block[row, :size])
    total = block[d, :size].sum()
    for j in range(boxed):
        middle = (corners[0, j] + corners[1, j]) / 2
        half = max(middle - corners[0, j], corners[1, j] - middle)
        for i in range(size):
            sieve[j, i] = block[j, i] - middle
            sizes[i] += 2 * half * (abs(block[j, i] - middle) + half)
        if half < LEAST_HALF_SIDE:
            return 0.0
    if not (size and total > 0 and sizes.max() <= MOST_PAYMENT):
        return 0.0
    for i in range(size):
        sieve[boxed + WEIGHTS, i] = block[d, i] / total
        sieve[boxed + PAYMENTS, i] = block[row, i] + (2 * DEEPEST + 16) * UNIT * sizes[i]
    sieve[: boxed + PAYMENTS + 1, size : size + LANES] = 0
    return float(total)


@exact_kernel
def sift(
    sieve: Array, size: int, corners: Array, level: float, stream: Array, sizes: Array, marks: Array
) -> None:
    """Set `marks` for the subtree that `stream` begins with. `level` is for each unit of weight."""
    boxed = corners.shape[1]
    width = -(-size // LANES) * LANES
    most = level * (1 - (RUN + 16) * UNIT - 1e-15 * size) - UNDERFLOW * size
    middles = (corners[0] + corners[1]) / 2
    box = corners.copy()
    places = np.zeros(DEEPEST, np.int64)
    turns = np.zeros(DEEPEST, np.int64)
    faces = np.empty((DEEPEST, 2))
    paid = np.empty((DEEPEST, 2))
    depth = 0
    last_axis = 0
    last = _Step(0.0, 0.0)
    while depth >= 0:
        at = places[depth]
        side = turns[depth]
        axis = stream[at]
        second = at + 1 + sizes[at + 1]
        if axis >= boxed:
            depth -= 1
            continue
        if side == 0:
            faces[depth, 0] = box[0, axis]
            faces[depth, 1] = box[1, axis]
        low = faces[depth, 0]
        high = faces[depth, 1]
        cut = (low + high) / 2
        origin = middles[axis]
        down = _Step(cut - high, low - origin)
        up = _Step(cut - low, high - origin)
        if side == 0:
            row = boxed + PAYMENTS + depth + 1
            paid[depth, 0], paid[depth, 1] = _halves(
                sieve, width, boxed, row, last_axis, last, axis, down, up
            )
        if side == 2:
            box[0, axis] = low
            box[1, axis] = high
            marks[at] = marks[at + 1] and marks[second]
            depth -= 1
            continue
        child = second if side else at + 1
        turns[depth] = side + 1
        marks[child] = paid[depth, side] <= most
        if not marks[child] and stream[child] != LEAF and depth + 1 < DEEPEST:
            box[0, axis], box[1, axis] = (cut, high) if side else (low, cut)
            depth = depth + 1
            last_axis = axis
            last = up if side else down
            places[depth] = child
            turns[depth] = 0


@kernel
def _halves(
    sieve: Array,
    width: int,
    boxed: int,
    row: int,
    last_axis: int,
    last: _Step,
    axis: int,
    to_lower: _Step,
    to_upper: _Step,
) -> tuple[float, float]:
    """Fill in a cell's `row` from its parent's, and sum what is paid in each of its halves."""
    single = np.float32
    zero = np.float32(0)
    slope = single(last.slope)
    edge = single(last.edge)
    down = single(to_lower.slope)
    low = single(to_lower.edge)
    up = single(to_upper.slope)
    high = single(to_upper.edge)
    lower = upper = 0.0
    for first in range(0, width, RUN):
        below = above = zero
        for i in range(np.uint64(first), np.uint64(min(first + RUN, width))):
            pays = sieve[row - 1, i] + slope * (sieve[last_axis, i] - edge)
            sieve[row, i], weight, place = pays, sieve[boxed + WEIGHTS, i], sieve[axis, i]
            below += weight * max(pays + down * (place - low), zero)
            above += weight * max(pays + up * (place - high), zero)
        lower = lower + float(below)
        upper = upper + float(above)
    return lower, upper
