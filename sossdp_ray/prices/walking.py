"""Walk a tree of cells depth first, and lower prices until no cell's ceiling is above the level.

A cell above the level is halved. Once halving can gain little, the cell is *repaired* instead: the
points that pay in it have their prices lowered. No profit rises by that, so what was shown for
earlier cells still holds.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.model.instance import Floats, Indices
from sossdp_ray.prices.ceilings import (
    CHARGED,
    CHUNK,
    PRICES,
    RATIOS,
    SECANTS,
    STEPS,
    WEIGHTS,
    Sheet,
    bent,
    fill,
    narrowed,
    near,
    padded,
    pair_loss,
)
from sossdp_ray.prices.limited import LoadLimit, charge, least_profit
from sossdp_ray.prices.quartering import LEAF, MOST_CELLS, SUMS, Path, Stop, Stream, quartered
from sossdp_ray.system.jit import kernel

HALVINGS = 60  # of each axis, on average, after which rounding has the last word
WORTH_A_SHEET = 150  # cells below a cell, for it to get a sheet of its own and not be quartered
BLUR = 1000  # times its rounding unit, the most that a sheet may be coarser than a cell
OPENING = 0.005  # a free axis is boxed once it adds this share of what the box adds to a ceiling
HOPE = 1.3  # times what the free axes last took off a ceiling, the most that they are tried for
STALE = 0.7  # of the reach at which they were last tried, from which they are tried again
MOST_FINDS = 4096
PAIR_WORK, CELL_WORK, SHEET_WORK = 1.8e-10, 7e-8, 1.6e-9
PASS_WORK = 1.6  # of quartering, in those of a cell


class Terrain(NamedTuple):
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
    slack: float  # a cell is repaired once its size adds no more than this to its ceiling
    limit: LoadLimit
    least_reaches: Floats  # by the boxed axes: of a cell whose plain ceiling is about as good


class Walked(NamedTuple):
    stream: Stream
    axes: Indices  # with `sides`, the path to the next cell
    sides: Indices
    is_done: bool
    finds: Floats  # a row for some of the cells that cost the bound most: the middle, and the cost
    lack: float  # by how much the lowest level of a cell is below 0
    work: float
    visits: float  # pairs of a cell and a point


@kernel
def walk(
    terrain: Terrain,
    prices: Floats,
    first_axes: Indices,
    first_sides: Indices,
    top: int,
    budget: float,
    scratch: Sheet,
    epsilon: float,
    meter: Floats,
) -> Walked:
    """From the cell on the given path, to the end of its ancestor at depth `top` or the `budget`.

    `prices` are lowered in place, and the work is added to `meter[0]` as it goes. `scratch`
    is 3 x max(n, CHUNK), in the precision to work in.
    """
    points, (n, d) = terrain.points, terrain.points.shape
    is_limited, guess = len(terrain.limit.ratios) > 0, terrain.limit.tilt
    # Whether the best cluster keeps no member that pays nothing.
    may_drop = not len(terrain.shifts) and not terrain.pair_count and not is_limited
    may_quarter = not terrain.pair_count and not is_limited
    amounts = np.empty((2, n if is_limited else 0))
    room = (HALVINGS + 2 * len(terrain.shifts)) * d + 2

    # By depth: the cell, how it is cut, and where its secants are.
    lows, highs, probes = np.empty((room, d)), np.empty((room, d)), np.zeros((room, d + 1))
    boxed, axes, sides = (
        np.zeros(room, np.int64),
        np.zeros(room, np.int64),
        np.zeros(room, np.int64),
    )
    cuts, levels, is_clear = np.empty(room), np.empty(room), np.zeros(room, np.bool_)
    pages, rows = np.zeros(room, np.int64), np.zeros(room, np.int64)
    begun, usual = np.zeros(room), np.full(room, 1e9)  # cells before it; cells below its like
    savings, losses = np.zeros(room), np.zeros(room)  # of the free axes, for each unit of weight
    tried_at = np.full(room, 1e300)  # the reach at which those were last worked out
    for j in range(d):
        lows[0, j], highs[0, j] = terrain.low[j], terrain.high[j]
    boxed[0], probes[0, d] = terrain.boxed, 1.0
    for depth in range(len(first_axes)):
        axes[depth], sides[depth] = first_axes[depth], first_sides[depth]
    path = Path(lows, highs, axes, sides, np.empty((room, SUMS)))

    # By page: a stack of sheets. Page 0 stands for all the points.
    sheets, lists, pair_lists = [scratch[:0]], [np.arange(n)], [np.arange(0)]
    origins, radii, repairs_seen = np.zeros((room + 1, d)), np.zeros(room + 1), np.zeros(room + 1)
    sheet, members, firsts, page = sheets[0], lists[0], pair_lists[0], 0
    kept, probe, box = np.empty(n + 1, np.int64), np.empty(d + 1), np.empty((2, d))

    stream, finds = np.empty(1 << 16, np.uint8), np.zeros((MOST_FINDS, d + 1))
    cells = repairs = found = depth = 0
    lack = work = visits = 0.0
    metered = meter[0]
    forced, wants_sheet = len(first_axes), True
    while True:
        # The level, unless the face of a rule's box crosses the cell.
        axis, cut = -1, 0.0
        if not is_clear[depth]:
            axis, cut, levels[depth] = _crossing(terrain, lows[depth], highs[depth])
            is_clear[depth] = axis < 0
        level, q = max(levels[depth], 0.0), boxed[depth]

        # The secants: from the parent's, or on a new sheet.
        if pages[depth] != page:
            page = pages[depth]
            sheet, members, firsts = sheets[page], lists[page], pair_lists[page]
        if page and repairs_seen[page] < repairs:
            repairs_seen[page] = repairs
            for at in range(len(members)):
                sheet[d + PRICES, at] = prices[members[at]]
            work += len(members) * SHEET_WORK
        reach, widest = 0.0, 0
        for j in range(q):
            side = highs[depth, j] - lows[depth, j]
            reach += side * side / 4
            widest = j if side > highs[depth, widest] - lows[depth, widest] else widest
        if wants_sheet:
            # See "Leaving out far points" in docs/certificates.md.
            is_level_along_free_axes = is_clear[depth] or q >= terrain.faced_axes
            count = len(members)
            if page and is_level_along_free_axes:
                blur = 4 * epsilon * radii[page]
                for j in range(q):
                    box[0, j] = lows[depth, j] - origins[page, j] - blur
                    box[1, j] = highs[depth, j] - origins[page, j] + blur
                allowance = 0.0 if may_drop else 1.001 * reach
                count = near(
                    sheet, members, d + PRICES, box[0, :q], box[1, :q], allowance, kept, scratch[2]
                )
                work += len(members) * (SHEET_WORK + q * PAIR_WORK)
                members = kept[:count].copy()
            page += 1
            if page == len(sheets):
                sheets.append(scratch[:0])
                lists.append(members)
                pair_lists.append(firsts)
            if sheets[page].shape[1] < padded(count) or not len(sheets[page]):
                width = (count + count // 8) // 32 * 32 + 48  # rows fall in different cache sets
                sheets[page] = np.empty((d + RATIOS + 1, width), scratch.dtype)
            sheet, firsts = sheets[page], _firsts(members, terrain.pair_count)
            lists[page], pair_lists[page], repairs_seen[page] = members, firsts, repairs
            radii[page] = np.sqrt(reach)
            for j in range(d):
                middle = (lows[depth, j] + highs[depth, j]) / 2
                origins[page, j] = middle if j < q else probes[depth, j]
            corners = lows[depth, :q], highs[depth, :q]
            fill(sheet, members, points, terrain.weights, prices, origins[page], *corners, epsilon)
            for at in range(count if is_limited else 0):
                sheet[d + RATIOS, at] = terrain.limit.ratios[members[at]]
            pages[depth], rows[depth] = page, d + SECANTS
            from_row, on_axis, slope, edge = rows[depth], 0, 0.0, 0.0
            work += count * (d + 4) * SHEET_WORK + 8 * CELL_WORK
        else:
            from_row, on_axis = rows[depth - 1], axes[depth - 1]
            low, high = lows[depth - 1, on_axis], highs[depth - 1, on_axis]
            slope = cuts[depth - 1] - (low if sides[depth - 1] else high)
            edge = (high if sides[depth - 1] else low) - origins[page, on_axis]
        row, size = rows[depth], len(members)
        total, paying = narrowed(sheet, d, size, from_row, row, on_axis, slope, edge)
        work, visits = work + CELL_WORK + size * PAIR_WORK, visits + size

        # The ceiling, and what halving could still take off it.
        rounding = 1 + epsilon * (CHUNK / 2 + 8) + 2e-16 * size
        ceiling, of_box, of_free = total * rounding, paying * reach, 0.0
        is_plain = may_quarter and reach > terrain.least_reaches[q] and of_box > terrain.slack
        if len(firsts) and ceiling > level:
            ceiling -= pair_loss(sheet, d, row, firsts)
            work += 2 * len(firsts) * SHEET_WORK
        for j in range(d if q < d else 0):
            probe[j] = probes[depth, j] - origins[page, j]
        probe[d], charged, paid_row = probes[depth, d], 0.0, row
        if is_limited and ceiling > level:
            guess, tries = _multiplier(terrain, sheet, row, size, q, probe, guess, level, amounts)
            charged, paid_row = charge(terrain.limit, guess) + 1e-14 * guess, d + CHARGED
            for at in range(size):
                sheet[paid_row, at] = sheet[row, at] - guess * sheet[d + RATIOS, at]
            total, paying = narrowed(sheet, d, size, paid_row, paid_row, 0, 0.0, 0.0)
            ceiling, of_box = total * rounding + charged, paying * reach
            work += size * (SHEET_WORK + (2 * tries + d - q) * PAIR_WORK)
        is_hopeless = ceiling - HOPE * paying * savings[depth] > level and of_box > terrain.slack
        is_known = reach > STALE * tried_at[depth] and losses[depth] < OPENING * reach
        if q < d and ceiling > level and not is_plain and not (is_hopeless and is_known):
            other, smooth, mass = bent(sheet, q, size, paid_row, reach, probe, epsilon, scratch)
            for j in range(d):
                probes[depth, j] = probe[j] + origins[page, j]
            probes[depth, d], ceiling = probe[d], min(ceiling, other + charged)
            of_box, of_free = mass * reach, max(ceiling - charged - smooth, 0.0)
            savings[depth] = (total - smooth) / paying if paying else 0.0
            losses[depth], tried_at[depth] = of_free / mass if mass else 0.0, reach
            work += size * PAIR_WORK * (1.5 * (d - q) + 5) + 2 * CELL_WORK
        is_small = of_box + of_free <= terrain.slack or depth + 2 >= room
        is_leaf = axis < 0 and depth >= forced and (ceiling <= level or is_small)

        steps = row - d - SECANTS
        is_large = usual[depth] > WORTH_A_SHEET
        is_worth_a_sheet = steps == STEPS or (2 * steps > q and is_large and depth >= forced)
        is_blurred = ceiling > level and BLUR * epsilon * radii[page] ** 2 > reach
        if not wants_sheet and (is_blurred or (is_worth_a_sheet and not is_leaf)):
            wants_sheet = True
            continue

        if cells + 2 * MOST_CELLS > len(stream):
            stream = np.concatenate((stream, stream))
        is_done, deepest = is_leaf, min(depth + 2 * (STEPS - steps), room - 2)
        is_open = not is_leaf and axis < 0 and depth >= forced
        if is_open and is_plain and not is_large and depth + 2 <= deepest:
            least = max(BLUR * epsilon * radii[page] ** 2, terrain.least_reaches[q])
            pass_work = PASS_WORK * (CELL_WORK + size * PAIR_WORK)
            stop = Stop(deepest, least, terrain.slack, (budget - work) / pass_work)
            count, passes, forced = quartered(
                sheet,
                size,
                row,
                origins[page],
                q,
                level / rounding,
                stop,
                path,
                depth,
                stream[cells:],
            )
            cells, is_done = cells + count, forced == depth
            work, visits = work + passes * pass_work, visits + (count - 1) * size
            usual[depth] = _learnt(usual[depth], count)
        if is_leaf:
            stream[cells], cells = LEAF, cells + 1
            loss = max(ceiling - level, 0.0) + max(-levels[depth] - lack, 0.0)
            lack = max(lack, -levels[depth])
            if ceiling > level:
                share = 1 - (level - charged) / (ceiling - charged)
                _repair(sheet, d, paid_row, members, prices, share)
                repairs, work = repairs + 1, work + size * SHEET_WORK
            if loss > finds[found % MOST_FINDS, d]:
                for j in range(d):
                    middle = (lows[depth, j] + highs[depth, j]) / 2
                    finds[found % MOST_FINDS, j] = middle if j < q else probes[depth, j]
                finds[found % MOST_FINDS, d] = loss
            found += loss > 0
        if is_done:
            meter[0] = metered + work
            while depth > top and sides[depth - 1]:
                depth -= 1
                usual[depth] = _learnt(usual[depth], cells - begun[depth])
            if depth == top:
                break
            depth, forced = depth - 1, 0
            sides[depth] = 1
            if work >= budget:
                depth += 1
                break
        else:
            if axis < 0:
                opens = q < d and (q == 0 or of_free >= OPENING * of_box)
                axis = axes[depth] if depth < forced else q if opens else widest
                cut = (lows[depth, axis] + highs[depth, axis]) / 2
                if depth >= forced:
                    stream[cells], cells = axis, cells + 1
            axes[depth], cuts[depth], begun[depth] = axis, cut, cells
            sides[depth] = sides[depth] if depth < forced else 0

        # Step down, to the side of the cell at `depth` that is due.
        for j in range(d):
            lows[depth + 1, j], highs[depth + 1, j] = lows[depth, j], highs[depth, j]
        for j in range(d + 1 if boxed[depth] < d else 0):
            probes[depth + 1, j] = probes[depth, j]
        if sides[depth]:
            lows[depth + 1, axes[depth]] = cuts[depth]
        else:
            highs[depth + 1, axes[depth]] = cuts[depth]
        depth += 1
        boxed[depth] = max(boxed[depth - 1], axes[depth - 1] + 1)
        levels[depth], is_clear[depth] = levels[depth - 1], is_clear[depth - 1]
        pages[depth], rows[depth] = pages[depth - 1], rows[depth - 1] + 1
        wants_sheet = boxed[depth] > boxed[depth - 1]
        savings[depth], losses[depth] = savings[depth - 1], losses[depth - 1]
        tried_at[depth] = 1e300 if wants_sheet else tried_at[depth - 1]

    return Walked(
        stream[:cells],
        axes[:depth],
        sides[:depth],
        depth == top,
        finds[: min(found, MOST_FINDS)],
        lack,
        work,
        visits,
    )


@kernel
def _learnt(usual: float, cells: float) -> float:
    """A moving average that forgets a far greater past at once."""
    return 0.75 * min(usual, 4 * cells) + 0.25 * cells


@kernel
def _crossing(terrain: Terrain, low: Floats, high: Floats) -> tuple[int, float, float]:
    """The axis and place of the first face that crosses a cell; or else -1, 0 and its level."""
    level = terrain.level
    for r in range(len(terrain.shifts)):
        meets, faces = True, (terrain.rule_lows[r], terrain.rule_highs[r])
        for j in range(len(low)):
            meets &= low[j] < faces[1][j] and faces[0][j] < high[j]
        if meets:
            for j in range(len(low)):
                for face in faces:
                    if low[j] < face[j] < high[j]:
                        return j, face[j], level
            level += terrain.shifts[r]
    return -1, 0.0, level


@kernel
def _firsts(members: Indices, pair_count: int) -> Indices:
    """The places of the first points of the pairs that are whole among the rising `members`."""
    firsts, count = np.empty(pair_count, np.int64), 0
    for at in range(min(2 * pair_count, len(members) - 1)):
        if members[at] % 2 == 0 and members[at] + 1 == members[at + 1] < 2 * pair_count:
            firsts[count], count = at, count + 1
    return firsts[:count]


@kernel
def _multiplier(
    terrain: Terrain,
    sheet: Sheet,
    row: int,
    size: int,
    boxed: int,
    probe: Floats,
    guess: float,
    level: float,
    amounts: Floats,
) -> tuple[float, int]:
    """A good one for the limit if the mean is at the `probe` on the free axes; and the tries.

    Its charge stays within the level, with room for the rounding of the loads.
    """
    d, limit = terrain.points.shape[1], terrain.limit
    payments, loads = amounts[0, :size], amounts[1, :size]
    for at in range(size):
        payments[at] = sheet[row, at] + sheet[d + PRICES, at]
    for j in range(boxed, d):
        place = probe[j]
        for at in range(size):
            payments[at] -= (sheet[j, at] - place) ** 2
    for at in range(size):
        payments[at] *= sheet[d + WEIGHTS, at]
        loads[at] = sheet[d + WEIGHTS, at] * sheet[d + RATIOS, at]
    most = (level + limit.tilt * (limit.high - limit.low)) / limit.high
    most = (1 - 1e-8) * min(most, level / (limit.low + 1e-10))
    enough = level - (terrain.slack if boxed < d else 0.0)  # the free axes add to the ceiling
    _, best, tries = least_profit(payments, loads, limit, guess, most, enough)
    return best, tries


@kernel
def _repair(sheet: Sheet, d: int, row: int, members: Indices, prices: Floats, share: float) -> None:
    """Take this share off the most that each point pays, which takes it off the ceiling."""
    for at in range(len(members)):
        most = np.float64(sheet[row, at]) + sheet[d + PRICES, at]
        if most > 0:
            i = members[at]
            prices[i] -= share * most + 4e-16 * (most + abs(prices[i]))
