"""Weighted COP k-means with a local search. Must-links are already merged."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sossdp_ray.heuristic.colouring import Graph, repair
from sossdp_ray.model.instance import Floats, Indices, Instance
from sossdp_ray.system.jit import kernel

MAX_PASSES = 200
WORK_PER_CALL = 2e8  # multiplications in one kernel call, so that a stop is heard soon
SETTLED = 1e-9  # a pass that saves less than this share of the cost is the last


@dataclass(frozen=True)
class Clustering:
    labels: Indices
    cost: float
    centres: Floats


class KMeans:
    """Local searches on one instance."""

    def __init__(
        self,
        instance: Instance,
        rng: np.random.Generator,
        stopped: Callable[[], bool] = lambda: False,
    ) -> None:
        self.instance, self.rng, self.stopped = instance, rng, stopped
        # Arrays from the object store are read-only, for which numba would compile again.
        self.points = np.require(instance.points, np.float64, ["C", "W"])
        self.weights = np.require(instance.weights, np.float64, ["C", "W"])
        self.graph = Graph.of(len(instance), instance.apart)

    def seeded(self) -> Clustering | None:
        """A local optimum from k-means++ centres; None if its cannot-links could not be kept."""
        draws = self.rng.random(self.instance.k)
        return self.from_centres(_plus_plus(self.points, self.weights, draws))

    def jolted(self, clustering: Clustering) -> Clustering | None:
        """A local optimum after moving one centre to a point that is badly served."""
        centres = clustering.centres.copy()
        errors = np.empty(len(self.points))
        _assign(self.points, centres, np.empty(len(errors), np.int64), errors)
        chosen = _draw(self.weights, errors, self.rng.random())
        centres[self.rng.integers(len(centres))] = self.points[chosen]
        return self.from_centres(centres)

    def sampling_chances(self) -> Floats:
        """Probabilities for a sample that misses neither outliers nor small clusters."""
        centres = _plus_plus(self.points, self.weights, self.rng.random(self.instance.k))
        labels, errors = np.empty(len(self.points), np.int64), np.empty(len(self.points))
        _assign(self.points, centres, labels, errors)
        scores = influence(self.weights, labels, errors)
        return scores / scores.sum()

    def from_centres(self, centres: Floats) -> Clustering | None:
        """COP k-means: nearest centres, then moves that undo clashes, then the local search."""
        centres = np.array(centres, np.float64, order="C")
        labels = np.empty(len(self.points), np.int64)
        _assign(self.points, centres, labels, np.empty(len(labels)))
        if len(self.instance.apart):
            linked = self.graph.linked
            offsets = self.points[linked, None] - centres
            prices = np.einsum("icd,icd->ic", offsets, offsets) * self.weights[linked, None]
            if not repair(self.graph, labels, prices, self.rng):
                return None
        return self.from_labels(labels)

    def from_labels(self, labels: Indices) -> Clustering:
        """Move single points while that pays (Hartigan's method). `labels` must be feasible."""
        labels, k = labels.astype(np.int64), self.instance.k
        centres = np.empty((k, self.points.shape[1]))
        passes = min(max(int(WORK_PER_CALL / (self.points.size * k + 8 * len(labels) * k)), 1), 50)
        links = self.graph.starts, self.graph.neighbours
        for _ in range(0, MAX_PASSES, passes):
            cost, settled = _descend(self.points, self.weights, labels, centres, *links, passes)
            if settled or self.stopped():
                break
        return Clustering(labels, cost, centres)


def influence(weights: Floats, labels: Indices, errors: Floats) -> Floats:
    """How much each point matters: its share of the cost plus its share of a cluster, over k."""
    totals, tiny = np.bincount(labels, weights), np.finfo(np.float64).tiny
    costs = weights * errors
    shares: Floats = weights / (totals[labels] + tiny) / len(totals)
    return shares + costs / (costs.sum() + tiny)


@kernel
def _distance(a: Floats, i: int, b: Floats, j: int) -> float:
    total = 0.0
    for c in range(a.shape[1]):
        total += (a[i, c] - b[j, c]) ** 2
    return total


@kernel
def _draw(weights: Floats, errors: Floats, uniform: float) -> int:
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
def _plus_plus(points: Floats, weights: Floats, draws: Floats) -> Floats:
    centres, errors = np.empty((len(draws), points.shape[1])), np.ones(len(points))
    for c in range(len(draws)):
        chosen = _draw(weights, errors, draws[c])
        for column in range(points.shape[1]):
            centres[c, column] = points[chosen, column]
        for i in range(len(points)):
            distance = _distance(points, i, centres, c)
            errors[i] = min(errors[i], distance) if c else distance
    return centres


@kernel
def _assign(points: Floats, centres: Floats, labels: Indices, errors: Floats) -> None:
    for i in range(len(points)):
        best, least = 0, 0.0
        for c in range(len(centres)):
            distance = _distance(points, i, centres, c)
            if c == 0 or distance < least:
                best, least = c, distance
        labels[i], errors[i] = best, least


@kernel
def _recentre(
    points: Floats, weights: Floats, labels: Indices, centres: Floats, totals: Floats
) -> float:
    """Set each cluster's mean and weight, and return the cost."""
    centres.fill(0)
    totals.fill(0)
    for i in range(len(points)):
        totals[labels[i]] += weights[i]
    for i in range(len(points)):
        if weights[i] > 0:
            share = weights[i] / totals[labels[i]]
            for column in range(points.shape[1]):
                centres[labels[i], column] += share * points[i, column]
    cost = 0.0
    for i in range(len(points)):
        cost += weights[i] * _distance(points, i, centres, labels[i])
    return cost


@kernel
def _descend(
    points: Floats,
    weights: Floats,
    labels: Indices,
    centres: Floats,
    starts: Indices,
    neighbours: Indices,
    passes: int,
) -> tuple[float, bool]:
    totals, barred = np.empty(len(centres)), np.full(len(centres), -1)
    cost = _recentre(points, weights, labels, centres, totals)
    for _ in range(passes):
        barred.fill(-1)
        for i in range(len(points)):
            home, weight = labels[i], weights[i]
            rest = totals[home] - weight
            if weight == 0 or rest <= 1e-14 * weight:
                continue
            for t in range(starts[i], starts[i + 1]):
                barred[labels[neighbours[t]]] = i
            best, least = home, _distance(points, i, centres, home) * totals[home] / rest
            for c in range(len(centres)):
                if c != home and barred[c] != i:
                    price = _distance(points, i, centres, c) * totals[c]
                    if price < least * (totals[c] + weight):
                        best, least = c, price / (totals[c] + weight)
            if best != home:
                labels[i], totals[home] = best, rest
                totals[best] += weight
                for column in range(points.shape[1]):
                    value = points[i, column]
                    centres[home, column] -= (value - centres[home, column]) * (weight / rest)
                    centres[best, column] += (value - centres[best, column]) * (
                        weight / totals[best]
                    )
        before, cost = cost, _recentre(points, weights, labels, centres, totals)
        if cost >= before * (1 - SETTLED):
            return cost, True
    return cost, False
