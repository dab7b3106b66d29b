"""Swaps of a medoid for a candidate, as in FasterPAM, on lists and with annealing.

A row pays its cap if no medoid lists it. Each medoid's *loss* is what its rows would pay more
without it, so one pass over a candidate's list finds the best swap for it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.medoids.lists import Lists
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel

NONE = -1  # in place of a slot
LEAST_GAIN = 1e-6  # as a share of a cluster's mean cost
RANKS = 8  # of its cheapest medoids that a row remembers


class _Solution(NamedTuple):
    medoids: Indices  # by slot, as is `losses`
    losses: Floats
    slots: Indices  # by candidate, or `NONE`
    near_slots: NDArray[np.int32]  # rows x RANKS: the cheapest medoids that list it, then `NONE`
    near_costs: Floats  # their costs, and then the row's cap
    caps: Floats


@kernel
def anneal_swaps(
    lists: Lists, caps: Floats, medoids: Indices, fixed: int, heat: float, budget: float, seed: int
) -> float:
    """Improve the `medoids`, which are places in the lists, and return the entries looked at.

    The first `fixed` stay. It cools over the `budget` of entries, and then descends.
    """
    np.random.seed(seed)
    solution = _solution(lists, caps, medoids.copy())
    changes = np.zeros(len(medoids))
    cost = least = 0.0  # beside the start's
    spent = 0.0
    least_gain = LEAST_GAIN * len(caps) / len(medoids)  # in the lists' unit, a row costs about 1
    is_settled = False
    while not is_settled:
        is_settled = spent >= budget
        for candidate in np.random.permutation(len(lists.candidates)):
            if solution.slots[candidate] != NONE:
                continue
            spent += lists.starts[candidate + 1] - lists.starts[candidate] + len(medoids) / 8 + 8
            slot, change = _best_swap(lists, solution, candidate, fixed, changes)
            temperature = heat * max(1 - spent / budget, 0.0)
            if change < -least_gain - temperature * np.log(1 - np.random.random()):
                spent += _swap(lists, solution, slot, candidate)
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
    for at in range(np.uint64(lists.starts[candidate]), np.uint64(lists.starts[candidate + 1])):
        i = np.uint32(lists.rows[at])
        cost = lists.costs[at]
        first = solution.near_costs[i, 0]
        second = solution.near_costs[i, 1]
        shared += min(cost - first, 0.0)
        # A row with no medoid adds 0 here, as both its costs are its cap.
        changes[solution.near_slots[i, 0]] += min(max(cost, first) - second, 0.0)
    least = changes[fixed]
    for slot in range(fixed, len(changes)):
        least = min(least, changes[slot])
    best = fixed
    while changes[best] != least:
        best += 1
    return best, shared + least


@kernel
def _swap(lists: Lists, solution: _Solution, slot: int, candidate: int) -> int:
    """Return the work, as a number of entries looked at."""
    return 6 * (_close(lists, solution, slot) + _open(lists, solution, slot, candidate))


@kernel
def _solution(lists: Lists, caps: Floats, medoids: Indices) -> _Solution:
    solution = _Solution(
        medoids,
        np.zeros(len(medoids)),
        np.full(len(lists.candidates), NONE),
        np.full((len(caps), RANKS), NONE, np.int32),
        np.empty((len(caps), RANKS)),
        caps,
    )
    for i in range(len(caps)):
        for rank in range(RANKS):
            solution.near_costs[i, rank] = caps[i]
    for slot, candidate in enumerate(medoids):
        _open(lists, solution, slot, candidate)
    return solution


@kernel
def _open(lists: Lists, solution: _Solution, slot: int, candidate: int) -> int:
    """Put a candidate into an empty slot, and return the length of its list."""
    slots = solution.near_slots
    costs = solution.near_costs
    solution.medoids[slot] = candidate
    solution.slots[candidate] = slot
    for at in range(lists.starts[candidate], lists.starts[candidate + 1]):
        i = lists.rows[at]
        rank = RANKS - 1
        if lists.costs[at] >= costs[i, rank]:
            continue
        solution.losses[slots[i, 0]] -= costs[i, 1] - costs[i, 0]
        while rank and lists.costs[at] < costs[i, rank - 1]:
            slots[i, rank] = slots[i, rank - 1]
            costs[i, rank] = costs[i, rank - 1]
            rank -= 1
        slots[i, rank] = slot
        costs[i, rank] = lists.costs[at]
        solution.losses[slots[i, 0]] += costs[i, 1] - costs[i, 0]
    return int(lists.starts[candidate + 1] - lists.starts[candidate])


@kernel
def _close(lists: Lists, solution: _Solution, slot: int) -> int:
    """Empty a slot, and return the length of its medoid's list."""
    slots = solution.near_slots
    costs = solution.near_costs
    leaving = solution.medoids[slot]
    solution.slots[leaving] = NONE
    for at in range(lists.starts[leaving], lists.starts[leaving + 1]):
        i = lists.rows[at]
        found = 0
        while found < RANKS and slots[i, found] != slot:
            found += 1
        if found == RANKS:
            continue
        solution.losses[slots[i, 0]] -= costs[i, 1] - costs[i, 0]
        for rank in range(found, RANKS - 1):
            slots[i, rank] = slots[i, rank + 1]
            costs[i, rank] = costs[i, rank + 1]
        slots[i, RANKS - 1] = NONE
        costs[i, RANKS - 1] = solution.caps[i]
        solution.losses[slots[i, 0]] += costs[i, 1] - costs[i, 0]
    return int(lists.starts[leaving + 1] - lists.starts[leaving])
