"""What the centres earn under limits on load. These are estimates.

Each centre's multiplier depends on all the points that pay it, so here each centre lists its
points, where `neighbours` has each block list its centres. It lists them as *runs* of whole
*chunks* of consecutive points, which the processor's vector instructions can read as they lie.
The sums are in float64: a tilted price dwarfs its margin, and float32 ends a cold ascent early.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.bounds.prices.limited import NO_LIMIT, TRIES, LoadLimit, charge, least_profit
from sossdp_ray.bounds.prices.neighbours import Blocks, ProfitSurvey
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.system.jit import kernel

CHUNK = 16  # points
LEAST_CHARGE = 0.9  # of a centre's first multiplier: the least that its list allows for
FIRST_STEP, STEP_GROWTH = 4.0, 4.0  # of a multiplier: the longest, in mean widths; and by try
UNPAID = -1e18  # the price of the points that fill the last chunk


class Chunks(NamedTuple):
    """Near points follow each other. Weightless ones fill the last chunk."""

    columns: Floats  # d x points
    weights: Floats
    ratios: Floats  # see `LoadLimit`
    lows: Floats  # d x chunks; with `highs`, a box around each
    highs: Floats
    limit: LoadLimit


class Reaches(NamedTuple):
    """Centre c may be paid by the points of `runs[starts[c]:starts[c + 1]]`."""

    chunks: Chunks
    starts: Indices
    runs: Indices  # rows of the first point, the first of its `squares`, and the length
    squares: Singles  # the points' squared distances from the centre
    multipliers: Floats  # by centre; `smooth_profits` keeps them at their best


class _Terms(NamedTuple):
    """By point, with those that fill the last chunk."""

    prices: Floats
    widths: Floats
    slopes: Floats  # half of the widths' inverses


def chunks_of(blocks: Blocks, limit: LoadLimit) -> Chunks:
    n, d = blocks.points.shape
    filling = 0, -n % CHUNK
    columns = np.ascontiguousarray(np.pad(blocks.points, (filling, (0, 0)), mode="edge").T)
    by_chunk = columns.reshape(d, -1, CHUNK)
    return Chunks(
        columns=columns,
        weights=np.pad(blocks.weights, filling),
        ratios=np.pad(limit.ratios, filling),
        lows=by_chunk.min(axis=2),
        highs=by_chunk.max(axis=2),
        limit=limit,
    )


_NONE = np.empty(0)
_NO_COLUMNS = np.empty((0, 0))
NO_REACHES = Reaches(
    chunks=Chunks(_NO_COLUMNS, _NONE, _NONE, _NO_COLUMNS, _NO_COLUMNS, NO_LIMIT),
    starts=np.empty(0, np.int64),
    runs=np.empty((0, 3), np.int64),
    squares=np.empty(0, np.float32),
    multipliers=_NONE,
)


@kernel
def survey(chunks: Chunks, prices: Floats, centres: Floats, multipliers: Floats) -> ProfitSurvey:
    """With no smoothing. It fills in each centre's best multiplier."""
    (m, d) = centres.shape
    n = len(chunks.weights)
    limit = chunks.limit
    profits = np.empty(m)
    paying = np.zeros(m)
    means = centres.copy()
    entries = 0
    prices = _filled(prices, n, UNPAID)
    tops = _tops(prices)
    spans = np.empty((n // CHUNK, 2), np.int64)
    squares = np.empty(n)
    members = np.empty(n + 1, np.int64)
    payments = np.empty(n)
    loads = np.empty(n)
    for c in range(m):
        size = 0
        for low, high in spans[: _near(chunks, tops, centres[c], spans, squares)]:
            for i in range(low, high):
                members[size] = i
                size += squares[i] < prices[i]
            entries += (high - low) * (d + 2)
        for at in range(size):
            i = members[at]
            payments[at] = chunks.weights[i] * (prices[i] - squares[i])
            loads[at] = chunks.weights[i] * chunks.ratios[i]
        paid, best, tries = least_profit(
            payments[:size], loads[:size], limit, limit.tilt, 1e12, -1.0
        )
        profits[c] = paid + charge(limit, best)
        multipliers[c] = best
        count = 0
        for at in range(size):
            members[count] = members[at]
            count += payments[at] > best * loads[at]
        for i in members[:count]:
            paying[c] += chunks.weights[i]
        for j in range(d if count else 0):
            moment = 0.0
            for i in members[:count]:
                moment += chunks.weights[i] * chunks.columns[j, i]
            means[c, j] = moment / paying[c]
        entries += len(tops) * d + size * (tries + 10)
    return ProfitSurvey(profits, paying, means, entries)


@kernel
def reaches_of(chunks: Chunks, reaches: Floats, centres: Floats, multipliers: Floats) -> Reaches:
    """The chunks with a point that may pay each centre, at prices up to `reaches`."""
    n = len(chunks.weights)
    ratios = chunks.ratios
    reaches = _filled(reaches, n, UNPAID)
    tops = _tops(reaches)
    spans = np.empty((n // CHUNK, 2), np.int64)
    squares = np.empty(n)
    starts = np.zeros(len(centres) + 1, np.int64)
    runs = np.empty((n, 3), np.int64)
    kept = np.empty(2 * n, np.float32)
    count = 0
    size = 0
    for c in range(len(centres)):
        if size + n > len(kept):
            kept = np.concatenate((kept, kept))
        if count + len(spans) > len(runs):
            runs = np.concatenate((runs, runs))
        multiplier = multipliers[c]
        end = -1
        for low, high in spans[: _near(chunks, tops, centres[c], spans, squares)]:
            for first in range(low, high, CHUNK):
                may_pay = False
                for i in range(first, first + CHUNK):
                    may_pay |= squares[i] + LEAST_CHARGE * multiplier * ratios[i] < reaches[i]
                if not may_pay:
                    continue
                if first != end:
                    runs[count, 0] = first
                    runs[count, 1] = size
                    runs[count, 2] = 0
                    count += 1
                for i in range(first, first + CHUNK):
                    kept[size + i - first] = squares[i]
                runs[count - 1, 2] += CHUNK
                size = size + CHUNK
                end = first + CHUNK
        starts[c + 1] = count
    return Reaches(chunks, starts, runs[:count], kept[:size], multipliers)


@kernel
def smooth_profits(
    near: Reaches, widths: Floats, prices: Floats, tolerance: float, profits: Floats
) -> None:
    """With each point's hinge smoothed. Newton's method finds the multipliers, within brackets."""
    limit = near.chunks.limit
    terms = _terms(near, widths, prices)
    first_step = FIRST_STEP * widths.mean()
    for c in range(len(profits)):
        multiplier = near.multipliers[c]
        low = -1.0
        high = 1e30
        longest = first_step
        for _ in range(TRIES):
            paid, held, curvature = _smooth_sums(near, terms, c, multiplier)
            least = limit.high if multiplier > limit.tilt else limit.low
            most = limit.high if multiplier >= limit.tilt else limit.low
            excess = held - min(max(held, least if multiplier else 0.0), most)
            low, high = (multiplier, high) if excess > 0 else (low, multiplier)
            step = excess / max(curvature, abs(excess) / longest, 1e-30)
            longest *= STEP_GROWTH
            moved = max(multiplier + step, 0.0)
            if (multiplier - limit.tilt) * (moved - limit.tilt) < 0:
                moved = limit.tilt
            profits[c] = paid + charge(limit, multiplier)
            if min(excess * step, abs(excess) * (high - low)) <= tolerance:
                break
            multiplier = moved if low < moved < high else (max(low, 0.0) + high) / 2
        near.multipliers[c] = multiplier


@kernel
def coverage(
    near: Reaches, widths: Floats, prices: Floats, masses: Floats, covered: Floats
) -> None:
    """For each point, the mass that it pays."""
    terms = _terms(near, widths, prices)
    squares = near.squares
    ratios = near.chunks.ratios
    filled = terms.prices
    slopes = terms.slopes
    sums = np.zeros(len(ratios))
    for c in range(len(masses)):
        mass = masses[c]
        multiplier = near.multipliers[c]
        for run in range(near.starts[c], near.starts[c + 1] if masses[c] > 1e-7 else 0):
            first = np.uint64(near.runs[run, 0])
            start = np.uint64(near.runs[run, 1])
            for at in range(np.uint64(near.runs[run, 2])):
                i = first + at
                margin = filled[i] - squares[start + at] - multiplier * ratios[i]
                sums[i] += mass * min(max(0.5 + margin * slopes[i], 0.0), 1.0)
    for point in range(len(prices)):
        covered[point] = sums[point]


@kernel
def add_marginal_centres(
    near: Reaches,
    widths: Floats,
    prices: Floats,
    centres: Floats,
    masses: Floats,
    moments: Floats,
    totals: Floats,
) -> None:
    """For each point, sum the centres that set its price: mostly those that break even."""
    for c in range(len(masses)):
        for first, start, length in near.runs[near.starts[c] : near.starts[c + 1]]:
            for i in range(first, min(first + length, len(prices))):
                charged = near.multipliers[c] * near.chunks.ratios[i]
                margin = prices[i] - near.squares[start + i - first] - charged
                share = 1.0 if abs(margin) < 2 * widths[i] else widths[i] if margin > 0 else 1e-9
                totals[i] += share * (masses[c] + 1e-12)
                for j in range(centres.shape[1]):
                    moments[i, j] += share * (masses[c] + 1e-12) * centres[c, j]


@kernel
def _smooth_sums(
    near: Reaches, terms: _Terms, centre: int, multiplier: float
) -> tuple[float, float, float]:
    """What is paid under this `multiplier`, the load that pays, and how fast that falls."""
    squares = near.squares
    weights = near.chunks.weights
    ratios = near.chunks.ratios
    prices = terms.prices
    widths = terms.widths
    slopes = terms.slopes
    paid = held = curvature = 0.0
    for run in range(near.starts[centre], near.starts[centre + 1]):
        first = np.uint64(near.runs[run, 0])
        start = np.uint64(near.runs[run, 1])
        for at in range(np.uint64(near.runs[run, 2])):
            i = first + at
            margin = prices[i] - squares[start + at] - multiplier * ratios[i]
            share = min(max(0.5 + margin * slopes[i], 0.0), 1.0)
            load = weights[i] * ratios[i]
            paid += weights[i] * share * (margin + (1.0 - share) * widths[i])
            held += load * share
            bend = load * ratios[i] * slopes[i]
            curvature += bend if abs(margin) < widths[i] else 0.0
    return paid, held, curvature


@kernel
def _terms(near: Reaches, widths: Floats, prices: Floats) -> _Terms:
    size = len(near.chunks.weights)
    widths = _filled(widths, size, 1.0)
    return _Terms(prices=_filled(prices, size, 0.0), widths=widths, slopes=0.5 / widths)


@kernel
def _near(chunks: Chunks, tops: Floats, centre: Floats, spans: Indices, squares: Floats) -> int:
    """Fill in `spans` of the chunks within their `tops` of a centre, and their points' `squares`.

    Returns how many spans there are.
    """
    away = squares[: len(tops)]
    count = 0
    away.fill(0)
    for j in range(len(centre)):
        lows = chunks.lows[j]
        highs = chunks.highs[j]
        place = centre[j]
        for at in range(len(away)):
            away[at] += max(lows[at] - place, place - highs[at], 0.0) ** 2
    for at in range(len(away)):
        if away[at] < tops[at]:
            if not count or spans[count - 1, 1] < at * CHUNK:
                spans[count, 0] = at * CHUNK
                count = count + 1
            spans[count - 1, 1] = (at + 1) * CHUNK
    for span in range(count):
        low = np.uint64(spans[span, 0])
        high = np.uint64(spans[span, 1])
        for i in range(low, high):
            squares[i] = 0
        for j in range(len(centre)):
            place = centre[j]
            for i in range(low, high):
                squares[i] += (chunks.columns[j, i] - place) ** 2
    return count


@kernel
def _tops(prices: Floats) -> Floats:
    """The highest in each chunk."""
    tops = np.full(len(prices) // CHUNK, UNPAID)
    for i in range(len(prices)):
        tops[i // CHUNK] = max(tops[i // CHUNK], prices[i])
    return tops


@kernel
def _filled(values: Floats, size: int, filler: float) -> Floats:
    filled = np.full(size, filler)
    for i in range(len(values)):
        filled[i] = values[i]
    return filled
