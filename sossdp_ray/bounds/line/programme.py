"""The dynamic programme, with a penalty for each cluster in place of their number.

The *potential* F(j) is the least cost, with penalties, of the first j points. Intervals' costs have
the Monge property, so the best last cut never moves left as j grows. No cost is a difference of
prefix sums: each is merged from sums of positive terms on the two sides of a pivot, so that it has
a small relative error wherever the points lie.
"""

import numpy as np

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.system.jit import exact_kernel

WEIGHT, OFFSET, COST = 0, 1, 2  # of an interval; the offset is its mean's distance from the pivot
ROUNDING = 80 * EPSILON  # of a candidate, over the highest potential; with room for a checker's own
REACH = 1.01  # penalties, by which a cut must lose at the pivot for all before it to be left out


def error(n: int, potential: float) -> float:
    """At least how far any F(j) is above F(i) + cost(i, j) + penalty, given F(n) and a penalty."""
    return 2 * (np.log2(n) + 3) * ROUNDING * potential


@exact_kernel
def potentials(values: Floats, weights: Floats, penalty: float) -> tuple[Floats, Indices]:
    """F, and the best last cut before each j, for rising `values`.

    F is known up to a pivot m, and rises. So no cut beyond m serves a j with
    F(j) <= F(m) + penalty, and all those j are settled at once.
    """
    n = len(values)
    least = np.zeros(n + 1)
    cuts = np.zeros(n + 1, np.int64)
    intervals = np.empty((n + 1, 3))  # from each place to the pivot
    stack = np.empty((128, 4), np.int64)
    sums = np.empty(8)
    pivot = 0
    while pivot < n:
        first = pivot
        limit = least[pivot] + penalty
        intervals[pivot].fill(0)
        sums.fill(0)
        while first and least[first] + intervals[first, COST] < least[pivot] + REACH * penalty:
            first -= 1
            _extend(values, weights, first, first + 1, pivot, sums, intervals[first])

        # The last j to be settled: by doubling, and then by bisection.
        sums.fill(0)
        last = pivot
        beyond = n + 1
        measured = pivot
        step = 1
        while last + 1 < beyond:
            j = min(last + step, n) if beyond > n else (last + beyond) // 2
            while measured < j:
                _extend(
                    values, weights, measured, measured - 1, pivot, sums, intervals[measured + 1]
                )
                measured += 1
            if j == pivot + 1 or _best(least, intervals, first, pivot, j)[0] + penalty <= limit:
                last = j
                step = 4 * step
            else:
                beyond = j

        _push(stack, 0, pivot + 1, last, first, pivot)
        size = 1
        while size:
            size -= 1
            low = stack[size, 0]
            high = stack[size, 1]
            from_cut = stack[size, 2]
            to_cut = stack[size, 3]
            if from_cut == to_cut:  # as is usual, long before the ends are single
                for j in range(low, high + 1):
                    cost = _through(least, intervals, to_cut, j) + intervals[j, COST]
                    least[j] = cost + penalty
                    cuts[j] = to_cut
                continue
            j = (low + high) // 2
            cost, cuts[j] = _best(least, intervals, from_cut, to_cut, j)
            least[j] = cost + penalty
            if low < j:
                _push(stack, size, low, j - 1, from_cut, cuts[j])
                size += 1
            if j < high:
                _push(stack, size, j + 1, high, cuts[j], to_cut)
                size += 1
        for j in range(last - 1, pivot, -1):  # so that F rises, whatever the rounding
            least[j] = max(min(least[j], least[j + 1]), least[pivot])
        least[last] = max(least[last], least[pivot])
        pivot = last
    return least, cuts


@exact_kernel
def _best(least: Floats, intervals: Floats, low: int, high: int, j: int) -> tuple[float, int]:
    """The least F(i) + cost(i, j) over the cuts i from `low` to `high`, and that cut."""
    best = _through(least, intervals, low, j)
    cut = low
    for i in range(low + 1, high + 1):
        cost = _through(least, intervals, i, j)
        if cost <= best:
            best = cost
            cut = i
    return best + intervals[j, COST], cut


@exact_kernel
def _through(least: Floats, intervals: Floats, i: int, j: int) -> float:
    """F(i) + cost(i, j), less the cost from the pivot to j."""
    weight = intervals[j, WEIGHT]
    other = intervals[i, WEIGHT]
    apart = intervals[i, OFFSET] + intervals[j, OFFSET]
    return least[i] + intervals[i, COST] + other * (weight / (other + weight)) * apart * apart


@exact_kernel
def _extend(
    values: Floats, weights: Floats, new: int, outermost: int, pivot: int, sums: Floats, out: Floats
) -> None:
    """Add the point `new` at the far end of an interval that starts at the pivot.

    `sums` holds its weight, its points' weighted distances from its outermost point, their
    weighted distances from the pivot's value, and its cost, each with Kahan's correction.
    """
    before = sums[0]
    weight = weights[new]
    if before > 0:
        _add(sums, 2, before * abs(values[new] - values[outermost]))
        apart = sums[2] / before
        _add(sums, 6, weight * (before / (before + weight)) * apart * apart)
    _add(sums, 0, weight)
    _add(sums, 4, weight * abs(values[new] - values[pivot]))
    out[WEIGHT] = sums[0]
    out[OFFSET] = sums[4] / sums[0]
    out[COST] = sums[6]


@exact_kernel
def _add(sums: Floats, at: int, term: float) -> None:
    corrected = term - sums[at + 1]
    total = sums[at] + corrected
    sums[at], sums[at + 1] = total, (total - sums[at]) - corrected


@exact_kernel
def _push(stack: Indices, at: int, low: int, high: int, from_cut: int, to_cut: int) -> None:
    stack[at, 0] = low
    stack[at, 1] = high
    stack[at, 2] = from_cut
    stack[at, 3] = to_cut
