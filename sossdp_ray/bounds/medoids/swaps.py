"""Swaps of a medoid for a candidate, as in FasterPAM, on lists and with annealing.

A row pays its cap if no medoid lists it. Each medoid's *loss* is what its rows would pay more
without it, so one pass over a candidate's list finds the best swap for it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.medoids.lists import Lists
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.system.jit import kernel

NONE = -1
LEAST_GAIN = 1e-7  # in the lists' unit, in which a row costs about 1


class ByRow(NamedTuple):
    """Row i is listed by `candidates[starts[i]:starts[i + 1]]`."""

    starts: Indices
    candidates: NDArray[np.int32]
    costs: Singles
    caps: Floats


class _Solution(NamedTuple):
    medoids: Indices  # by slot, as is `losses`
    losses: Floats
    slots: Indices  # by candidate, or `NONE`
    firsts: Indices  # by row: the slots of its two cheapest medoids, or `NONE`
    seconds: Indices
    first_costs: Floats
    second_costs: Floats


@kernel
def anneal_swaps(
    lists: Lists, by_row: ByRow, medoids: Indices, fixed: int, heat: float, budget: float, seed: int
) -> float:
    """Improve the `medoids`, which are places in the lists, and return the entries looked at.

    The first `fixed` stay. It cools over the `budget` of entries, and then descends.
    """
    np.random.seed(seed)
    solution = _solution(lists, by_row, medoids.copy())
    changes = np.zeros(len(medoids))
    cost = least = 0.0  # beside the start's
    spent = 0.0
    is_settled = False
    while not is_settled:
        is_settled = spent >= budget
        for candidate in np.random.permutation(len(lists.candidates)):
            if solution.slots[candidate] != NONE:
                continue
            spent += lists.starts[candidate + 1] - lists.starts[candidate] + len(medoids) / 8 + 8
            slot, change = _best_swap(lists, solution, candidate, fixed, changes)
            temperature = heat * max(1 - spent / budget, 0.0)
            if change < -LEAST_GAIN - temperature * np.log(1 - np.random.random()):
                spent += _swap(lists, by_row, solution, slot, candidate)
                cost += change
                is_settled = False
        if cost < least:
            least = cost
            for slot in range(len(medoids)):
                medoids[slot] = solution.medoids[slot]
        spent += 1
    return spent


@kernel
def _best_swap(
    lists: Lists, solution: _Solution, candidate: int, fixed: int, changes: Floats
) -> tuple[int, float]:
    """Return the slot that the candidate should take, and the change in cost."""
    for slot in range(len(changes)):
        changes[slot] = solution.losses[slot]
    shared = 0.0
    for at in range(lists.starts[candidate], lists.starts[candidate + 1]):
        i = lists.rows[at]
        cost = lists.costs[at]
        shared += min(cost - solution.first_costs[i], 0.0)
        if cost < solution.second_costs[i] and solution.firsts[i] != NONE:
            changes[solution.firsts[i]] += (
                max(cost, solution.first_costs[i]) - solution.second_costs[i]
            )
    least = changes[fixed]
    for slot in range(fixed, len(changes)):
        least = min(least, changes[slot])
    best = fixed
    while changes[best] != least:
        best += 1
    return best, shared + least


@kernel
def _swap(lists: Lists, by_row: ByRow, solution: _Solution, slot: int, candidate: int) -> int:
    """Return the entries that it looked at."""
    leaving = solution.medoids[slot]
    solution.slots[leaving] = NONE
    entries = 0
    for i in lists.rows[lists.starts[leaving] : lists.starts[leaving + 1]]:
        if solution.firsts[i] == slot or solution.seconds[i] == slot:
            entries += _reassign(lists, by_row, solution, i)
    solution.medoids[slot] = candidate
    solution.slots[candidate] = slot
    for at in range(lists.starts[candidate], lists.starts[candidate + 1]):
        _offer(solution, lists.rows[at], slot, lists.costs[at])
    return entries + 4 * (lists.starts[candidate + 1] - lists.starts[candidate])


@kernel
def _solution(lists: Lists, by_row: ByRow, medoids: Indices) -> _Solution:
    n = len(by_row.caps)
    solution = _Solution(
        medoids,
        np.zeros(len(medoids)),
        np.full(len(lists.candidates), NONE),
        np.full(n, NONE),
        np.full(n, NONE),
        by_row.caps.copy(),
        by_row.caps.copy(),
    )
    for slot, candidate in enumerate(medoids):
        solution.slots[candidate] = slot
        for at in range(lists.starts[candidate], lists.starts[candidate + 1]):
            _offer(solution, lists.rows[at], slot, lists.costs[at])
    return solution


@kernel
def _reassign(lists: Lists, by_row: ByRow, solution: _Solution, i: int) -> int:
    """Find row i's two cheapest medoids anew. Its list is in rising order of cost."""
    solution.losses[solution.firsts[i]] -= solution.second_costs[i] - solution.first_costs[i]
    solution.firsts[i] = solution.seconds[i] = NONE
    solution.first_costs[i] = solution.second_costs[i] = by_row.caps[i]
    entries = 0
    for at in range(by_row.starts[i], by_row.starts[i + 1]):
        entries += 1
        slot = solution.slots[by_row.candidates[at]]
        if slot != NONE:
            _offer(solution, i, slot, by_row.costs[at])
            if solution.seconds[i] != NONE:
                break
    return entries // 2 + 4


@kernel
def _offer(solution: _Solution, i: int, slot: int, cost: float) -> None:
    """Let row i use the medoid in this slot, if that is one of its two cheapest."""
    if cost >= solution.second_costs[i]:
        return
    if solution.firsts[i] != NONE:
        solution.losses[solution.firsts[i]] -= solution.second_costs[i] - solution.first_costs[i]
    if cost < solution.first_costs[i]:
        solution.seconds[i] = solution.firsts[i]
        solution.second_costs[i] = solution.first_costs[i]
        solution.firsts[i] = slot
        solution.first_costs[i] = cost
    else:
        solution.seconds[i] = slot
        solution.second_costs[i] = cost
    solution.losses[solution.firsts[i]] += solution.second_costs[i] - solution.first_costs[i]
