"""The kernels of k-means: seeding, assignment, and Hartigan's moves of single points."""

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.search.work import WORK
from sossdp_ray.system.jit import kernel

DISTANCE_WORK = WORK.heuristic_distance
COLUMN_WORK = WORK.heuristic_column
SKIP_WORK = WORK.heuristic_skip


@kernel
def distance(a: Floats, i: int, b: Floats, j: int) -> float:
    """Squared, between the rows a[i] and b[j]."""
    if a.shape[1] == 2:
        return (a[i, 0] - b[j, 0]) ** 2 + (a[i, 1] - b[j, 1]) ** 2
    total = 0.0
    for c in range(a.shape[1]):
        total += (a[i, c] - b[j, c]) ** 2
    return total


@kernel
def draw(weights: Floats, errors: Floats, uniform: float) -> int:
    """An index drawn in proportion to weight times error."""
    left = 0.0
    for i in range(len(weights)):
        left += weights[i] * errors[i] * uniform
    for i in range(len(weights)):
        left -= weights[i] * errors[i]
        if left < 0:
            return i
    return int(uniform * len(weights))


@kernel
def plus_plus(points: Floats, weights: Floats, draws: Floats) -> Floats:
    """The centres of k-means++, one for each of the uniform `draws`."""
    centres = np.empty((len(draws), points.shape[1]))
    errors = np.ones(len(points))
    for c in range(len(draws)):
        chosen = draw(weights, errors, draws[c])
        for column in range(points.shape[1]):
            centres[c, column] = points[chosen, column]
        for i in range(len(points)):
            square = distance(points, i, centres, c)
            errors[i] = min(errors[i], square) if c else square
    return centres


@kernel
def assign(points: Floats, centres: Floats, labels: Indices, errors: Floats) -> None:
    """Fill in each point's nearest centre, and its squared distance."""
    for i in range(len(points)):
        best = 0
        least = 0.0
        for c in range(len(centres)):
            square = distance(points, i, centres, c)
            if c == 0 or square < least:
                best = c
                least = square
        labels[i] = best
        errors[i] = least


@kernel
def recentre(
    points: Floats, weights: Floats, labels: Indices, centres: Floats, totals: Floats
) -> float:
    """Set each cluster's mean and weight, and return the cost. An empty one keeps its centre."""
    totals.fill(0)
    for i in range(len(points)):
        totals[labels[i]] += weights[i]
    for c in range(len(centres)):
        if totals[c] > 0:
            centres[c].fill(0)
    for i in range(len(points)):
        if weights[i] > 0:
            home = labels[i]
            share = weights[i] / totals[home]
            for column in range(points.shape[1]):
                centres[home, column] += share * points[i, column]
    cost = 0.0
    for i in range(len(points)):
        cost += weights[i] * distance(points, i, centres, labels[i])
    return cost


@kernel
def descend(
    points: Floats,
    weights: Floats,
    labels: Indices,
    centres: Floats,
    leads: Floats,
    rivals: Indices,
    starts: Indices,
    neighbours: Indices,
    settled: float,
    budget: float,
) -> tuple[float, float, int]:
    """Move single points until a pass saves less than the share `settled` of the cost.

    A point of cluster c may go to the clusters `rivals[c]`, unless a cannot-link bars it. `starts`
    and `neighbours` hold those as a `Graph` does, or are empty. As in Hamerly's method, a point is
    skipped until the centres have drifted by its lead. If the `budget` ends first, the `leads` are
    left for the next call to go on from, and else they are 0. Returns the cost, work and passes.
    """
    (n, d) = points.shape
    k = len(centres)
    totals = np.empty(k)
    barred = np.full(k, -1)
    drifts = np.zeros(k)
    threats = np.zeros(k)
    cost = recentre(points, weights, labels, centres, totals)
    distance_work = DISTANCE_WORK + COLUMN_WORK * d
    work = 8 * n * distance_work
    passes = 0
    while True:
        before = centres.copy()
        saved = 0.0
        scans = 0
        barred.fill(-1)
        for i in range(n):
            home = labels[i]
            weight = weights[i]
            leads[i] -= threats[home]
            if leads[i] > 0:
                continue
            rest = totals[home] - weight
            if weight == 0 or rest <= 1e-14 * weight:
                continue
            if len(neighbours):
                for t in range(starts[i], starts[i + 1]):
                    barred[labels[neighbours[t]]] = i
            scans += 1
            staying = distance(points, i, centres, home) * totals[home] / rest
            best = home
            least = 1e300
            for c in rivals[home]:
                if c != home and barred[c] != i:
                    price = distance(points, i, centres, c) * totals[c]
                    if price / (totals[c] + weight) < least:
                        best = c
                        least = price / (totals[c] + weight)
            leads[i] = max(np.sqrt(least) - np.sqrt(staying), 0.0)
            if least < staying:
                saved += weight * (staying - least)
                labels[i] = best
                totals[home] = rest
                totals[best] += weight
                leaving = weight / rest
                joining = weight / totals[best]
                for column in range(d):
                    value = points[i, column]
                    centres[home, column] -= (value - centres[home, column]) * leaving
                    centres[best, column] += (value - centres[best, column]) * joining
        passes += 1
        work += n * SKIP_WORK + (scans + k) * (rivals.shape[1] + 4) * distance_work
        if saved <= settled * cost:
            leads.fill(0)
            break
        cost -= saved
        if cost < 1e-3 * saved:  # the running means and cost have lost their digits
            cost = recentre(points, weights, labels, centres, totals)
        for c in range(k):
            drifts[c] = np.sqrt(distance(before, c, centres, c))
        for c in range(k):
            threats[c] = 0.0
            for other in rivals[c]:
                threats[c] = max(threats[c], drifts[other])
            threats[c] = (threats[c] + drifts[c]) / 2  # both seldom head straight for the point
        if work >= budget:
            for i in range(n):
                leads[i] -= threats[labels[i]]
            break
    return recentre(points, weights, labels, centres, totals), work, passes
