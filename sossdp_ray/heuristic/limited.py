"""k-means under limits on load and diameter.

A diameter is kept by cannot-links: all of them on small data, and else those that were ever broken.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.heuristic import hartigan
from sossdp_ray.heuristic.colouring import Graph
from sossdp_ray.heuristic.exchange import Rules, exchange
from sossdp_ray.heuristic.integer import reassigned
from sossdp_ray.heuristic.kmeans import NO_MASSES, Clustering, KMeans
from sossdp_ray.heuristic.transport import move_in_bulk, transported
from sossdp_ray.model.instance import NO_PAIRS, Floats, Indices, Instance, unique_pairs
from sossdp_ray.model.sizes import Sizes
from sossdp_ray.system import stopping

LISTED_UP_TO = 600  # rows, whose far pairs are all listed at once
LINK_ROUNDS, NEW_LINKS = 60, 3000  # of adding broken ones, and the most in a round
STEPS, SETTLED = 100, 1e-5  # of Lloyd's method, and the share of the cost below which it ends
MOMENTUM = 0.8  # by which a centre overshoots its mean, until that first fails
BREADTHS = 12, 50, 200  # of the integer programmes that are tried in turn
REASSIGNMENTS, PASSES = 3, 30
SWAPS_UP_TO, SCREENED_FROM = 4000, 40  # points
PRODUCTS_FROM = 12  # columns
STEP_WORK = 1.5e-4


def local_search(instance: Instance, rng: np.random.Generator) -> KMeans:
    kind = LimitedKMeans if instance.sizes or instance.diameter else KMeans
    return kind(instance, rng)


def rough_search(instance: Instance, rng: np.random.Generator) -> KMeans:
    """For an instance with no links or diameter. It may miss a limit on load by a little."""
    if instance.sizes:
        return LimitedKMeans(instance, rng, is_rough=True)
    return KMeans(instance, rng)


class LimitedKMeans(KMeans):
    """On a sample it `is_rough`: a limit on load may then be missed by a little."""

    def __init__(
        self,
        instance: Instance,
        rng: np.random.Generator,
        is_rough: bool = False,
    ) -> None:
        super().__init__(instance, rng)
        self.is_rough, self._links = is_rough, instance.apart
        self._multipliers: Floats | None = None
        self._best, self._gain = math.inf, math.inf  # the most that finishing has divided a cost by
        self._centred = self.points - self.points.mean(axis=0)
        if instance.diameter and len(instance.diameter.rows) <= LISTED_UP_TO:
            self._link(instance.diameter.far_pairs())

    def sample(self, size: int, centres: Floats | None) -> KMeans:
        if not (sizes := self.instance.sizes):
            return super().sample(size, centres)
        if len(self.instance) <= 4 * size:
            return self
        members = self.rng.choice(len(self.instance), 2 * size, replace=False)
        share = sizes.loads[members].sum() / sizes.loads.sum()
        part = Instance(self.points[members], self.weights[members], NO_PAIRS, self.instance.k)
        part = replace(
            part, sizes=Sizes(sizes.loads[members], share * sizes.low, share * sizes.high)
        )
        search = LimitedKMeans(part, self.rng, is_rough=True)
        return search if share and part.weights.any() else self

    def relocated(
        self,
        clustering: Clustering,
        work: float,
        donors: Floats | None = None,
        masses: Floats = NO_MASSES,
    ) -> Clustering:
        """Each trial moves one centre to a badly served point or to any point, or shakes all."""
        end, n = self.work + work, len(self.points)
        while self.work < end and not stopping.is_requested():
            centres, kind = clustering.centres.copy(), self.rng.integers(3)
            if kind == 1:
                centres[self.rng.integers(len(centres))] = self.points[self.rng.integers(n)]
            if kind == 2:
                members = self.rng.integers(n, size=len(centres))
                steps = self.points[members] - centres[clustering.labels[members]]
                centres += self.rng.random() * steps
            found = self.from_centres(centres) if kind else self.jolted(clustering)
            clustering = found if found and found.cost < clustering.cost else clustering
        return clustering

    def from_centres(self, centres: Floats) -> Clustering | None:
        """None if it could not keep the limits, or is plainly worse than an earlier one."""
        if not self.instance.sizes:
            return self._narrowed(centres)
        rough = self._alternated(np.array(centres, np.float64, order="C"))
        if self.is_rough:
            return rough
        if len(rough.labels) >= SCREENED_FROM and rough.cost > self._best * self._gain * (1 + 1e-9):
            return None
        if self.instance.allows(rough.labels):
            found: Clustering | None = self.from_labels(rough.labels)
        else:
            found = self._reassigned(rough.centres)
        if found and found.cost:
            self._gain = max(rough.cost / found.cost, self._gain if self._best < math.inf else 0)
            self._best = min(self._best, found.cost)
        return found

    def from_labels(self, labels: Indices) -> Clustering:
        start = self._priced(labels.astype(np.int64))
        for _ in range(LINK_ROUNDS):
            found = self._exchanged(start)
            if not self._learn(found.labels):
                is_better = found.cost < start.cost and self.instance.allows(found.labels)
                return found if is_better else start
            if stopping.is_requested():
                break
        return start

    def _narrowed(self, centres: Floats) -> Clustering | None:
        for _ in range(LINK_ROUNDS):
            found = super().from_centres(centres)
            if not found or not self._learn(found.labels):
                return found
            if stopping.is_requested():
                break
            centres = found.centres
        return None

    def _alternated(self, centres: Floats) -> Clustering:
        """Lloyd's method, with a transport problem for each assignment."""
        cost, totals, momentum = math.inf, np.empty(len(centres)), MOMENTUM
        aims = centres.copy()
        for step in range(STEPS):
            labels, before = self._assigned(self._squares(aims)), cost
            cost = hartigan.recentre(self.points, self.weights, labels, centres, totals)
            cost += self._overload(labels)
            if stopping.is_requested() or not (cost < before * (1 - SETTLED) or momentum):
                break
            momentum *= cost < before * (1 - SETTLED)
            aims = centres + momentum * (step > 1) * (centres - aims)
        return Clustering(labels, cost, centres)

    def _overload(self, labels: Indices) -> float:
        """About what it would cost to bring the loads to their limits, by the multipliers."""
        sizes, multipliers = self.instance.sizes, self._multipliers
        assert sizes is not None and multipliers is not None
        held = np.bincount(labels, sizes.loads, len(multipliers))
        return float(multipliers @ (held - np.where(multipliers > 0, sizes.high, sizes.low)))

    def _assigned(self, squares: Floats) -> Indices:
        labels, self._multipliers, work = transported(self.instance, squares, self._multipliers)
        self.work += work + STEP_WORK + 3 * self._pass_work
        return labels

    def _reassigned(self, centres: Floats) -> Clustering | None:
        best = None
        for _ in range(REASSIGNMENTS if len(self.points) <= SWAPS_UP_TO else 1):
            labels = self._feasible(self._squares(centres))
            found = None if labels is None else self.from_labels(labels)
            if not found or (best and found.cost >= best.cost * (1 - SETTLED)):
                break
            best, centres = found, found.centres
        return best

    def _feasible(self, squares: Floats) -> Indices | None:
        sizes, labels = self.instance.sizes, self._assigned(squares)
        assert sizes is not None and self._multipliers is not None
        costs = squares * self.weights[:, None]
        regrets = costs + np.outer(sizes.loads, self._multipliers)
        regrets -= regrets.min(axis=1, keepdims=True)
        breadths = list(BREADTHS)
        for _ in range(LINK_ROUNDS):
            self._learn(labels)
            found, work = reassigned(costs, regrets, labels, sizes, self._links, breadths[0])
            self.work += work
            if found is not None and self.instance.allows(found):
                return found
            if stopping.is_requested():
                move_in_bulk(regrets, sizes.loads, sizes.low, sizes.high, labels)
                return labels if self.instance.allows(labels) else None
            has_failed = found is None or not sizes.allows(found, self.instance.k)
            if has_failed and (breadths.pop(0) * self.instance.k >= len(labels) or not breadths):
                break
            labels = labels if found is None else found
        return None

    def _exchanged(self, start: Clustering) -> Clustering:
        n, labels, centres = len(self.points), start.labels.copy(), start.centres.copy()
        sizes = self.instance.sizes or Sizes(np.zeros(n), 0.0, 0.0)
        graph, has_swaps = self.graph, n <= SWAPS_UP_TO
        rules = Rules(np.array(sizes.loads), sizes.low, sizes.high, graph.starts, graph.neighbours)
        for _ in range(PASSES):
            lengths = (
                np.sqrt(self._squares(centres).T, order="C") if has_swaps else np.empty((0, 0))
            )
            saved = exchange(self.points, self.weights, rules, labels, centres, lengths)
            self.work += STEP_WORK + 2 * len(centres) * self._pass_work + has_swaps * 3e-9 * n * n
            if saved <= SETTLED**2 * start.cost or stopping.is_requested():
                break
        return self._priced(labels)

    def _priced(self, labels: Indices) -> Clustering:
        k = self.instance.k
        centres = self.points[self.rng.integers(len(labels), size=k)]  # for any empty clusters
        cost = hartigan.recentre(self.points, self.weights, labels, centres, np.empty(k))
        return Clustering(labels, cost, centres)

    def _squares(self, centres: Floats) -> Floats:
        self.work += len(centres) * self._pass_work / 2
        if self.points.shape[1] < PRODUCTS_FROM:
            return cdist(self.points, centres, "sqeuclidean")
        moved = centres - (self.points[0] - self._centred[0])
        squares = self._centred @ (-2 * moved.T) + np.square(moved).sum(axis=1)
        squares += np.einsum("ij,ij->i", self._centred, self._centred)[:, None]
        return np.maximum(squares, 0, out=squares)

    def _learn(self, labels: Indices) -> bool:
        """Link pairs that make a cluster too wide. False if there are none."""
        if not (diameter := self.instance.diameter):
            return False
        self.work += STEP_WORK * self.instance.k + 30 * self._pass_work
        pairs = np.concatenate([NO_PAIRS, *diameter.breaches(labels)])
        if len(pairs):
            self._link(diameter.owners[self.rng.permutation(pairs)[:NEW_LINKS]])
        return bool(len(pairs))

    def _link(self, pairs: Indices) -> None:
        self._links = unique_pairs(np.concatenate([self._links, pairs]))
        self.graph = Graph.of(len(self.points), self._links)
