"""Simulated annealing by moves of single points, for an objective with pair costs.

A cluster costs (the sum of P over its pairs) / (its weight), where P_ij = w_i w_j D_ij / 2. For a
graph, P is the Laplacian. Limits on load and cannot-links may be broken on the way, at a penalty
that rises while they are.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel

LEAST_GAIN = 1e-13  # of the two clusters' costs; a smaller one may be rounding
PENALTY_RISE = 1.6  # after a sweep that ends with a constraint broken
PENALTY_FALL = 0.7  # after one that keeps them all


class PairMatrix(NamedTuple):
    """P, with the entries off its diagonal in compressed rows."""

    starts: Indices
    neighbours: NDArray[np.int32]
    values: Floats
    diagonal: Floats
    weights: Floats
    unit: float  # the mean size of the `values`, in which temperatures are given


class Rules(NamedTuple):
    loads: Floats  # with a mean of 1; all 0 if there is no limit
    low: float
    high: float
    link_starts: Indices  # with `links`: the cannot-links, in compressed rows
    links: Indices
    are_any: bool


class Totals(NamedTuple):
    """Sums by cluster."""

    pairs: Floats
    weights: Floats
    loads: Floats
    sizes: Indices


class Annealed(NamedTuple):
    violation: float
    cost: float
    entries: int  # that were looked at


@kernel
def anneal(
    matrix: PairMatrix, rules: Rules, labels: Indices, k: int, temperatures: Floats, seed: int
) -> Annealed:
    """Sweep once at each temperature, and leave in `labels` the best that any sweep ended on.

    No cluster may be empty, and none becomes so. Cold sweeps end once nothing moves.
    """
    np.random.seed(seed)
    current = labels.copy()
    totals = _totals(matrix, rules, current, k)
    least_violation = _violation(rules, current, totals)
    least_cost = _cost(totals)
    waiting = np.arange(len(labels))
    is_waiting = np.ones(len(labels), np.bool_)
    penalty = matrix.unit * k / matrix.weights.sum()
    entries = len(matrix.values)
    for temperature in temperatures:
        heat = temperature * matrix.unit
        waiting, moves, seen = _sweep(
            matrix, rules, current, totals, waiting, is_waiting, heat, penalty
        )
        entries += seen
        violation = _violation(rules, current, totals)
        cost = _cost(totals)
        if violation < least_violation or (violation == least_violation and cost < least_cost):
            least_violation = violation
            least_cost = cost
            for i in range(len(labels)):
                labels[i] = current[i]
        if violation > 0:
            penalty *= PENALTY_RISE
        elif temperature > 0:
            penalty *= PENALTY_FALL
        elif moves == 0:
            break
    return Annealed(least_violation, least_cost, entries)


@kernel
def _sweep(
    matrix: PairMatrix,
    rules: Rules,
    labels: Indices,
    totals: Totals,
    waiting: Indices,
    is_waiting: NDArray[np.bool_],
    heat: float,
    penalty: float,
) -> tuple[Indices, int, int]:
    """Offer a move to each waiting point. Return those that wait next, the moves and the entries.

    Without rules, a point whose neighbours all share its cluster rests until one of them moves.
    """
    k = len(totals.sizes)
    sums = np.empty(k)  # of the point's row of P, by cluster
    clashes = np.empty(k)
    following = np.empty(len(labels), np.int64)
    count = 0
    moves = 0
    entries = 0
    for i in waiting:
        entries += matrix.starts[i + 1] - matrix.starts[i] + 2 * k
        is_on_boundary = _gather(matrix, rules, labels, i, sums, clashes)
        if not (is_on_boundary or rules.are_any):
            is_waiting[i] = False
            continue
        following[count] = i
        count += 1
        target = _target(matrix, rules, totals, i, labels[i], sums, clashes, heat, penalty)
        if target == labels[i]:
            continue
        _move(matrix, rules, totals, i, labels[i], target, sums)
        labels[i] = target
        moves += 1
        for j in matrix.neighbours[matrix.starts[i] : matrix.starts[i + 1]]:
            if not is_waiting[j]:
                is_waiting[j] = True
                following[count] = j
                count += 1
    return following[:count], moves, entries


@kernel
def _gather(
    matrix: PairMatrix, rules: Rules, labels: Indices, i: int, sums: Floats, clashes: Floats
) -> bool:
    """Fill in point i's sums and cannot-links by cluster. Say if it has a neighbour elsewhere."""
    for c in range(len(sums)):
        sums[c] = 0
        clashes[c] = 0
    is_on_boundary = False
    for at in range(matrix.starts[i], matrix.starts[i + 1]):
        cluster = labels[matrix.neighbours[at]]
        sums[cluster] += matrix.values[at]
        is_on_boundary |= cluster != labels[i]
    for at in range(rules.link_starts[i], rules.link_starts[i + 1]):
        clashes[labels[rules.links[at]]] += 1
    return is_on_boundary


@kernel
def _target(
    matrix: PairMatrix,
    rules: Rules,
    totals: Totals,
    i: int,
    own: int,
    sums: Floats,
    clashes: Floats,
    heat: float,
    penalty: float,
) -> int:
    """Return the best other cluster for point i if the move is accepted, or else its own."""
    weight = matrix.weights[i]
    rest = totals.weights[own] - weight
    if totals.sizes[own] == 1 or rest <= 0:
        return own
    before = totals.pairs[own] / totals.weights[own]
    leaving = (totals.pairs[own] - 2 * sums[own] - matrix.diagonal[i]) / rest - before
    leaving += penalty * (_more_violation(rules, totals.loads[own], -rules.loads[i]) - clashes[own])
    best = own
    least = 0.0
    for c in range(len(sums)):
        change = (totals.pairs[c] + 2 * sums[c] + matrix.diagonal[i]) / (totals.weights[c] + weight)
        change -= totals.pairs[c] / totals.weights[c]
        change += penalty * (_more_violation(rules, totals.loads[c], rules.loads[i]) + clashes[c])
        is_within_reach = sums[c] != 0 or rules.are_any
        if c != own and is_within_reach and (best == own or change < least):
            best = c
            least = change
    allowed = -LEAST_GAIN * (abs(before) + abs(totals.pairs[best]) / totals.weights[best])
    if heat > 0:
        per_entry = 1 / totals.weights[own] + 1 / (totals.weights[best] + weight)
        allowed -= heat * per_entry * np.log(1 - np.random.random())
    return best if leaving + least < allowed else own


@kernel
def _move(
    matrix: PairMatrix, rules: Rules, totals: Totals, i: int, own: int, target: int, sums: Floats
) -> None:
    for cluster, sign in ((own, -1), (target, 1)):
        totals.pairs[cluster] += sign * (2 * sums[cluster] + matrix.diagonal[i])
        totals.weights[cluster] += sign * matrix.weights[i]
        totals.loads[cluster] += sign * rules.loads[i]
        totals.sizes[cluster] += sign


@kernel
def _totals(matrix: PairMatrix, rules: Rules, labels: Indices, k: int) -> Totals:
    totals = Totals(np.zeros(k), np.zeros(k), np.zeros(k), np.zeros(k, np.int64))
    for i in range(len(labels)):
        own = labels[i]
        inside = matrix.diagonal[i]
        for at in range(matrix.starts[i], matrix.starts[i + 1]):
            if labels[matrix.neighbours[at]] == own:
                inside += matrix.values[at]
        totals.pairs[own] += inside
        totals.weights[own] += matrix.weights[i]
        totals.loads[own] += rules.loads[i]
        totals.sizes[own] += 1
    return totals


@kernel
def _cost(totals: Totals) -> float:
    cost = 0.0
    for c in range(len(totals.sizes)):
        cost += totals.pairs[c] / totals.weights[c]
    return cost


@kernel
def _violation(rules: Rules, labels: Indices, totals: Totals) -> float:
    violation = 0.0
    for load in totals.loads:
        violation += _beyond(rules, load)
    for i in range(len(labels) if len(rules.links) else 0):
        for at in range(rules.link_starts[i], rules.link_starts[i + 1]):
            violation += labels[rules.links[at]] == labels[i]
    return violation


@kernel
def _more_violation(rules: Rules, load: float, added: float) -> float:
    return _beyond(rules, load + added) - _beyond(rules, load)


@kernel
def _beyond(rules: Rules, load: float) -> float:
    return max(rules.low - load, load - rules.high, 0.0)
