"""Try out ways to split, by the heuristic alone, before any SDP is paid for."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from sossdp_ray.heuristic.kmeans import KMeans, influence
from sossdp_ray.model.instance import Indices, Instance, spread
from sossdp_ray.subsets.partition import Partition, copies_of, stratified
from sossdp_ray.subsets.rivals import Rivals
from sossdp_ray.subsets.task import best_for_subset
from sossdp_ray.system import stopping
from sossdp_ray.system.threads import ThreadPool

WORK_POWER = 2.3  # a subset's SDP takes time about as its size to this power
SAMPLED_SUBSETS = 16
MOST_GAIN = 10.0  # by which improving a partition can be hoped to divide its loss
STEPS = 3  # of improvement
AMPLE = 0.4  # of a winning loss; improvement goes on to this, which leaves the SDPs more room
LEAST_GAIN = 1.2  # of a step, for another to follow
STEP_WORK, SWAP_WORK = 0.1, 2e-5  # of a step of improvement, and for each piece in it


@dataclass(frozen=True)
class Shape:
    """A way to split, before any point is placed."""

    count: int
    sharing: float
    size: float  # of the average subset

    @property
    def work(self) -> float:
        return self.count * self.size**WORK_POWER


@dataclass(frozen=True)
class Trial:
    """A partition, and the share of the cost that its subsets save by clustering on their own."""

    shape: Shape
    partition: Partition
    loss: float
    is_final: bool  # it has been improved, or that would cost more than its SDPs

    @property
    def best_case(self) -> float:
        return self.loss if self.is_final else self.loss / MOST_GAIN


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
        self.instance, self.labels, self.seed = instance, labels, seed
        self.largest = largest
        self.threads = threads
        clusters = spread(instance.points, instance.weights, labels)
        self.errors, self.costs = clusters.errors, instance.weights * clusters.errors
        self._scores = influence(instance.weights, labels, self.errors)
        self._rivals = Rivals(instance, labels, clusters)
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
            count, sharing = count + count // 4 + 1, sharing / 2

    def tried(self, shape: Shape, enough: float) -> Trial:
        """Split, and estimate the loss. One of `enough` or less wins."""
        rng = np.random.default_rng([self.seed, shape.count, 2])
        split = self.split(shape.count, shape.sharing, rng)
        is_dear = self.instance.k * self.instance.points.shape[1] > shape.size
        return Trial(shape, split, self._loss(split, enough, rng), is_dear)

    def improved(self, trial: Trial, enough: float) -> Trial:
        """Swap points against the rivals while that pays, unless the loss is `enough` already."""
        rng = np.random.default_rng([self.seed, trial.partition.count, 3])
        for _ in range(0 if trial.is_final or trial.loss <= enough else STEPS):
            self.work += STEP_WORK + SWAP_WORK * len(trial.partition.pieces)
            before, split = trial.loss, self._rivals.improved(trial.partition, trial.loss, rng)
            if (loss := self._loss(split, enough, rng)) < before:
                trial = replace(trial, partition=split, loss=loss)
            if loss <= AMPLE * enough or LEAST_GAIN * loss > before:
                break
        return replace(trial, is_final=True)

    def _loss(self, split: Partition, enough: float, rng: np.random.Generator) -> float:
        """Estimated from the heuristic on some of the subsets."""
        parts, errors = rng.permutation(split.count)[:SAMPLED_SUBSETS], self.errors
        subsets = [split.subset(self.instance, [part]) for part in parts]
        share = sum(float(weights @ errors[members]) for members, weights in subsets)
        savings = np.zeros(len(subsets))
        for is_thorough, at in product((False, True), range(len(subsets))):
            members, weights = subsets[at]
            if is_thorough and savings.sum() > enough * share:  # only a winner is worth the time
                break
            if len(members):
                search = KMeans(self.instance.select(members, weights), rng)
                cost = best_for_subset(search, self.labels[members], is_thorough).cost
                savings[at] = max(savings[at], weights @ errors[members] - cost)
                self.work += search.work
            stopping.check()
        return float(savings.sum() / share) if share else 1.0
