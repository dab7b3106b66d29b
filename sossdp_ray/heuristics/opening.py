"""The first clustering: from the caller's labels, and from multi-start k-means."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.heuristics.kernels import heuristic_kernels, uncompiled_clustering
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.heuristics.starts import affordable, first_clustering
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import (
    Candidate,
    Finished,
    Proved,
    Report,
    Search,
    SearchEstimate,
    SolveState,
    Task,
    TaskContext,
)
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine
from sossdp_ray.system.kernel_sets import KernelSet


@dataclass(frozen=True, kw_only=True)
class Opening:
    labels: Indices | None = None  # the caller's, with their means
    centres: Floats | None = None
    is_fresh: bool  # whether k-means++ is wanted too
    starts: int | None

    def best(self, instance: Instance, seed: int) -> Candidate | None:
        rng = np.random.default_rng(seed)
        if costs := instance.medoids:  # their own heuristic goes on from here
            return Candidate.of(
                instance, costs.marks(costs.seeded(instance.weights, instance.k, rng))
            )
        found = []
        if self.labels is not None and self.centres is not None:
            search = local_search(instance, rng)
            found.append(search.from_labels(self.labels) if instance.allows(self.labels) else None)
            found.append(search.from_centres(self.centres))
        if self.is_fresh:
            found.append(first_clustering(instance, rng, self.starts))
        return _cheapest_allowed(instance, [each.labels for each in found if each])

    def best_uncompiled(self, instance: Instance, seed: int) -> Candidate | None:
        """Return what can be had with no kernel."""
        if instance.medoids:
            return self.best(instance, seed)
        size = params.sample + params.sample_per_cluster * instance.k
        starts = self.starts or affordable(instance, params.first_starts, least=1)
        found = [uncompiled_clustering(instance, np.random.default_rng(seed), size, starts)]
        return _cheapest_allowed(instance, found if self.labels is None else [self.labels, *found])


def _cheapest_allowed(instance: Instance, found: list[Indices]) -> Candidate | None:
    candidates = (Candidate.of(instance, labels) for labels in found if instance.allows(labels))
    return min(candidates, key=lambda each: each.cost, default=None)


@dataclass(frozen=True, kw_only=True)
class OpeningTask(Task):
    opening: Opening

    @property
    def name(self) -> str:
        return "first clustering"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        best = self.opening.best(context.common.instance, context.common.seed)
        yield Finished(Proved(self.id), None, best, work=self.work)


class OpeningSearch(Search):
    """Has a worker find the first clustering, in one task."""

    method = "opening"

    def __init__(self, instance: Instance, opening: Opening) -> None:
        n, d = instance.points.shape
        self.instance = instance
        self.opening = opening
        self.size = machine.equal_node(4 * instance.points.nbytes)
        self.work = WORK.heuristic_opening * n * (d + instance.k)
        self.work *= WORK.opening_limited_factor if instance.load_limit else 1
        self.is_done = False
        self._is_waiting = True
        self._is_abandoned = False

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return heuristic_kernels(self.instance)

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        if self._is_abandoned:
            return None
        return SearchEstimate(
            waiting=self._is_waiting, size=self.size, step=self.work, bound=math.inf
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task:
        self._is_waiting = False
        return OpeningTask(id=number, size=self.size, work=self.work, opening=self.opening)

    def finish(self, finished: Finished[None], target: float) -> None:
        self.is_done = True

    def drop(self, task: int, again: bool) -> None:
        self._is_waiting = again
        self._is_abandoned = not again
