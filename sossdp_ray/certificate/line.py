"""The bound of points on a line, from a penalty. docs/certificates.md has the mathematics."""

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range
from sossdp_ray.system.jit import exact_kernel

PENALTY = Range(0, 1e300)
LEAF_BYTES = 1 << 10
ROUNDING = 32 * EPS  # of a potential plus a cost, relative to the highest potential
UNDERFLOW = 1e-320  # for each point; more than underflow can add to a cost
CLEARLY = 1 + 1e-12  # a factor that rounding cannot reach
WEIGHT, OFFSET, COST = 0, 1, 2  # of the interval between a cut and the pivot


def line_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The potential of all the points, less k penalties."""
    require(points.coordinates.shape[1] == 1, "it is for one column")
    with arrays.leaf(0, LEAF_BYTES) as leaf:
        penalty = float(leaf.reals("penalty", (1,), PENALTY)[0])
    heavy = points.weights > 0
    values = points.coordinates[heavy, 0]
    weights = points.weights[heavy]
    if weights.min() < weights.max():
        weights = weights[np.argsort(values)]
    potentials = _potentials(np.sort(values), weights, penalty)
    error = ROUNDING * (potentials.max() + 2 * penalty) + UNDERFLOW * len(values)
    excess = 2 * (np.log2(len(values)) + 3) * error
    return max(float(potentials[-1]) - k * float(penalty + excess), 0.0)


@exact_kernel
def _potentials(values: Array, weights: Array, penalty: float) -> Array:
    """An F with F(j) <= F(i) + cost(i, j) + penalty for all i < j, up to rounding."""
    n = len(values)
    pivot = 0
    potentials = np.zeros(n + 1)
    intervals = np.zeros((n + 1, 3))
    todo = np.empty((128, 4), np.int64)  # from and to which end, and from and to which cut
    while pivot < n:
        limit = potentials[pivot] + penalty
        intervals[pivot] = 0
        first = _measure(values, weights, potentials, pivot, -1, CLEARLY * limit, intervals)
        last = _measure(values, weights, potentials, pivot, 1, 2 * penalty, intervals)
        todo[0] = (pivot + 1, last, first, pivot)
        size = 1
        while size:
            size -= 1
            low, high, from_cut, to_cut = todo[size]
            end = (low + high) // 2
            least, cut = _cheapest(potentials, intervals, from_cut, to_cut, end)
            potentials[end] = min(max(least + penalty, potentials[pivot]), limit)
            if least + penalty > limit and end > pivot + 1:  # it waits for a later pivot
                last = min(last, end - 1)
                high = end
                cut = to_cut
            if low < end:
                todo[size] = (low, end - 1, from_cut, cut)
                size = size + 1
            if end < high:
                todo[size] = (end + 1, high, cut, to_cut)
                size = size + 1
        pivot = last
    return potentials


@exact_kernel
def _measure(
    values: Array,
    weights: Array,
    potentials: Array,
    pivot: int,
    way: int,
    most: float,
    intervals: Array,
) -> int:
    """Fill in `intervals` on one side of the pivot, and return the last cut that is within `most`.

    That is in cost on the right, and in cost plus potential on the left. Every sum has positive
    terms, and is kept as a pair with Kahan's correction.
    """
    weight = behind = moment = cost = (0.0, 0.0)  # `behind` sums distances from the newest point
    cut = pivot
    previous = values[pivot]
    while 0 <= cut + way <= len(values):
        point = min(cut, cut + way)
        value = values[point]
        own = weights[point]
        if weight[0] > 0:
            behind = _plus(behind, weight[0] * abs(value - previous))
            cost = _plus(cost, _merged(weight[0], own, behind[0] / weight[0]))
        if cost[0] + (potentials[cut + way] if way < 0 else 0.0) > most:
            break
        weight = _plus(weight, own)
        moment = _plus(moment, own * abs(value - values[pivot]))
        cut = cut + way
        previous = value
        intervals[cut] = weight[0], moment[0] / weight[0], cost[0]
    return cut


@exact_kernel
def _cheapest(
    potentials: Array, intervals: Array, from_cut: int, to_cut: int, end: int
) -> tuple[float, int]:
    """The least F(cut) + cost(cut, end), and its cut."""
    least = np.inf
    best = to_cut
    for cut in range(from_cut, to_cut + 1):
        apart = intervals[cut, OFFSET] + intervals[end, OFFSET]
        total = potentials[cut] + intervals[cut, COST]
        total += _merged(intervals[cut, WEIGHT], intervals[end, WEIGHT], apart)
        if total < least:
            least = total
            best = cut
    return least + intervals[end, COST], best


@exact_kernel
def _merged(weight: float, other: float, apart: float) -> float:
    """What it costs to merge two clusters whose means are this far `apart`."""
    return weight / (weight + other) * other * apart * apart


@exact_kernel
def _plus(kept: tuple[float, float], term: float) -> tuple[float, float]:
    total, lost = kept
    new = total + (term - lost)
    return new, (new - total) - (term - lost)
