"""Weighted COP k-means with a local search. Must-links are already merged."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sossdp_ray.heuristics import hartigan
from sossdp_ray.heuristics.colouring import Graph, repair
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.heuristics.relocation import relocate
from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping

NO_MASSES = np.empty(0)


@dataclass(frozen=True)
class Clustering:
    labels: Indices
    cost: float
    centres: Floats


def cheapest(found: Iterable[Clustering | None]) -> Clustering | None:
    return min(filter(None, found), key=lambda clustering: clustering.cost, default=None)


class KMeans:
    """Local searches on one instance. `work` is what they have taken so far."""

    def __init__(
        self,
        instance: Instance,
        rng: np.random.Generator,
    ) -> None:
        self.instance = instance
        self.rng = rng
        # Arrays from the object store are read-only, for which numba would compile again.
        self.points = np.require(instance.points, np.float64, ["C", "W"])
        self.weights = np.require(instance.weights, np.float64, ["C", "W"])
        self.graph = Graph.of(len(instance), instance.apart)
        self.work = 0.0
        columns = self.points.shape[1]
        self._uses_tree = (
            instance.k >= params.tree_from_centres and columns <= params.tree_up_to_columns
        )
        self._pass_work = len(instance) * (hartigan.DISTANCE_WORK + hartigan.COLUMN_WORK * columns)
        self.has_long_passes = self._pass_work * instance.k > params.work_per_call

    def seeded(self) -> Clustering | None:
        """A local optimum from k-means++ centres; None if its cannot-links could not be kept."""
        return self.from_centres(self._plus_plus())

    def jolted(self, clustering: Clustering) -> Clustering | None:
        """A local optimum after moving one centre to a point that is badly served."""
        centres = clustering.centres.copy()
        chosen = hartigan.draw(self.weights, self.nearest(centres)[1], self.rng.random())
        centres[self.rng.integers(len(centres))] = self.points[chosen]
        return self.from_centres(centres)

    def relocated(
        self,
        clustering: Clustering,
        work: float,
        donors: Floats | None = None,
        masses: Floats = NO_MASSES,
    ) -> Clustering | None:
        """A local optimum after about this much `work` on moving centres.

        The moves ignore cannot-links, which are then repaired.
        """
        labels = clustering.labels.copy()
        centres = clustering.centres.copy()
        donors = self.points[:0] if donors is None else np.ascontiguousarray(donors)
        while work > 0 and len(centres) > 1 and not stopping.is_requested():
            seed = int(self.rng.integers(1 << 31))
            budget = min(work, params.work_per_call)
            relocate(self.points, self.weights, labels, centres, donors, masses, seed, budget)
            self.work += budget
            work -= budget
        if len(self.instance.apart):
            return self.from_centres(centres)
        return self._descend(labels, centres)

    def sample(self, size: int, centres: Floats | None) -> "KMeans":
        """A search on a weighted sample with no constraints, or itself if it is small enough.

        The sample misses neither outliers nor small clusters.
        """
        if len(self.points) <= 2 * size:
            return self
        if centres is None and not stopping.is_requested():
            centres = self._plus_plus()
        scores = self.weights  # after a stop, there is no time for the passes that find outliers
        if centres is not None and not stopping.is_requested():
            scores = influence(self.weights, *self.nearest(centres))
        chances = scores / scores.sum()
        drawn = self.rng.choice(len(self.points), size, p=chances)
        members, counts = np.unique(drawn, return_counts=True)
        weights = self.weights[members] * counts / chances[members]
        sample = Instance(self.points[members], weights, NO_PAIRS, self.instance.k)
        return KMeans(sample, self.rng)

    def nearest(self, centres: Floats) -> tuple[Indices, Floats]:
        """Each point's nearest centre, and its squared distance."""
        self.work += self._pass_work * (
            params.tree_from_centres if self._uses_tree else len(centres)
        )
        if self._uses_tree:
            distances, labels = KDTree(centres).query(self.points)
            return labels, np.square(distances)
        labels = np.empty(len(self.points), np.int64)
        errors = np.empty(len(self.points))
        hartigan.assign(self.points, centres, labels, errors)
        return labels, errors

    def assigned(self, centres: Floats) -> Clustering:
        """Return each point with its nearest centre, whatever the constraints."""
        labels, errors = self.nearest(centres)
        return Clustering(labels, float(self.weights @ errors), centres)

    def from_centres(self, centres: Floats) -> Clustering | None:
        """COP k-means: nearest centres, then moves that undo clashes, then the local search."""
        centres = np.array(centres, np.float64, order="C")
        labels = self.nearest(centres)[0]
        if len(linked := self.graph.linked):
            offsets = self.points[linked, None] - centres
            prices = np.einsum("icd,icd->ic", offsets, offsets) * self.weights[linked, None]
            self.work += 5 * offsets.size * hartigan.DISTANCE_WORK
            if not repair(self.graph, labels, prices, self.rng):
                return None
        return self._descend(labels, centres)

    def from_labels(self, labels: Indices) -> Clustering:
        """Move single points while that pays (Hartigan's method). `labels` must be feasible."""
        labels = labels.astype(np.int64)
        k = self.instance.k
        centres = self.points[self.rng.integers(len(labels), size=k)]  # for any empty clusters
        hartigan.recentre(self.points, self.weights, labels, centres, np.empty(k))
        return self._descend(labels, centres)

    def _plus_plus(self) -> Floats:
        self.work += 2 * self._pass_work * self.instance.k
        return hartigan.plus_plus(self.points, self.weights, self.rng.random(self.instance.k))

    def _descend(self, labels: Indices, centres: Floats) -> Clustering:
        """Hartigan's moves, in calls that are short enough for a stop to be heard.

        The last call is one pass that skips no point, and finds next to nothing.
        """
        leads = np.zeros(len(labels))
        cost = None
        for call in range(params.most_calls):
            if (call or self.has_long_passes) and stopping.is_requested():
                break
            skips_none = not leads.any()
            cost, work, passes = hartigan.descend(
                self.points,
                self.weights,
                labels,
                centres,
                leads=leads,
                rivals=self._rivals(centres),
                starts=self.graph.starts,
                neighbours=self.graph.neighbours,
                settled=params.settled,
                budget=max(params.work_per_call, params.least_distances_per_call * self._pass_work),
            )
            self.work += work + WORK.heuristic_call
            if passes == 1 and skips_none and not leads.any():
                break
        if cost is None:
            totals = np.empty(len(centres))
            cost = hartigan.recentre(self.points, self.weights, labels, centres, totals)
        return Clustering(labels, cost, centres)

    def _rivals(self, centres: Floats) -> Indices:
        k, columns = centres.shape
        if not self._uses_tree:
            return np.tile(np.arange(k), (k, 1))
        count = min(k, params.near_centres_per_column * (columns + 1))
        return np.ascontiguousarray(KDTree(centres).query(centres, count)[1])


def influence(weights: Floats, labels: Indices, errors: Floats) -> Floats:
    """How much each point matters: its share of the cost plus its share of a cluster, over k."""
    totals = np.bincount(labels, weights)
    tiny = np.finfo(np.float64).tiny
    costs = weights * errors
    shares: Floats = weights / (totals[labels] + tiny) / len(totals)
    return shares + costs / (costs.sum() + tiny)
