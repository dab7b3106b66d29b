"""Barahona and Anbil's volume algorithm on the lists. It only suggests prices, and proves nothing.

Here a price is weighted, and in the lists' unit.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.bounds.medoids.lists import Lists
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.system.jit import kernel

STEP_GROWTH = 1.1  # after a gain
STEP_DECAY = 0.66  # after PATIENCE iterations with none
PATIENCE = 15  # iterations
LONGEST_STEP = 2.0  # as a multiple of Polyak's step
SHORTEST_STEP = 1e-3  # times the averaging; below it the same candidates would always be chosen


class Dual(NamedTuple):
    lists: Lists  # whose first candidates are the `opened` ones
    opened: int
    wanted: int
    outliers: int
    outlier_costs: Floats  # by row, as are the next two
    caps: Floats
    scales: Floats  # of the steps


class Ascent(NamedTuple):
    """Its arrays are changed in place."""

    prices: Floats  # the best so far
    direction: Floats  # 1 less each row's average number of medoids
    masses: Floats  # how often each listed candidate is chosen, on average


@kernel
def ascend(
    dual: Dual,
    ascent: Ascent,
    upper: float,
    enough: float,
    step: float,
    averaging: float,
    count: int,
) -> tuple[float, float, int]:
    """Take up to `count` steps, or stop at a value of `enough`.

    Return the value, the last step and the number of steps.
    """
    n = len(ascent.prices)
    trial = np.empty(n, np.float32)
    slopes = np.empty(n)
    profits = np.empty(len(ascent.masses))
    best = -1e30
    waited = 0
    for iteration in range(count):
        norm = 1e-30
        for i in range(n):
            is_stuck = ascent.direction[i] > 0 and ascent.prices[i] >= dual.caps[i]
            norm += 0.0 if is_stuck else dual.scales[i] * ascent.direction[i] ** 2
        length = step * max(upper - best, 0.0) / norm if iteration else 0.0
        for i in range(n):
            moved = ascent.prices[i] + length * dual.scales[i] * ascent.direction[i]
            trial[i] = min(max(moved, 0.0), dual.caps[i])
        value, chosen = _evaluate(dual, trial, profits, slopes)
        for i in range(n):
            ascent.direction[i] += averaging * (slopes[i] - ascent.direction[i])
        for c in range(len(profits)):
            ascent.masses[c] *= 1 - averaging
        for c in chosen:
            ascent.masses[c] += averaging
        waited += 1
        if value > best:
            best = value
            step = min(step * STEP_GROWTH, LONGEST_STEP)
            waited = 0
            for i in range(n):
                ascent.prices[i] = trial[i]
        elif waited % PATIENCE == 0:
            step *= STEP_DECAY
        if best >= enough or step < SHORTEST_STEP * averaging:
            return best, step, iteration + 1
    return best, step, count


@kernel
def _evaluate(
    dual: Dual, prices: Singles, profits: Floats, slopes: Floats
) -> tuple[float, Indices]:
    """Return the bound and the chosen candidates, and fill in the subgradient."""
    lists = dual.lists
    for c in range(len(profits)):
        total = np.float32(0)
        for at in range(np.uint64(lists.starts[c]), np.uint64(lists.starts[c + 1])):
            total += max(prices[np.uint32(lists.rows[at])] - lists.costs[at], np.float32(0))
        profits[c] = total
    chosen = np.arange(dual.opened + dual.wanted)
    for place, free in enumerate(_greatest(profits[dual.opened :], dual.wanted)):
        chosen[dual.opened + place] = dual.opened + free
    value = 0.0
    for i in range(len(prices)):
        value += prices[i]
        slopes[i] = 1
    for medoid in chosen:
        value -= profits[medoid]
        for at in range(lists.starts[medoid], lists.starts[medoid + 1]):
            slopes[lists.rows[at]] -= lists.costs[at] < prices[lists.rows[at]]
    if dual.outliers:
        savings = prices - dual.outlier_costs
        for i in _greatest(savings, dual.outliers):
            value -= max(savings[i], 0.0)
            slopes[i] -= savings[i] > 0
    return value, chosen


@kernel
def _greatest(values: Floats, count: int) -> Indices:
    """Return the places of so many of the greatest values, by Hoare's selection."""
    order = np.arange(len(values))
    low = 0
    high = len(values) - 1
    while 0 < count <= high and low < high:
        pivot = values[order[(low + high) // 2]]
        left = low
        right = high
        while left <= right:
            while values[order[left]] > pivot:
                left += 1
            while values[order[right]] < pivot:
                right -= 1
            if left <= right:
                order[left], order[right] = order[right], order[left]
                left += 1
                right -= 1
        if count <= right:
            high = right
        elif count >= left:
            low = left
        else:
            break
    return order[:count]
