"""k-means under limits on load and diameter.

A diameter is kept by cannot-links: all of them on small data, and else those that were ever broken.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.heuristics import hartigan
from sossdp_ray.heuristics.colouring import Graph
from sossdp_ray.heuristics.exchange import MoveRules, exchange
from sossdp_ray.heuristics.general import GeneralKMeans
from sossdp_ray.heuristics.integer import reassigned
from sossdp_ray.heuristics.kmeans import NO_MASSES, Clustering, KMeans
from sossdp_ray.heuristics.multilevel import MultilevelSearch
from sossdp_ray.heuristics.pair_search import KernelSearch
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.heuristics.transport import move_in_bulk, transported
from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices, unique_pairs
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping


def local_search(instance: Instance, rng: np.random.Generator) -> KMeans:
    if instance.pair_costs:
        guide = local_search(replace(instance, pair_costs=None), rng)
        is_graph = instance.geometry is Geometry.GRAPH
        return MultilevelSearch(instance, guide) if is_graph else KernelSearch(instance, guide)
    if instance.is_general:
        return GeneralKMeans(instance, rng)
    kind = LimitedKMeans if instance.load_limit or instance.far_pairs else KMeans
    return kind(instance, rng)


def rough_search(instance: Instance, rng: np.random.Generator) -> KMeans:
    """For an instance with no links or diameter. It may miss a limit on load by a little."""
    if instance.load_limit:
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
        self.is_rough = is_rough
        self._links = instance.apart
        self._multipliers: Floats | None = None
        self._best = math.inf
        self._gain = math.inf  # the most that finishing has divided a cost by
        self._centred = self.points - self.points.mean(axis=0)
        if instance.far_pairs and len(instance.far_pairs.rows) <= params.far_pairs_listed_up_to:
            self._link(instance.far_pairs.listed())

    def sample(self, size: int, centres: Floats | None) -> KMeans:
        if not (load_limit := self.instance.load_limit):
            return super().sample(size, centres)
        if len(self.instance) <= 4 * size:
            return self
        members = self.rng.choice(len(self.instance), 2 * size, replace=False)
        share = load_limit.loads[members].sum() / load_limit.loads.sum()
        part = Instance(self.points[members], self.weights[members], NO_PAIRS, self.instance.k)
        part = replace(
            part,
            load_limit=LinearLimit(
                load_limit.loads[members], share * load_limit.low, share * load_limit.high
            ),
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
        end = self.work + work
        n = len(self.points)
        while self.work < end and not stopping.is_requested():
            centres = clustering.centres.copy()
            kind = self.rng.integers(3)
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
        if not self.instance.load_limit:
            return self._narrowed(centres)
        rough = self._alternated(np.array(centres, np.float64, order="C"))
        if self.is_rough:
            return rough
        if len(rough.labels) >= params.screened_from and rough.cost > self._best * self._gain * (
            1 + 1e-9
        ):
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
        for _ in range(params.link_rounds):
            found = self._exchanged(start)
            if not self._learn(found.labels):
                is_better = found.cost < start.cost and self.instance.allows(found.labels)
                return found if is_better else start
            if stopping.is_requested():
                break
        return start

    def _narrowed(self, centres: Floats) -> Clustering | None:
        for _ in range(params.link_rounds):
            found = super().from_centres(centres)
            if not found or not self._learn(found.labels):
                return found
            if stopping.is_requested():
                break
            centres = found.centres
        return None

    def _alternated(self, centres: Floats) -> Clustering:
        """Lloyd's method, with a transport problem for each assignment."""
        cost = math.inf
        totals = np.empty(len(centres))
        momentum = params.momentum
        aims = centres.copy()
        for step in range(params.lloyd_steps):
            labels = self._assigned(self._squares(aims))
            before = cost
            cost = hartigan.recentre(self.points, self.weights, labels, centres, totals)
            cost += self._overload(labels)
            if stopping.is_requested() or not (
                cost < before * (1 - params.lloyd_settled) or momentum
            ):
                break
            momentum *= cost < before * (1 - params.lloyd_settled)
            aims = centres + momentum * (step > 1) * (centres - aims)
        return Clustering(labels, cost, centres)

    def _overload(self, labels: Indices) -> float:
        """About what it would cost to bring the loads to their limits, by the multipliers."""
        load_limit = self.instance.load_limit
        multipliers = self._multipliers
        assert load_limit is not None and multipliers is not None
        held = np.bincount(labels, load_limit.loads, len(multipliers))
        return float(
            multipliers @ (held - np.where(multipliers > 0, load_limit.high, load_limit.low))
        )

    def _assigned(self, squares: Floats) -> Indices:
        labels, self._multipliers, work = transported(self.instance, squares, self._multipliers)
        self.work += work + WORK.heuristic_limited_step + 3 * self._pass_work
        return labels

    def _reassigned(self, centres: Floats) -> Clustering | None:
        best = None
        for _ in range(params.reassignments if len(self.points) <= params.swaps_up_to else 1):
            labels = self._feasible(self._squares(centres))
            found = None if labels is None else self.from_labels(labels)
            if not found or (best and found.cost >= best.cost * (1 - params.lloyd_settled)):
                break
            best = found
            centres = found.centres
        return best

    def _feasible(self, squares: Floats) -> Indices | None:
        load_limit = self.instance.load_limit
        labels = self._assigned(squares)
        assert load_limit is not None and self._multipliers is not None
        costs = squares * self.weights[:, None]
        regrets = costs + np.outer(load_limit.loads, self._multipliers)
        regrets -= regrets.min(axis=1, keepdims=True)
        breadths = list(params.integer_breadths)
        for _ in range(params.link_rounds):
            self._learn(labels)
            found, work = reassigned(costs, regrets, labels, load_limit, self._links, breadths[0])
            self.work += work
            if found is not None and self.instance.allows(found):
                return found
            if stopping.is_requested():
                move_in_bulk(regrets, load_limit.loads, load_limit.low, load_limit.high, labels)
                return labels if self.instance.allows(labels) else None
            has_failed = found is None or not load_limit.allows(found, self.instance.k)
            if has_failed and (breadths.pop(0) * self.instance.k >= len(labels) or not breadths):
                break
            labels = labels if found is None else found
        return None

    def _exchanged(self, start: Clustering) -> Clustering:
        n = len(self.points)
        labels = start.labels.copy()
        centres = start.centres.copy()
        load_limit = self.instance.load_limit or LinearLimit(np.zeros(n), 0.0, 0.0)
        graph = self.graph
        has_swaps = n <= params.swaps_up_to
        rules = MoveRules(
            np.array(load_limit.loads),
            load_limit.low,
            load_limit.high,
            graph.starts,
            graph.neighbours,
        )
        for _ in range(params.exchange_passes):
            lengths = (
                np.sqrt(self._squares(centres).T, order="C") if has_swaps else np.empty((0, 0))
            )
            saved = exchange(self.points, self.weights, rules, labels, centres, lengths)
            self.work += (
                WORK.heuristic_limited_step
                + 2 * len(centres) * self._pass_work
                + has_swaps * 3e-9 * n * n
            )
            if saved <= params.lloyd_settled**2 * start.cost or stopping.is_requested():
                break
        return self._priced(labels)

    def _priced(self, labels: Indices) -> Clustering:
        k = self.instance.k
        centres = self.points[self.rng.integers(len(labels), size=k)]  # for any empty clusters
        cost = hartigan.recentre(self.points, self.weights, labels, centres, np.empty(k))
        return Clustering(labels, cost, centres)

    def _squares(self, centres: Floats) -> Floats:
        self.work += len(centres) * self._pass_work / 2
        if self.points.shape[1] < params.products_from_columns:
            return cdist(self.points, centres, "sqeuclidean")
        moved = centres - (self.points[0] - self._centred[0])
        squares = self._centred @ (-2 * moved.T) + np.square(moved).sum(axis=1)
        squares += np.einsum("ij,ij->i", self._centred, self._centred)[:, None]
        return np.maximum(squares, 0, out=squares)

    def _learn(self, labels: Indices) -> bool:
        """Link pairs that make a cluster too wide. False if there are none."""
        if not (far_pairs := self.instance.far_pairs):
            return False
        self.work += WORK.heuristic_limited_step * self.instance.k + 30 * self._pass_work
        pairs = np.concatenate([NO_PAIRS, *far_pairs.breaches(labels)])
        if len(pairs):
            self._link(far_pairs.owners[self.rng.permutation(pairs)[: params.new_links]])
        return bool(len(pairs))

    def _link(self, pairs: Indices) -> None:
        self._links = unique_pairs(np.concatenate([self._links, pairs]))
        self.graph = Graph.of(len(self.points), self._links)
