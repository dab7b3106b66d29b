"""Follow a certificate's tree of cells, and lower prices where a profit may exceed the level.

So the tree cannot make a bound false: a poor one only makes it weak.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.certificate.charges import CHARGED, Limit, charged
from sossdp_ray.certificate.profit_bounds import (
    STEPS,
    free_axes_bound,
    in_reach,
    narrow,
    new_block,
    plain,
    repair,
    restart,
)
from sossdp_ray.certificate.ranges import Array
from sossdp_ray.certificate.sifting import LEAF, load, sift, with_room
from sossdp_ray.system.jit import exact_kernel

DONE, MALFORMED = -1, -2  # in place of a depth
LARGE_SUBTREE = 60  # cells below a cell
LEAST_SIFTED, MOST_SIFTED = 12, 250  # cells in a subtree
MOST_EVER_SIFTED = 8000  # in that of a small cell
SMALL = 0.5  # of the mean price: the squared half diagonal of such a cell
TURNS = 16  # runs of cells in a stream, for each thread
PROBES = 5  # tried on a leaf with free axes, and if none will do,
OWN_HALVINGS = 60  # it is halved up to this many times more,
OWN_CELLS = 100_000  # into this many cells in all, beyond as many as the stream has
OPENING = 8  # a free axis is halved once it is this many times as wide as any boxed one,
HALVINGS_FIRST = 3  # but as that raises the profit bound, not before so many for each boxed axis,
BOXED_FIRST = 16  # or so many in all


class Claim(NamedTuple):
    """No cluster's profit is above `level`, plus the `shifts` of the boxes that hold its mean."""

    table: Array  # d + 1 rows: the points' coordinates, and their weights
    pair_count: int  # the first points are cannot-linked, two by two
    level: float
    boxes: Array  # rules x 2 x d
    shifts: Array
    faced_axes: int  # no box has a face inside the first cell on any axis from this one on
    limit: Limit
    mean_price: float  # before any repair


class CellStack(NamedTuple):
    """By depth: the cells from the first one down to the one in hand."""

    corners: Array  # depths x 2 x d. A cell holds its low faces, and not its high ones.
    boxed: Array  # the axes from this one on are free
    axes: Array  # that it is cut on
    cuts: Array
    sides: Array  # 0 while the path goes into its lower part, and then 1
    levels: Array  # NaN if a face of a rule's box may cross it
    sizes: Array  # about how many cells lie below it
    own: Array  # how many halvings lie between it and the certificate's leaf

    @classmethod
    def of(cls, box: Array, boxed: int, deepest: int) -> "CellStack":
        depths = deepest + OWN_HALVINGS + 2
        return cls(
            corners=np.tile(box, (depths, 1, 1)),
            boxed=np.full(depths, boxed),
            axes=np.zeros(depths, np.int64),
            cuts=np.zeros(depths),
            sides=np.zeros(depths, np.int64),
            levels=np.full(depths, np.nan),
            sizes=np.zeros(depths, np.int64),
            own=np.zeros(depths, np.int64),
        )


class _Guess(NamedTuple):
    """What served the last leaf, and is tried first on the next."""

    probe: Array  # see `free_axes_bound`
    theta: Array  # see `charged`


@exact_kernel
def follow(
    claim: Claim,
    path: CellStack,
    depth: int,
    stream: Array,
    prices: Array,
    thread: int,
    threads: int,
) -> tuple[int, float]:
    """From the cell at `depth` to the end of `stream`, checking this thread's share of the leaves.

    Returns the next cell's depth, and by how much the lowest level is below 0.
    """
    d = len(claim.table) - 1
    room = len(path.axes)
    sizes = _subtree_sizes(stream)
    run = len(stream) // (TURNS * threads) + 1
    blocks = [claim.table] * (room + 1)
    lists = [np.arange(len(prices))] * (room + 1)
    rows = np.zeros(room, np.int64)
    guess = _Guess(np.ones(d + 1), np.ones(1))
    at = 0
    blocks_to = -1  # the block of depth t is blocks[t + 1], up to this depth
    level_deficit = 0.0
    spare = len(stream) + OWN_CELLS
    sieve = np.empty((0, 0), np.float32)
    marks = np.zeros(len(stream), np.bool_)
    sifted_to = 0  # the end of the last subtree that is this thread's to sift
    while depth >= 0 and (at < len(stream) or path.own[depth]):
        axis = -1
        cut = 0.0
        path.sizes[depth] = 0 if path.own[depth] else LARGE_SUBTREE
        if np.isnan(path.levels[depth]):
            axis, cut, path.levels[depth] = _crossing(claim, path.corners[depth])
        is_face = axis >= 0
        is_mine = True
        if not is_face and not path.own[depth]:
            is_mine = at < sifted_to or at // run % threads == thread
            axis = -1 if stream[at] == LEAF else stream[at]
            path.sizes[depth] = sizes[at]
            is_sifted = at >= sifted_to and _is_worth_sifting(claim, path, depth)
            if is_sifted and is_mine:
                blocks_to = _make_blocks_to(
                    claim, path, blocks_to, depth, prices, blocks, lists, rows
                )
                block = blocks[depth + 1]
                size = len(lists[depth + 1])
                sieve = with_room(sieve, d, size)
                corners = path.corners[depth, :, : path.boxed[depth]].copy()
                weight = load(sieve, block, size, d, rows[depth], corners)
                if weight > 0:
                    level = path.levels[depth] / weight
                    sift(sieve, size, corners, level, stream[at:], sizes[at:], marks[at:])
                sifted_to = at + sizes[at]
            if marks[at] or (is_sifted and not is_mine):
                axis = -1
                is_mine = False
                at = at + sizes[at] - 1
            at += 1
        if axis >= d or (axis >= 0 and depth + OWN_HALVINGS + 2 >= room):
            return MALFORMED, level_deficit

        is_leaf = axis < 0
        if is_leaf and is_mine:
            blocks_to = _make_blocks_to(claim, path, blocks_to, depth, prices, blocks, lists, rows)
            level_deficit = max(level_deficit, -path.levels[depth])
            axis = _settle(claim, path, depth, prices, blocks, lists, rows, guess, spare > 0)
            spare -= 2 * (axis >= 0)
        if axis < 0:
            while depth and path.sides[depth - 1]:
                depth -= 1
            depth -= 1
            if depth == DONE:
                break
            path.sides[depth] = 1
        else:
            middle = (path.corners[depth, 0, axis] + path.corners[depth, 1, axis]) / 2
            path.axes[depth] = axis
            path.cuts[depth] = cut if is_face else middle
            path.sides[depth] = 0
            path.own[depth + 1] = path.own[depth] + is_leaf
        _enter(path, depth)
        blocks_to = min(blocks_to, depth)
        depth = depth + 1
    return depth if at == len(stream) else MALFORMED, level_deficit


@exact_kernel
def _is_worth_sifting(claim: Claim, path: CellStack, depth: int) -> bool:
    """Below a large cell, new blocks would soon leave out most of its points.

    The answer decides which thread checks the leaves, so it must be the same in all of them.
    """
    size = path.sizes[depth]
    boxed = path.boxed[depth]
    if not LEAST_SIFTED <= size < MOST_EVER_SIFTED or len(claim.limit.loads) or not boxed:
        return False
    reach = _reach(path.corners[depth, 0, :boxed], path.corners[depth, 1, :boxed])
    return bool(
        path.levels[depth] > 0 and (size < MOST_SIFTED or reach <= SMALL * claim.mean_price)
    )


@exact_kernel
def _make_blocks_to(
    claim: Claim,
    path: CellStack,
    known: int,
    depth: int,
    prices: Array,
    blocks: list[Array],
    lists: list[Array],
    rows: Array,
) -> int:
    """Work out the payments on the path, from below the depth `known`. Returns `depth`."""
    for step in range(known + 1, depth + 1):
        _step(claim, path, step, prices, blocks, lists, rows, False)
    return depth


@exact_kernel
def _enter(path: CellStack, depth: int) -> None:
    """Make the next cell on the path the part of the one at `depth` that is due."""
    for j in range(path.corners.shape[2]):
        path.corners[depth + 1, 0, j] = path.corners[depth, 0, j]
        path.corners[depth + 1, 1, j] = path.corners[depth, 1, j]
    path.corners[depth + 1, 1 - path.sides[depth], path.axes[depth]] = path.cuts[depth]
    path.boxed[depth + 1] = max(path.boxed[depth], path.axes[depth] + 1)
    path.levels[depth + 1] = path.levels[depth]


@exact_kernel
def _crossing(claim: Claim, corners: Array) -> tuple[int, float, float]:
    """The axis and place of the first face that crosses a cell; or else -1, 0 and its level."""
    level = claim.level
    (low, high) = corners
    for rule, box in enumerate(claim.boxes):
        if (low < box[1]).all() and (box[0] < high).all():
            for axis in range(len(low)):
                for face in box[:, axis]:
                    if low[axis] < face < high[axis]:
                        return axis, face, np.nan
            level += claim.shifts[rule]
    return -1, 0.0, level


@exact_kernel
def _step(
    claim: Claim,
    path: CellStack,
    depth: int,
    prices: Array,
    blocks: list[Array],
    lists: list[Array],
    rows: Array,
    afresh: bool,
) -> None:
    """Work out what the points pay in the cell at `depth`: on its parent's block, or a new one."""
    d = len(claim.table) - 1
    boxed = path.boxed[depth]
    above = depth - 1
    block = blocks[depth]
    members = lists[depth]
    if depth and boxed == path.boxed[above] and not afresh:
        steps = rows[above] - d
        if steps < STEPS and (2 * steps <= boxed or path.sizes[depth] < LARGE_SUBTREE):
            axis = path.axes[above]
            side = path.sides[above]
            slope = path.cuts[above] - path.corners[above, 1 - side, axis]
            blocks[depth + 1] = block
            lists[depth + 1] = members
            rows[depth] = rows[above] + 1
            narrow(block, len(members), rows[depth], axis, slope, path.corners[above, side, axis])
            return
    low = path.corners[depth, 0, :boxed]
    high = path.corners[depth, 1, :boxed]
    kept = in_reach(block, members, prices, low, high, _allowance(claim, path, depth))
    lists[depth + 1] = members[kept]
    rows[depth] = d + 1
    blocks[depth + 1] = new_block(block, d, kept, lists[depth + 1], prices, low, high)


@exact_kernel
def _allowance(claim: Claim, path: CellStack, depth: int) -> float:
    """By how much a point's squared distance from a cell must exceed its price, to be left out.

    docs/certificates.md has the argument, under "Leaving out far points".
    """
    if not len(claim.shifts) and not len(claim.limit.loads):
        return 0.0
    boxed = path.boxed[depth]
    is_crossed = np.isnan(path.levels[depth])
    if is_crossed and boxed < claim.faced_axes:
        return np.inf
    return _reach(path.corners[depth, 0, :boxed], path.corners[depth, 1, :boxed])


@exact_kernel
def _settle(
    claim: Claim,
    path: CellStack,
    depth: int,
    prices: Array,
    blocks: list[Array],
    lists: list[Array],
    rows: Array,
    guess: _Guess,
    may_halve: bool,
) -> int:
    """Make the claim true in a leaf and return -1, or return an axis to halve it on first."""
    d = len(claim.table) - 1
    boxed = path.boxed[depth]
    level = max(path.levels[depth], 0.0)
    reach = _reach(path.corners[depth, 0, :boxed], path.corners[depth, 1, :boxed])
    probe = guess.probe
    is_limited = len(claim.limit.loads) > 0
    for afresh in (False, True):
        if afresh:  # with fewer points, less rounding and the latest prices
            _step(claim, path, depth, prices, blocks, lists, rows, True)
        block = blocks[depth + 1]
        members = lists[depth + 1]
        row = rows[depth]
        charge = 0.0
        profit_bound = plain(block, d, row, members, claim.pair_count)
        if is_limited and profit_bound > level:
            charge, profit_bound = charged(
                block, row, members, boxed, reach, claim.limit, level, probe, guess.theta, afresh
            )
            row = CHARGED
        elif boxed < d and profit_bound > level:
            if afresh:
                restart(block, len(members), row, probe)
            for _ in range(PROBES if afresh else 2):
                if profit_bound > level:
                    profit_bound = min(
                        profit_bound, free_axes_bound(block, len(members), boxed, row, reach, probe)
                    )
        if charge + profit_bound <= level:
            return -1
    if may_halve and path.own[depth] < OWN_HALVINGS and (boxed < d or path.own[depth]):
        sides = path.corners[depth, 1, : boxed + 1] - path.corners[depth, 0, : boxed + 1]
        may_open = path.own[depth] >= min(BOXED_FIRST, HALVINGS_FIRST * boxed)
        sides[boxed:] *= 1 / OPENING if may_open else 0.0
        return int(sides.argmax())
    repair(block[row], members, prices, level - charge, profit_bound)
    return -1


@exact_kernel
def _reach(low: Array, high: Array) -> float:
    """The squared distance from a box's middle to its corners."""
    reach = 0.0
    for j in range(len(low)):
        reach += (high[j] - low[j]) ** 2 / 4
    return reach


@exact_kernel
def _subtree_sizes(stream: Array) -> Array:
    """For each cell, how many lie in it; or more than are ever sifted, also if it is cut off."""
    sizes = np.empty(len(stream), np.int16)
    stack = np.empty(len(stream), np.int16)
    top = 0
    for at in range(len(stream) - 1, -1, -1):
        size = 1
        for _ in range(0 if stream[at] == LEAF else 2):
            size += stack[top - 1] if top else MOST_EVER_SIFTED
            top = max(top - 1, 0)
        sizes[at] = stack[top] = min(size, MOST_EVER_SIFTED)
        top += 1
    return sizes
