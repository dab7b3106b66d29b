"""Cuts of graphs of any size: contract edges, search the small graph, and refine on the way back.

A clustering costs the same on every level. A *cycle* that contracts only edges which two given
clusterings both leave uncut can therefore combine the best parts of both.
"""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from sossdp_ray.heuristics.contraction import Level
from sossdp_ray.heuristics.kmeans import NO_MASSES, Clustering, cheapest
from sossdp_ray.heuristics.pair_moves import Annealed
from sossdp_ray.heuristics.pair_search import PairSearch
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.heuristics.regrowth import dissolve, split_off
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.objectives.cuts import Cut
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping

LEAST_SHRINKAGE = 0.05  # of the vertices; a contraction that removes fewer is the last


def cycle_work(instance: Instance) -> float:
    """Return about the work of one cycle."""
    assert isinstance(instance.pair_costs, Cut)
    trials = params.trials_per_cluster * instance.k
    edges = instance.pair_costs.adjacency.nnz
    return 3 * WORK.heuristic_contraction_edge * edges + 2 * WORK.heuristic_call * trials


class MultilevelSearch(PairSearch):
    def seeded(self) -> Clustering | None:
        whole_components = self._of_components()
        if whole_components and self.instance.allows(whole_components.labels):
            return whole_components
        return self._cycle([]) or super().seeded()

    def jolted(self, clustering: Clustering) -> Clustering | None:
        return self._cycle([clustering])

    def relocated(
        self,
        clustering: Clustering,
        work: float,
        donors: Floats | None = None,
        masses: Floats = NO_MASSES,
    ) -> Clustering:
        """Combine it with fresh clusterings, while there is work left for a cycle."""
        last_start = self.work + work - cycle_work(self.instance)
        while self.work <= last_start and not stopping.is_requested():
            parents = sorted(filter(None, [clustering, self._cycle([])]), key=lambda c: c.cost)
            clustering = cheapest([parents[0], self._cycle(parents)]) or clustering
        return clustering

    @cached_property
    def _whole(self) -> Level:
        instance = self.instance
        assert isinstance(instance.pair_costs, Cut)
        adjacency = instance.pair_costs.adjacency
        return Level(adjacency, self.weights, instance.apart, instance.load_limit)

    def _polish(self, labels: Indices) -> None:
        self._refine(self._whole, labels, params.level_sweeps)

    def _of_components(self) -> Clustering | None:
        """Return a clustering that cuts no edge, if there are components enough."""
        count, components = connected_components(self._whole.adjacency, directed=False)
        if count < self.instance.k:
            return None
        heaviest_first = np.argsort(-np.bincount(components, self.weights), kind="stable")
        return self._measured(
            np.minimum(np.argsort(heaviest_first), self.instance.k - 1)[components]
        )

    def _cycle(self, parents: list[Clustering]) -> Clustering | None:
        """Return a clustering that starts from the first of the `parents`, or else afresh."""
        k = self.instance.k
        parts = np.zeros(len(self.instance), np.int64)
        for parent in parents[::-1]:
            parts = k * parts + parent.labels
        levels = [self._whole]
        contractions: list[Indices] = []
        while groups_and_parts := self._contraction(levels[-1], parts):
            groups, parts = groups_and_parts
            contractions.append(groups)
            levels.append(levels[-1].contracted(groups))
        labels = parts % k if parents else self._grown(levels[-1])
        while True:
            self._improve(levels.pop(), labels)
            if not levels:
                break
            labels = labels[contractions.pop()]
        return self._measured(labels) if self.instance.allows(labels) else None

    def _contraction(self, level: Level, parts: Indices) -> tuple[Indices, Indices] | None:
        """Return the next groups and the part of each, or None if this level is the coarsest."""
        k = self.instance.k
        if len(level) <= params.coarsest_per_cluster * k:
            return None
        groups = level.groups(parts, params.spared_per_cluster * k, self.rng)
        self.work += WORK.heuristic_contraction_edge * level.adjacency.nnz
        count = groups.max() + 1
        if not k <= count <= (1 - LEAST_SHRINKAGE) * len(level):
            return None
        coarse_parts = np.empty(count, np.int64)
        coarse_parts[groups] = parts
        return groups, coarse_parts

    def _improve(self, level: Level, labels: Indices) -> None:
        """Refine the labels in place, and on a small level try large changes too."""
        k = self.instance.k
        best = self._refine(level, labels, params.level_sweeps)
        is_small = len(level) <= params.searched_vertices + params.searched_per_cluster * k
        if k == 1 or not is_small:
            return
        for _ in range(params.trials_per_cluster * k):
            if stopping.is_requested():
                break
            trial = self._regrown(level, labels)
            found = self._refine(level, trial, params.trial_sweeps)
            if (found.violation, found.cost) < (best.violation, best.cost):
                best = found
                labels[:] = trial

    def _refine(self, level: Level, labels: Indices, sweeps: int) -> Annealed:
        sweeps = 0 if stopping.is_requested() else sweeps
        return self._anneal(level.matrix, level.rules, labels, sweeps)

    def _grown(self, level: Level) -> Indices:
        """Return labels in which each cluster was split off from an earlier one."""
        labels = np.zeros(len(level), np.int64)
        for cluster in range(1, self.instance.k):
            split_off(level.matrix, labels, cluster, self.rng.random(3))
        return labels

    def _regrown(self, level: Level, labels: Indices) -> Indices:
        """Return labels in which a cluster has joined a neighbour, and begun again elsewhere."""
        labels = labels.copy()
        gone = int(self.rng.integers(self.instance.k))
        dissolve(level.matrix, labels, gone, self.rng.random(self.instance.k))
        split_off(level.matrix, labels, gone, self.rng.random(3))
        return labels
