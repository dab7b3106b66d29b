"""*Sift* a small subtree in float32: mark the cells whose leaves are all plainly within the level.

Only the others need float64. docs/certificates.md derives the margins.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.proof.ranges import Array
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
    """This *sieve*, the float32 copy of a page, or a wider one."""
    if size + LANES <= sieve.shape[1]:
        return sieve
    return np.empty((d + PAYMENTS + DEEPEST + 1, (size // LANES + 2) * LANES + 16), np.float32)


@exact_kernel
def load(sieve: Array, page: Array, size: int, d: int, row: int, corners: Array) -> float:
    """Copy a cell's page, with its `row` of payments raised by all the rounding to come.

    Returns the total weight, of which the sieve holds shares; or 0 if float32 will not do.
    """
    boxed = corners.shape[1]
    sizes, total = np.abs(page[row, :size]), page[d, :size].sum()
    for j in range(boxed):
        middle = (corners[0, j] + corners[1, j]) / 2
        half = max(middle - corners[0, j], corners[1, j] - middle)
        for i in range(size):
            sieve[j, i] = page[j, i] - middle
            sizes[i] += 2 * half * (abs(page[j, i] - middle) + half)
        if half < LEAST_HALF_SIDE:
            return 0.0
    if not (size and total > 0 and sizes.max() <= MOST_PAYMENT):
        return 0.0
    for i in range(size):
        sieve[boxed + WEIGHTS, i] = page[d, i] / total
        sieve[boxed + PAYMENTS, i] = page[row, i] + (2 * DEEPEST + 16) * UNIT * sizes[i]
    sieve[: boxed + PAYMENTS + 1, size : size + LANES] = 0
    return float(total)


@exact_kernel
def sift(
    sieve: Array, size: int, corners: Array, level: float, stream: Array, sizes: Array, marks: Array
) -> None:
    """Set `marks` for the subtree that `stream` begins with. `level` is for each unit of weight."""
    boxed, width = corners.shape[1], -(-size // LANES) * LANES
    most = level * (1 - (RUN + 16) * UNIT - 1e-15 * size) - UNDERFLOW * size
    middles, box = (corners[0] + corners[1]) / 2, corners.copy()
    places, turns = np.zeros(DEEPEST, np.int64), np.zeros(DEEPEST, np.int64)
    faces, paid = np.empty((DEEPEST, 2)), np.empty((DEEPEST, 2))
    depth, last_axis, last = 0, 0, _Step(0.0, 0.0)
    while depth >= 0:
        at, side = places[depth], turns[depth]
        axis, second = stream[at], at + 1 + sizes[at + 1]
        if axis >= boxed:
            depth -= 1
            continue
        if side == 0:
            faces[depth, 0], faces[depth, 1] = box[0, axis], box[1, axis]
        low, high = faces[depth, 0], faces[depth, 1]
        cut, origin = (low + high) / 2, middles[axis]
        down, up = _Step(cut - high, low - origin), _Step(cut - low, high - origin)
        if side == 0:
            row = boxed + PAYMENTS + depth + 1
            paid[depth, 0], paid[depth, 1] = _halves(
                sieve, width, boxed, row, last_axis, last, axis, down, up
            )
        if side == 2:
            box[0, axis], box[1, axis] = low, high
            marks[at] = marks[at + 1] and marks[second]
            depth -= 1
            continue
        child, turns[depth] = second if side else at + 1, side + 1
        marks[child] = paid[depth, side] <= most
        if not marks[child] and stream[child] != LEAF and depth + 1 < DEEPEST:
            box[0, axis], box[1, axis] = (cut, high) if side else (low, cut)
            depth, last_axis, last = depth + 1, axis, up if side else down
            places[depth], turns[depth] = child, 0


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
    single, zero = np.float32, np.float32(0)
    slope, edge = single(last.slope), single(last.edge)
    down, low = single(to_lower.slope), single(to_lower.edge)
    up, high = single(to_upper.slope), single(to_upper.edge)
    lower = upper = 0.0
    for first in range(0, width, RUN):
        below = above = zero
        for i in range(np.uint64(first), np.uint64(min(first + RUN, width))):
            pays = sieve[row - 1, i] + slope * (sieve[last_axis, i] - edge)
            sieve[row, i], weight, place = pays, sieve[boxed + WEIGHTS, i], sieve[axis, i]
            below += weight * max(pays + down * (place - low), zero)
            above += weight * max(pays + up * (place - high), zero)
        lower, upper = lower + float(below), upper + float(above)
    return lower, upper
