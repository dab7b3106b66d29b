"""The smoothed Lagrangian dual on a pool of centres.

The greatest profit becomes a soft maximum, whose shares times k are the centres' *masses*. The
empty cluster takes part with a profit of 0, as a proof's level may not be negative. Each point's
max(0, margin) becomes a parabola between the margins -width and +width. A proximal term keeps the
prices near those for which the pool and the lists were made.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.bounds.prices.lbfgs import Ascent, advance, copy, dot
from sossdp_ray.bounds.prices.neighbours import Blocks, Lists
from sossdp_ray.bounds.prices.reaches import NO_REACHES, Reaches, coverage, smooth_profits
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.system.jit import kernel

TOLERANCE = 1e-6  # of a profit under limits, in temperatures over k
LEAST_MASS = 1e-6  # of a centre that helps to set a price
RECENCY = 3.0  # the t-th step of an ascent has this over t of its mean masses
ZERO = np.float32(0)
HALF = np.float32(0.5)
ONE = np.float32(1)


class SmoothedDual(NamedTuple):
    """Its variables are the n prices, and then the root of each rule's multiplier."""

    weights: Floats  # n
    k: int
    temperature: float  # of the soft maximum, times k
    widths: Floats  # n
    anchors: Floats  # n; the prices that the proximal term pulls towards
    pulls: Floats  # n; how strongly, for each unit of weight
    pairs: Indices  # p x 2 cannot-linked points
    pair_squares: Singles  # p x 2 x centres
    inside: Floats  # rules x centres: 1 for a centre in the rule's box
    signs: Floats  # by rule: 1 for at most, and -1 for at least
    counts: Floats  # by rule
    rule_anchors: Floats  # with `rule_pulls`: the proximal term of the multipliers
    rule_pulls: Floats


class Shard(NamedTuple):
    """Which points may pay which centres: all, or one thread's part."""

    blocks: Blocks
    lists: Lists
    reaches: Reaches = NO_REACHES  # under limits on load, in place of the `lists`
    first_centre: int = 0  # of those


class Masses(NamedTuple):
    """By centre. The soft maximum is stiff, so they swing long after the value has settled."""

    last: Floats  # at the best point
    mean: Floats  # over the steps, with more weight on later ones


@kernel
def ascend(dual: SmoothedDual, shard: Shard, ascent: Ascent, masses: Masses) -> None:
    """Raise the dual until the `ascent` is over, and fill in the `masses`."""
    new = np.empty(len(masses.last))
    while ascent.progress["steps_left"]:
        if advance(ascent, evaluate(dual, shard, ascent.trial, ascent.trial_gradient, new)):
            record(masses, new, ascent)


@kernel
def record(masses: Masses, new: Floats, ascent: Ascent) -> None:
    """Take in the masses of a step that the `ascent` has accepted."""
    copy(new, masses.last)
    share = min(RECENCY / ascent.progress["steps"], 1.0)
    for c in range(len(new)):
        masses.mean[c] += share * (new[c] - masses.mean[c])


@kernel
def evaluate(
    dual: SmoothedDual, shard: Shard, variables: Floats, gradient: Floats, masses: Floats
) -> float:
    """The value. It fills in its `gradient` and the centres' `masses`."""
    prices = variables[: len(dual.weights)]
    earn(dual, shard, prices, masses)
    value = soft_maximum(dual, variables, masses)
    fill_coverage(dual, shard, prices, masses, gradient)
    return value + differentiate(dual, variables, masses, gradient)


@kernel
def earn(dual: SmoothedDual, shard: Shard, prices: Floats, profits: Floats) -> None:
    """Fill in the shard's part of the centres' `profits`."""
    count = len(shard.reaches.multipliers)
    if count:
        profits.fill(0)
        own = profits[shard.first_centre : shard.first_centre + count]
        tolerance = TOLERANCE * dual.temperature / dual.k
        smooth_profits(shard.reaches, dual.widths, prices, tolerance, own)
    else:
        _profits(dual, shard, prices, profits)


@kernel
def soft_maximum(dual: SmoothedDual, variables: Floats, masses: Floats) -> float:
    """Turn the profits in `masses` into masses. Returns the value's terms of the soft maximum."""
    n = len(dual.weights)
    k = dual.k
    prices = variables[:n]
    roots = variables[n:]
    _pair_losses(dual, prices, masses, prices[:0])
    value = 0.0
    for r in range(len(roots)):
        shift = dual.signs[r] * roots[r] ** 2 / k
        value -= shift * dual.counts[r]
        for c in range(len(masses)):
            masses[c] -= shift * dual.inside[r, c]
    top = max(masses.max(), 0.0)
    total = np.exp(-top * (k / dual.temperature))  # of the empty cluster
    for c in range(len(masses)):
        power = (masses[c] - top) * (k / dual.temperature)
        masses[c] = np.exp(power) if power > -25 else 0.0
        total += masses[c]
    for c in range(len(masses)):
        masses[c] *= k / total
    return float(value - k * top - dual.temperature * np.log(total))


@kernel
def fill_coverage(
    dual: SmoothedDual, shard: Shard, prices: Floats, masses: Floats, covered: Floats
) -> None:
    """For each of the shard's points, the mass that it pays."""
    count = len(shard.reaches.multipliers)
    if count:
        own = masses[shard.first_centre : shard.first_centre + count]
        coverage(shard.reaches, dual.widths, prices, own, covered)
    else:
        _coverage(dual, shard, prices, masses, covered)


@kernel
def differentiate(dual: SmoothedDual, variables: Floats, masses: Floats, gradient: Floats) -> float:
    """Turn what is covered into the `gradient`. Returns the value's other terms."""
    weights = dual.weights
    n = len(dual.weights)
    k = dual.k
    prices = variables[:n]
    roots = variables[n:]
    value = 0.0
    _pair_losses(dual, prices, masses, gradient)
    for i in range(n):
        moved = prices[i] - dual.anchors[i]
        value += weights[i] * (prices[i] - dual.pulls[i] * moved * moved / 2)
        gradient[i] = weights[i] * (1 - gradient[i] - dual.pulls[i] * moved)
    for r in range(len(roots)):
        excess = dual.signs[r] * (dot(masses, dual.inside[r]) - dual.counts[r])
        moved = roots[r] ** 2 / k - dual.rule_anchors[r]
        value -= dual.rule_pulls[r] * moved * moved / 2
        gradient[n + r] = 2 * roots[r] / k * (excess - dual.rule_pulls[r] * moved)
    return value


@kernel
def marginal_centres(
    dual: SmoothedDual, shard: Shard, prices: Floats, centres: Floats, masses: Floats, means: Floats
) -> None:
    """For each point, the mean of the centres that set its price: mostly those that break even."""
    blocks = shard.blocks
    lists = shard.lists
    at = 0
    moments = np.empty(centres.shape[1])
    for b in range(len(blocks.starts) - 1):
        listed = lists.centres[lists.starts[b] : lists.starts[b + 1]]
        mass = 0.0
        moments.fill(0)
        for c in lists.sure.centres[lists.sure.starts[b] : lists.sure.starts[b + 1]]:
            if masses[c] > LEAST_MASS:
                mass += masses[c]
                for j in range(centres.shape[1]):
                    moments[j] += masses[c] * centres[c, j]
        for i in range(blocks.starts[b], blocks.starts[b + 1]):
            total = 1e-9 + mass * dual.pulls[i]
            for j in range(centres.shape[1]):
                means[i, j] = 1e-9 * blocks.points[i, j] + moments[j] * dual.pulls[i]
            for c in listed:
                slope = 0.5 + (prices[i] - lists.squares[at]) / (4 * dual.widths[i])
                at += 1
                if slope > 0 and masses[c] > LEAST_MASS:
                    share = masses[c] * (1 / dual.widths[i] if slope < 1 else dual.pulls[i])
                    total += share
                    for j in range(centres.shape[1]):
                        means[i, j] += share * centres[c, j]
            for j in range(centres.shape[1]):
                means[i, j] /= total


@kernel
def _profits(dual: SmoothedDual, shard: Shard, prices: Floats, profits: Floats) -> None:
    blocks = shard.blocks
    lists = shard.lists
    at = np.uint64(0)
    squares = lists.squares
    sums = np.zeros(len(profits) + 16, np.float32)
    sure = lists.sure
    for c in range(len(profits)):
        profits[c] = -sure.costs[c]
    for b in range(len(blocks.starts) - 1):
        first = np.uint64(lists.starts[b])
        size = np.uint64(lists.starts[b + 1] - lists.starts[b])
        paid = 0.0
        for i in range(blocks.starts[b], blocks.starts[b + 1]):
            paid += blocks.weights[i] * prices[i]
            price = np.float32(prices[i])
            weight = np.float32(blocks.weights[i])
            width = np.float32(dual.widths[i])
            inverse = HALF / width
            for c in range(size):
                margin = price - squares[at + c]
                slope = min(max(HALF + margin * inverse, ZERO), ONE)
                sums[c] += weight * slope * (margin + (ONE - slope) * width)
            at += size
        for c in range(size):
            profits[np.uint64(lists.centres[first + c])] += sums[c]
            sums[c] = 0
        for place in range(np.uint64(sure.starts[b]), np.uint64(sure.starts[b + 1])):
            profits[np.uint64(sure.centres[place])] += paid


@kernel
def _coverage(
    dual: SmoothedDual, shard: Shard, prices: Floats, masses: Floats, covered: Floats
) -> None:
    blocks = shard.blocks
    lists = shard.lists
    at = np.uint64(0)
    squares = lists.squares
    own = np.empty(len(masses) + 16, np.float32)
    for b in range(len(blocks.starts) - 1):
        first = np.uint64(lists.starts[b])
        size = np.uint64(lists.starts[b + 1] - lists.starts[b])
        for c in range(size):
            own[c] = masses[np.uint64(lists.centres[first + c])]
        mass = 0.0
        for place in range(np.uint64(lists.sure.starts[b]), np.uint64(lists.sure.starts[b + 1])):
            mass += masses[np.uint64(lists.sure.centres[place])]
        for i in range(blocks.starts[b], blocks.starts[b + 1]):
            price = np.float32(prices[i])
            inverse = np.float32(0.5 / dual.widths[i])
            total = ZERO
            for c in range(size):
                total += own[c] * min(max(HALF + (price - squares[at + c]) * inverse, ZERO), ONE)
            covered[i] = mass + total
            at += size


@kernel
def _pair_losses(dual: SmoothedDual, prices: Floats, by_centre: Floats, covered: Floats) -> None:
    """A centre earns from only the better of two cannot-linked points.

    With no `covered`, that corrects the profits `by_centre`. Else it corrects `covered`, for the
    masses `by_centre`.
    """
    weights = dual.weights
    widths = dual.widths
    for p in range(len(dual.pairs)):
        i = dual.pairs[p, 0]
        j = dual.pairs[p, 1]
        ratio = weights[j] / weights[i]
        lost_i = 0.0
        lost_j = 0.0
        for c in range(len(by_centre)):
            own = prices[i] - dual.pair_squares[p, 0, c]
            other, other_slope = _hinge(prices[j] - dual.pair_squares[p, 1, c], widths[j])
            alone, alone_slope = _hinge(own, widths[i])
            beside, beside_slope = _hinge(own - ratio * other, widths[i])
            if len(covered):
                lost_i += by_centre[c] * (alone_slope - beside_slope)
                lost_j += by_centre[c] * beside_slope * other_slope
            else:
                by_centre[c] -= weights[i] * (alone - beside)
        if len(covered):
            covered[i] -= lost_i
            covered[j] -= lost_j


@kernel
def _hinge(margin: float, width: float) -> tuple[float, float]:
    """The smoothed max(0, margin), and its slope."""
    slope = min(max(0.5 + margin * (0.5 / width), 0.0), 1.0)
    return slope * (margin + (1 - slope) * width), slope
