"""Local searches with pair costs. k-means on the instance's guide proposes, and moves polish."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sossdp_ray.heuristics.colouring import Graph
from sossdp_ray.heuristics.kmeans import NO_MASSES, Clustering, KMeans, cheapest
from sossdp_ray.heuristics.pair_moves import Annealed, PairMatrix, Rules, anneal
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping

LOAD_ROUNDING = 1e-9  # relative; the moves' running sums of loads may be off by this


def pair_matrix(off_diagonal: csr_array, diagonal: Floats, weights: Floats) -> PairMatrix:
    """Arrays from the object store are read-only, for which numba would compile again."""
    return PairMatrix(
        starts=off_diagonal.indptr.astype(np.int64),
        neighbours=np.require(off_diagonal.indices, np.int32, ["C", "W"]),
        values=np.require(off_diagonal.data, np.float64, ["C", "W"]),
        diagonal=diagonal,
        weights=np.require(weights, np.float64, ["C", "W"]),
        unit=float(np.abs(off_diagonal.data).mean()) if off_diagonal.nnz else 1.0,
    )


def rules_of(n: int, apart: Indices, limit: LinearLimit | None, leeway: float = 0.0) -> Rules:
    """Return the rules of n points, with the limit widened by `leeway` times their mean load."""
    links = Graph.of(n, apart)
    limit = limit if limit and limit.loads.any() else None
    unit = float(limit.loads.mean()) if limit else 1.0
    return Rules(
        loads=limit.loads / unit if limit else np.zeros(n),
        low=limit.low / unit * (1 - LOAD_ROUNDING) - leeway if limit else 0.0,
        high=limit.high / unit * (1 + LOAD_ROUNDING) + leeway if limit else 0.0,
        link_starts=links.starts,
        links=np.ascontiguousarray(links.neighbours),
        are_any=bool(limit or len(apart)),
    )


class PairSearch(KMeans):
    """Its clusterings have exactly k clusters, the true costs, and the guide's centres."""

    def __init__(self, instance: Instance, guide: KMeans) -> None:
        super().__init__(instance, guide.rng)
        self.guide = guide
        self.has_long_passes = False  # so that no clustering is measured on the guide alone

    def seeded(self) -> Clustering | None:
        return self._from_guide(self.guide.seeded())

    def from_centres(self, centres: Floats) -> Clustering | None:
        return self._from_guide(self.guide.from_centres(centres))

    def from_labels(self, labels: Indices) -> Clustering:
        """The `labels` must be feasible, but may leave clusters empty."""
        return self.polished(labels) or self._measured(self._filled(labels))

    def sample(self, size: int, centres: Floats | None) -> KMeans:
        return self

    def polished(self, labels: Indices) -> Clustering | None:
        """Return a local optimum near any labels, or None if it breaks a constraint."""
        labels = self._filled(labels)
        self._polish(labels)
        return self._measured(labels) if self.instance.allows(labels) else None

    def _polish(self, labels: Indices) -> None:
        raise NotImplementedError

    def _anneal(self, matrix: PairMatrix, rules: Rules, labels: Indices, sweeps: int) -> Annealed:
        """Cool down over so many sweeps, and then descend."""
        steps_left = np.maximum(np.arange(sweeps, -params.cold_sweeps, -1), 0)
        temperatures = steps_left * (params.first_temperature / max(sweeps, 1))
        seed = int(self.rng.integers(1 << 31))
        annealed = anneal(matrix, rules, labels, self.instance.k, temperatures, seed)
        self.work += WORK.heuristic_call + WORK.heuristic_pair_entry * annealed.entries
        return annealed

    def _from_guide(self, proposed: Clustering | None) -> Clustering | None:
        self.work += self.guide.work
        self.guide.work = 0.0
        return self.polished(proposed.labels) if proposed else None

    def _filled(self, labels: Indices) -> Indices:
        """Return a copy in which each empty cluster has taken a point from the largest."""
        labels = labels.astype(np.int64)
        sizes = np.bincount(labels, minlength=self.instance.k)
        for empty in np.flatnonzero(sizes == 0):
            largest = sizes.argmax()
            labels[self.rng.choice(np.flatnonzero(labels == largest))] = empty
            sizes[largest] -= 1
        return labels

    def _measured(self, labels: Indices) -> Clustering:
        return Clustering(labels, self.instance.cost(labels), self.instance.centres(labels))


class KernelSearch(PairSearch):
    """Kernel k-means. With too many points for the matrix, it only measures the guide's finds."""

    def jolted(self, clustering: Clustering) -> Clustering | None:
        return self._from_guide(self.guide.jolted(clustering))

    def relocated(
        self,
        clustering: Clustering,
        work: float,
        donors: Floats | None = None,
        masses: Floats = NO_MASSES,
    ) -> Clustering | None:
        end = self.work + work
        best = cheapest([clustering, self._from_guide(self.guide.relocated(clustering, work / 4))])
        while best and self.work < end and not stopping.is_requested():
            best = cheapest([best, self.jolted(best)])
        return best

    def sample(self, size: int, centres: Floats | None) -> KMeans:
        return self if self._is_small else self.guide.sample(size, centres)

    @property
    def _is_small(self) -> bool:
        return len(self.instance) <= params.polished_up_to

    @cached_property
    def _matrix(self) -> PairMatrix:
        assert self.instance.pair_costs is not None
        n = len(self.instance)
        dense = self.instance.pair_costs.squares(self.weights)
        dense *= self.weights / 2
        dense *= self.weights[:, None]
        diagonal = np.diagonal(dense).copy()
        np.fill_diagonal(dense, 0)
        columns = np.tile(np.arange(n, dtype=np.int32), n)
        rows = csr_array((dense.ravel(), columns, n * np.arange(n + 1, dtype=np.int32)))
        self.work += 4 * WORK.heuristic_pair_entry * dense.size
        return pair_matrix(rows, diagonal, self.weights)

    def _polish(self, labels: Indices) -> None:
        instance = self.instance
        self.work += WORK.heuristic_pair_entry * len(instance) ** 2  # for measuring the result
        if self._is_small:
            rules = rules_of(len(instance), instance.apart, instance.load_limit)
            self._anneal(self._matrix, rules, labels, sweeps=0)
