"""The smoothed Lagrangian dual on a pool of centres, and L-BFGS to raise it.

The greatest profit becomes a soft maximum, whose shares times k are the centres' *masses*. Each
point's max(0, margin) becomes a parabola between the margins -width and +width. A proximal term
keeps the prices near those for which the pool and the lists were made.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.model.instance import Floats, Indices, Singles
from sossdp_ray.prices.limited import NO_REACHES, Reaches, coverage, smooth_profits
from sossdp_ray.prices.neighbours import Blocks, Lists
from sossdp_ray.system.jit import kernel

MEMORY = 8  # steps that L-BFGS remembers
BACKTRACKS = 8
LEAST_MASS = 1e-6  # of a centre that helps to set a price
ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)


class Dual(NamedTuple):
    """Its variables are the n prices, and then the root of each rule's multiplier."""

    blocks: Blocks
    lists: Lists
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
    reaches: Reaches = NO_REACHES  # under limits on load, in place of the `lists`


@kernel
def evaluate(dual: Dual, variables: Floats, gradient: Floats, masses: Floats) -> float:
    """The value. It fills in its `gradient` and the centres' `masses`."""
    weights, n, k = dual.blocks.weights, len(dual.widths), dual.k
    prices, roots = variables[:n], variables[n:]
    is_limited = len(dual.reaches.multipliers) > 0
    if is_limited:
        smooth_profits(
            dual.reaches, weights, dual.widths, prices, 1e-3 * dual.temperature / k, masses
        )
    else:
        _profits(dual, prices, masses)
    _pair_losses(dual, prices, masses, gradient[:0])
    value = 0.0
    for r in range(len(roots)):
        shift = dual.signs[r] * roots[r] ** 2 / k
        value -= shift * dual.counts[r]
        for c in range(len(masses)):
            masses[c] -= shift * dual.inside[r, c]
    top, total = masses.max(), 0.0
    for c in range(len(masses)):
        power = (masses[c] - top) * (k / dual.temperature)
        masses[c] = np.exp(power) if power > -25 else 0.0
        total += masses[c]
    value -= k * top + dual.temperature * np.log(total)
    for c in range(len(masses)):
        masses[c] *= k / total

    if is_limited:
        coverage(dual.reaches, dual.widths, prices, masses, gradient)
    else:
        _coverage(dual, prices, masses, gradient)
    _pair_losses(dual, prices, masses, gradient)
    for i in range(n):
        moved = prices[i] - dual.anchors[i]
        value += weights[i] * (prices[i] - dual.pulls[i] * moved * moved / 2)
        gradient[i] = weights[i] * (1 - gradient[i] - dual.pulls[i] * moved)
    for r in range(len(roots)):
        excess = dual.signs[r] * (_dot(masses, dual.inside[r]) - dual.counts[r])
        moved = roots[r] ** 2 / k - dual.rule_anchors[r]
        value -= dual.rule_pulls[r] * moved * moved / 2
        gradient[n + r] = 2 * roots[r] / k * (excess - dual.rule_pulls[r] * moved)
    return value


@kernel
def ascend(dual: Dual, variables: Floats, scales: Floats, steps: int, masses: Floats) -> int:
    """Move `variables` by L-BFGS, whose first guess at the inverse Hessian is diag(`scales`).

    Returns the evaluations.
    """
    size = len(variables)
    moves, changes = np.empty((MEMORY, size)), np.empty((MEMORY, size))
    curvatures, alphas = np.empty(MEMORY), np.empty(MEMORY)
    gradient, trial, new_gradient = np.empty(size), np.empty(size), np.empty(size)
    way, new_masses = np.empty(size), np.empty(len(masses))
    value = evaluate(dual, variables, gradient, masses)
    stored, evaluations, stretch = 0, 1, 1.0
    for _ in range(steps):
        _copy(gradient, way)
        for age in range(min(stored, MEMORY)):
            at = (stored - 1 - age) % MEMORY
            alphas[at] = _dot(moves[at], way) / curvatures[at]
            _add(-alphas[at], changes[at], way)
        for i in range(size):
            way[i] *= stretch * scales[i]
        for age in range(min(stored, MEMORY) - 1, -1, -1):
            at = (stored - 1 - age) % MEMORY
            _add(alphas[at] - _dot(changes[at], way) / curvatures[at], moves[at], way)

        length, slope, new_value = 1.0, _dot(gradient, way), -1e300
        for _ in range(BACKTRACKS):
            _copy(variables, trial)
            _add(length, way, trial)
            new_value = evaluate(dual, trial, new_gradient, new_masses)
            evaluations += 1
            if new_value >= value + 1e-4 * length * slope:
                break
            length *= 0.25
        if not new_value > value:
            break

        curvature = length * (slope - _dot(new_gradient, way))
        if curvature > 1e-6 * length * slope:
            at, square = stored % MEMORY, 0.0
            for i in range(size):
                moves[at, i], changes[at, i] = length * way[i], gradient[i] - new_gradient[i]
                square += scales[i] * changes[at, i] ** 2
            curvatures[at], stretch = curvature, curvature / square
            stored += 1
        value = new_value
        _copy(trial, variables)
        _copy(new_gradient, gradient)
        _copy(new_masses, masses)
    return evaluations


@kernel
def marginal_centres(dual: Dual, prices: Floats, centres: Floats, masses: Floats) -> Floats:
    """For each point, the mean of the centres that set its price: mostly those that break even."""
    blocks, lists, at = dual.blocks, dual.lists, 0
    means, moments = np.empty_like(blocks.points), np.empty(centres.shape[1])
    for b in range(len(blocks.starts) - 1):
        listed, mass = lists.centres[lists.starts[b] : lists.starts[b + 1]], 0.0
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
    return means


@kernel
def _profits(dual: Dual, prices: Floats, profits: Floats) -> None:
    blocks, lists, at = dual.blocks, dual.lists, np.uint64(0)
    squares, sums = lists.squares, np.zeros(len(profits) + 16, np.float32)
    sure = lists.sure
    for c in range(len(profits)):
        profits[c] = -sure.costs[c]
    for b in range(len(blocks.starts) - 1):
        first, size = np.uint64(lists.starts[b]), np.uint64(lists.starts[b + 1] - lists.starts[b])
        paid = 0.0
        for i in range(blocks.starts[b], blocks.starts[b + 1]):
            paid += blocks.weights[i] * prices[i]
            price, weight = np.float32(prices[i]), np.float32(blocks.weights[i])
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
def _coverage(dual: Dual, prices: Floats, masses: Floats, covered: Floats) -> None:
    """For each point, the mass that it pays."""
    blocks, lists, at = dual.blocks, dual.lists, np.uint64(0)
    squares, own = lists.squares, np.empty(len(masses) + 16, np.float32)
    for b in range(len(blocks.starts) - 1):
        first, size = np.uint64(lists.starts[b]), np.uint64(lists.starts[b + 1] - lists.starts[b])
        for c in range(size):
            own[c] = masses[np.uint64(lists.centres[first + c])]
        mass = 0.0
        for place in range(np.uint64(lists.sure.starts[b]), np.uint64(lists.sure.starts[b + 1])):
            mass += masses[np.uint64(lists.sure.centres[place])]
        for i in range(blocks.starts[b], blocks.starts[b + 1]):
            price, inverse, total = np.float32(prices[i]), np.float32(0.5 / dual.widths[i]), ZERO
            for c in range(size):
                total += own[c] * min(max(HALF + (price - squares[at + c]) * inverse, ZERO), ONE)
            covered[i] = mass + total
            at += size


@kernel
def _pair_losses(dual: Dual, prices: Floats, by_centre: Floats, covered: Floats) -> None:
    """A centre earns from only the better of two cannot-linked points.

    With no `covered`, that corrects the profits `by_centre`. Else it corrects `covered`, for the
    masses `by_centre`.
    """
    weights, widths = dual.blocks.weights, dual.widths
    for p in range(len(dual.pairs)):
        i, j = dual.pairs[p, 0], dual.pairs[p, 1]
        ratio, lost_i, lost_j = weights[j] / weights[i], 0.0, 0.0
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


@kernel
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def _add(factor: float, source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]
