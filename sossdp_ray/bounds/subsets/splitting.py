"""Try out ways to split, by the heuristic alone, before any SDP is paid for."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sossdp_ray.bounds.subsets.parameters import params
from sossdp_ray.bounds.subsets.partition import Partition, copies_of, stratified
from sossdp_ray.bounds.subsets.task import best_for_subset
from sossdp_ray.heuristics.kmeans import influence
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping
from sossdp_ray.system.threads import ThreadPool


@dataclass(frozen=True)
class Shape:
    """A way to split, before any point is placed."""

    count: int
    sharing: float
    size: float  # of the average subset

    @property
    def work(self) -> float:
        return self.count * self.size**WORK.subset_size_power


@dataclass(frozen=True)
class Trial:
    """A partition, and the share of the cost that its subsets save by clustering on their own."""

    shape: Shape
    partition: Partition
    loss: float


class Splitter:
    """Splits around the clustering `labels`, into subsets of up to `largest` points."""

    def __init__(
        self,
        instance: Instance,
        labels: Indices,
        seed: int,
        largest: int,
        threads: ThreadPool,
    ) -> None:
        self.instance = instance
        self.labels = labels
        self.seed = seed
        self.largest = largest
        self.threads = threads
        self.errors = instance.errors(labels)
        self.costs = instance.weights * self.errors
        self._scores = influence(instance.weights, labels, self.errors)
        self.work = 0.0  # beyond that of one split

    def shape(self, count: int, sharing: float) -> Shape:
        return Shape(count, sharing, copies_of(self._scores, count, sharing).sum() / count)

    def split(self, count: int, sharing: float, rng: np.random.Generator) -> Partition:
        """A partition, with more subsets than `count` if they must be smaller."""
        while True:
            copies = copies_of(self._scores, count, sharing)
            split = stratified(self.instance, self.labels, count, copies, rng, self.threads)
            if split.size() <= self.largest:
                return split
            count = count + count // 4 + 1
            sharing = sharing / 2

    def tried(self, shape: Shape, enough: float) -> Trial:
        """Split, and estimate the loss. One of `enough` or less wins."""
        rng = np.random.default_rng([self.seed, shape.count, 2])
        split = self.split(shape.count, shape.sharing, rng)
        return Trial(shape, split, self._loss(split, enough, rng))

    def _loss(self, split: Partition, enough: float, rng: np.random.Generator) -> float:
        """Estimated from the heuristic on some of the subsets."""
        parts = rng.permutation(split.count)[: params.sampled_subsets]
        errors = self.errors
        subsets = [split.subset(self.instance, [part]) for part in parts]
        share = sum(float(weights @ errors[members]) for members, weights in subsets)
        savings = np.zeros(len(subsets))
        for is_thorough, at in product((False, True), range(len(subsets))):
            members, weights = subsets[at]
            if is_thorough and savings.sum() > enough * share:  # only a winner is worth the time
                break
            if len(members):
                search = local_search(self.instance.select(members, weights), rng)
                cost = best_for_subset(search, self.labels[members], is_thorough).cost
                savings[at] = max(savings[at], weights @ errors[members] - cost)
                self.work += search.work
            stopping.check()
        return float(savings.sum() / share) if share else 1.0
