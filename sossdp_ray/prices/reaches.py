"""What the centres earn under limits on load. These are estimates.

Each centre's multiplier depends on all the points that pay it, so here each centre lists its
points, where `neighbours` has each block list its centres. It lists them as *runs* of whole
*chunks* of consecutive points, which the processor's vector instructions can read as they lie.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.model.instance import Floats, Indices, Singles
from sossdp_ray.prices.limited import NO_LIMIT, TRIES, LoadLimit, charge, least_profit
from sossdp_ray.prices.neighbours import Blocks, Survey
from sossdp_ray.system.jit import kernel

CHUNK = 16  # points
LEAST_CHARGE = 0.9  # of a centre's first multiplier: the least that its list allows for
LOAD_NOISE = 1e-6  # of the most load: an excess that may be only float32's rounding
UNPAID = -1e18  # the price of the points that fill the last chunk
ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)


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
    runs: Indices  # rows of the first point, the first of its `margins`, and the length
    margins: Singles  # price less squared distance and charge, at the first prices and multipliers
    first_prices: Floats
    first_multipliers: Floats  # by centre
    multipliers: Floats  # `smooth_profits` keeps them at their best


class _Terms(NamedTuple):
    """By point, in float32. Only changes are rounded, as a tilted price dwarfs its margin."""

    moves: Singles  # of the prices since the first
    ratios: Singles
    weights: Singles
    widths: Singles
    slopes: Singles  # half of the widths' inverses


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


_NONE, _NO_COLUMNS = np.empty(0), np.empty((0, 0))
NO_REACHES = Reaches(
    chunks=Chunks(_NO_COLUMNS, _NONE, _NONE, _NO_COLUMNS, _NO_COLUMNS, NO_LIMIT),
    starts=np.empty(0, np.int64),
    runs=np.empty((0, 3), np.int64),
    margins=np.empty(0, np.float32),
    first_prices=_NONE,
    first_multipliers=_NONE,
    multipliers=_NONE,
)


@kernel
def survey(chunks: Chunks, prices: Floats, centres: Floats, multipliers: Floats) -> Survey:
    """With no smoothing. It fills in each centre's best multiplier."""
    (m, d), n, limit = centres.shape, len(chunks.weights), chunks.limit
    profits, paying, means, entries = np.empty(m), np.zeros(m), centres.copy(), 0
    prices = _filled(prices, n, UNPAID)
    tops, spans, squares = _tops(prices), np.empty((n // CHUNK, 2), np.int64), np.empty(n)
    members, payments, loads = np.empty(n + 1, np.int64), np.empty(n), np.empty(n)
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
        profits[c], multipliers[c], count = paid + charge(limit, best), best, 0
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
    return Survey(profits, paying, means, entries)


@kernel
def reaches_of(
    chunks: Chunks, prices: Floats, moves: Floats, centres: Floats, multipliers: Floats
) -> Reaches:
    """The chunks with a point that may pay each centre, if the prices move so far."""
    n, ratios = len(chunks.weights), chunks.ratios
    reaches, filled = _filled(prices + moves, n, UNPAID), _filled(prices, n, UNPAID)
    tops, spans, squares = _tops(reaches), np.empty((n // CHUNK, 2), np.int64), np.empty(n)
    starts, runs = np.zeros(len(centres) + 1, np.int64), np.empty((n, 3), np.int64)
    margins, count, size = np.empty(2 * n, np.float32), 0, 0
    for c in range(len(centres)):
        if size + n > len(margins):
            margins = np.concatenate((margins, margins))
        if count + len(spans) > len(runs):
            runs = np.concatenate((runs, runs))
        multiplier, end = multipliers[c], -1
        for low, high in spans[: _near(chunks, tops, centres[c], spans, squares)]:
            for first in range(low, high, CHUNK):
                may_pay = False
                for i in range(first, first + CHUNK):
                    may_pay |= squares[i] + LEAST_CHARGE * multiplier * ratios[i] < reaches[i]
                if not may_pay:
                    continue
                if first != end:
                    runs[count, 0], runs[count, 1], runs[count, 2] = first, size, 0
                    count += 1
                for i in range(first, first + CHUNK):
                    margins[size + i - first] = filled[i] - squares[i] - multiplier * ratios[i]
                runs[count - 1, 2] += CHUNK
                size, end = size + CHUNK, first + CHUNK
        starts[c + 1] = count
    return Reaches(
        chunks, starts, runs[:count], margins[:size], prices, multipliers, multipliers.copy()
    )


@kernel
def smooth_profits(
    near: Reaches, widths: Floats, prices: Floats, tolerance: float, profits: Floats
) -> None:
    """With each point's hinge smoothed. Newton's method finds the multipliers, within brackets."""
    limit, terms = near.chunks.limit, _terms(near, widths, prices)
    for c in range(len(profits)):
        multiplier, low, high = near.multipliers[c], -1.0, 1e30
        for _ in range(TRIES):
            paid, held, curvature = _smooth_sums(near, terms, c, multiplier)
            least = limit.high if multiplier > limit.tilt else limit.low
            most = limit.high if multiplier >= limit.tilt else limit.low
            excess = held - min(max(held, least if multiplier else 0.0), most)
            low, high = (multiplier, high) if excess > 0 else (low, multiplier)
            step = excess / max(curvature, 3 * abs(excess) / (1 + multiplier), 1e-30)
            moved = max(multiplier + step, 0.0)
            if (multiplier - limit.tilt) * (moved - limit.tilt) < 0:
                moved = limit.tilt
            profits[c] = paid + charge(limit, multiplier)
            # With no curvature the step is long however small the excess, so it is then not taken.
            gain = min(excess * step, abs(excess) * (high - low))
            if gain <= tolerance or abs(excess) <= LOAD_NOISE * limit.high:
                break
            multiplier = moved if low < moved < high else (max(low, 0.0) + high) / 2
        near.multipliers[c] = multiplier


@kernel
def coverage(
    near: Reaches, widths: Floats, prices: Floats, masses: Floats, covered: Floats
) -> None:
    """For each point, the mass that it pays."""
    terms, margins = _terms(near, widths, prices), near.margins
    moves, ratios, slopes = terms.moves, terms.ratios, terms.slopes
    sums = np.zeros(len(moves), np.float32)
    for c in range(len(masses)):
        mass = np.float32(masses[c])
        rise = np.float32(near.multipliers[c] - near.first_multipliers[c])
        for run in range(near.starts[c], near.starts[c + 1] if masses[c] > 1e-7 else 0):
            first, start = np.uint64(near.runs[run, 0]), np.uint64(near.runs[run, 1])
            for at in range(np.uint64(near.runs[run, 2])):
                margin = margins[start + at] + (moves[first + at] - rise * ratios[first + at])
                sums[first + at] += mass * min(max(HALF + margin * slopes[first + at], ZERO), ONE)
    for i in range(len(prices)):
        covered[i] = sums[i]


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
    terms = _terms(near, widths, prices)
    for c in range(len(masses)):
        rise = near.multipliers[c] - near.first_multipliers[c]
        for first, start, length in near.runs[near.starts[c] : near.starts[c + 1]]:
            for i in range(first, min(first + length, len(prices))):
                margin = near.margins[start + i - first] + terms.moves[i] - rise * terms.ratios[i]
                share = 1.0 if abs(margin) < 2 * widths[i] else widths[i] if margin > 0 else 1e-9
                totals[i] += share * (masses[c] + 1e-12)
                for j in range(centres.shape[1]):
                    moments[i, j] += share * (masses[c] + 1e-12) * centres[c, j]


@kernel
def _smooth_sums(
    near: Reaches, terms: _Terms, centre: int, multiplier: float
) -> tuple[float, float, float]:
    """What is paid under this `multiplier`, the load that pays, and how fast that falls."""
    margins, rise = near.margins, np.float32(multiplier - near.first_multipliers[centre])
    moves, ratios, weights, widths, slopes = terms
    paid = held = curvature = 0.0
    for run in range(near.starts[centre], near.starts[centre + 1]):
        first, start = np.uint64(near.runs[run, 0]), np.uint64(near.runs[run, 1])
        own_paid = own_held = own_curvature = ZERO
        for at in range(np.uint64(near.runs[run, 2])):
            i = first + at
            margin = margins[start + at] + (moves[i] - rise * ratios[i])
            share = min(max(HALF + margin * slopes[i], ZERO), ONE)
            load = weights[i] * ratios[i]
            own_paid += weights[i] * share * (margin + (ONE - share) * widths[i])
            own_held += load * share
            bend = load * ratios[i] * slopes[i]
            own_curvature += bend if abs(margin) < widths[i] else ZERO
        paid += float(own_paid)
        held += float(own_held)
        curvature += float(own_curvature)
    return paid, held, curvature


@kernel
def _terms(near: Reaches, widths: Floats, prices: Floats) -> _Terms:
    chunks, rows = near.chunks, np.zeros((5, len(near.chunks.weights)), np.float32)
    terms = _Terms(rows[0], rows[1], rows[2], rows[3], rows[4])
    for i in range(len(prices)):
        terms.moves[i] = prices[i] - near.first_prices[i]
        terms.ratios[i], terms.weights[i] = chunks.ratios[i], chunks.weights[i]
        terms.widths[i], terms.slopes[i] = widths[i], 0.5 / widths[i]
    return terms


@kernel
def _near(chunks: Chunks, tops: Floats, centre: Floats, spans: Indices, squares: Floats) -> int:
    """Fill in `spans` of the chunks within their `tops` of a centre, and their points' `squares`.

    Returns how many spans there are.
    """
    away, count = squares[: len(tops)], 0
    away.fill(0)
    for j in range(len(centre)):
        lows, highs, place = chunks.lows[j], chunks.highs[j], centre[j]
        for at in range(len(away)):
            away[at] += max(lows[at] - place, place - highs[at], 0.0) ** 2
    for at in range(len(away)):
        if away[at] < tops[at]:
            if not count or spans[count - 1, 1] < at * CHUNK:
                spans[count, 0], count = at * CHUNK, count + 1
            spans[count - 1, 1] = (at + 1) * CHUNK
    for span in range(count):
        low, high = np.uint64(spans[span, 0]), np.uint64(spans[span, 1])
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
