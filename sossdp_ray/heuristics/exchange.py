"""Hartigan's moves, and swaps of two points, that keep limits on load and cannot-links."""

from typing import NamedTuple

import numpy as np

from sossdp_ray.heuristics.hartigan import recentre
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel

NOBODY = -1


class MoveRules(NamedTuple):
    loads: Floats
    low: float
    high: float
    starts: Indices  # with `neighbours`, the cannot-links as a `Graph` has them
    neighbours: Indices


@kernel
def exchange(
    points: Floats,
    weights: Floats,
    rules: MoveRules,
    labels: Indices,
    centres: Floats,
    lengths: Floats,
) -> float:
    """One pass; returns what it saved. `lengths` is k x n distances, or empty for no swaps."""
    n = len(points)
    k = len(centres)
    loads = rules.loads
    totals = np.empty(k)
    held = np.zeros(k)
    saved = 0.0
    least = 1e-12 * recentre(points, weights, labels, centres, totals)
    for i in range(n):
        held[labels[i]] += loads[i]
    for i in range(n):
        for turn in range(k + (i if len(lengths) else 0)):  # each cluster, then each earlier point
            j = turn - k if turn >= k else NOBODY
            a = labels[i]
            b = turn if j == NOBODY else labels[j]
            if a == b:
                continue
            shift = loads[i] - (0.0 if j == NOBODY else loads[j])
            if min(held[a] - shift, held[b] + shift) < rules.low:
                continue
            if max(held[a] - shift, held[b] + shift) > rules.high:
                continue
            if j != NOBODY:
                own = weights[i]
                other = weights[j]
                rise = own * (lengths[b, i] ** 2 - lengths[a, i] ** 2)
                rise += other * (lengths[a, j] ** 2 - lengths[b, j] ** 2)
                # The most that the two means can gain by following.
                rise -= (own * lengths[a, i] + other * lengths[a, j]) ** 2 / (
                    totals[a] - own + other + 1e-200
                )
                rise -= (own * lengths[b, i] + other * lengths[b, j]) ** 2 / (
                    totals[b] + own - other + 1e-200
                )
                if rise >= 0:
                    continue
            rise = _change(points, weights, centres, totals, a, i, j, False)
            rise += _change(points, weights, centres, totals, b, j, i, False)
            if (
                rise < -least
                and _may_join(rules, labels, i, b, j)
                and _may_join(rules, labels, j, a, i)
            ):
                _change(points, weights, centres, totals, a, i, j, True)
                _change(points, weights, centres, totals, b, j, i, True)
                labels[i] = b
                held[a] -= shift
                held[b] += shift
                saved -= rise
                if j != NOBODY:
                    labels[j] = a
    return saved


@kernel
def _change(
    points: Floats,
    weights: Floats,
    centres: Floats,
    totals: Floats,
    c: int,
    leaving: int,
    joining: int,
    is_made: bool,
) -> float:
    """What cluster c's cost rises by. If the change `is_made`, its mean and weight follow."""
    lost = 0.0 if leaving == NOBODY else weights[leaving]
    gained = 0.0 if joining == NOBODY else weights[joining]
    total = totals[c] - lost + gained
    rise = 0.0
    inverse = 1 / total if total > 1e-12 * totals[c] else 0.0
    for column in range(points.shape[1]):
        out = points[leaving, column] - centres[c, column]
        into = points[joining, column] - centres[c, column]
        pull = gained * into - lost * out
        rise += gained * into * into - lost * out * out - pull * pull * inverse
        if is_made:
            centres[c, column] += pull * inverse
    if is_made:
        totals[c] = max(total, 0.0)
    return rise


@kernel
def _may_join(rules: MoveRules, labels: Indices, i: int, cluster: int, leaving: int) -> bool:
    for at in range(rules.starts[i], rules.starts[i + 1] if i != NOBODY else 0):
        if labels[rules.neighbours[at]] == cluster and rules.neighbours[at] != leaving:
            return False
    return True
