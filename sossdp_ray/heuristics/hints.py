"""The heuristic worker's jobs: COP k-means from what a task has found."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from sossdp_ray.heuristics.kmeans import Clustering, KMeans
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.heuristics.starts import sdp_init
from sossdp_ray.problem.arrays import Floats, Singles
from sossdp_ray.search.contract import Candidate, Common, Hint


@dataclass(frozen=True)
class _Start(Hint):
    seed: int

    def follow(self, common: Common) -> Candidate | None:
        rng = np.random.default_rng([common.seed, self.seed, 1])
        found = self._found(local_search(common.instance, rng))
        return Candidate.of(common.instance, found.labels) if found else None

    @abstractmethod
    def _found(self, search: KMeans) -> Clustering | None: ...


@dataclass(frozen=True)
class FactorHint(_Start):
    factor: Singles  # n x rank, of an SDP's Z

    def _found(self, search: KMeans) -> Clustering | None:
        return sdp_init(search, self.factor) if np.isfinite(self.factor).all() else None


@dataclass(frozen=True)
class CentresHint(_Start):
    centres: Floats  # k x d

    def _found(self, search: KMeans) -> Clustering | None:
        return search.from_centres(self.centres)
