"""The upper bound of k-medoids: swaps from the incumbent, and from the fractional solution."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.medoids.bound import highest_prices
from sossdp_ray.bounds.medoids.lists import listed, pair_work
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.bounds.medoids.recentring import recentred
from sossdp_ray.bounds.medoids.recombining import recombined
from sossdp_ray.bounds.medoids.swaps import anneal_swaps
from sossdp_ray.heuristics.search import HeuristicSearch
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import (
    Candidate,
    Common,
    Finished,
    Hint,
    Proved,
    Report,
    SolveState,
    Task,
    TaskContext,
)
from sossdp_ray.search.scope import Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system.kernel_sets import KernelSet

LEAST_MASS = 0.01  # of a candidate that the fractional solution is taken to use
LISTED_CLUSTERS = 3  # a candidate lists about the rows of so many


def searched(
    instance: Instance, start: Indices, work: float, rng: np.random.Generator
) -> tuple[Candidate, float]:
    """Return good medoids near these, and the work that it took."""
    costs = instance.medoids
    assert costs is not None
    weights = instance.weights
    n = len(weights)
    size = _sample_size(instance.k)
    if size > params.most_sampled_share * n:
        medoids, spent = _swapped(costs, weights, start, None, work, rng)
    else:
        medoids, spent = _swapped_on_sample(costs, weights, start, size, work, rng)
    if size < n:  # the swaps did not try every row
        medoids, more = recentred(costs, weights, medoids, rng)
        spent += more
    return _crossed(instance, start, medoids), spent


def _swapped_on_sample(
    costs: MedoidCosts,
    weights: Floats,
    start: Indices,
    size: int,
    work: float,
    rng: np.random.Generator,
) -> tuple[Indices, float]:
    """Return what `_swapped` does, for these medoids and about `size` other rows."""
    start = np.concatenate([costs.fixed, np.setdiff1d(start, costs.fixed)])
    drawn = rng.choice(len(weights), size, replace=False)
    rows = np.concatenate([start, np.setdiff1d(drawn, start)])
    places = np.arange(len(start))
    places, spent = _swapped(costs.among(rows), weights[rows], places, None, work, rng)
    return rows[places], spent


def _crossed(instance: Instance, incumbent: Indices, found: Indices) -> Candidate:
    costs = instance.medoids
    assert costs is not None
    return Candidate.of(
        instance, costs.marks(recombined(costs, instance.weights, found, incumbent))
    )


def _sample_size(k: int) -> int:
    """Return the most rows of which the lists can hold every one as a candidate."""
    return int(np.sqrt(params.swap_entries * k / LISTED_CLUSTERS))


def _swapped(
    costs: MedoidCosts,
    weights: Floats,
    start: Indices,
    favoured: Indices | None,
    work: float,
    rng: np.random.Generator,
) -> tuple[Indices, float]:
    """Return a local optimum near these medoids, with the fixed ones first, and the work.

    The candidates are the `favoured` ones, or else as many of all the rows as the lists can hold.
    """
    medoids = np.concatenate([costs.fixed, np.setdiff1d(start, costs.fixed)])
    nearest = costs.nearest(medoids, ranks=3)
    own = nearest.costs[:, 0]
    in_unit = weights * (len(weights) / (weights @ own or 1.0))
    caps = params.swap_reach * np.minimum(nearest.costs[:, 2], 1e6 * own.max())
    if costs.outliers and rng.random() < 0.5:  # the rows that are left out now stay so
        in_unit[costs.left_out(weights, own)] = 0
    elif costs.outliers:  # or any row is, at the price of the last one
        caps = np.minimum(caps, highest_prices(costs, weights, own))
    if favoured is None:
        favoured = np.argsort(own * rng.random(len(own)) ** 4)  # central rows are likelier
    order = np.concatenate([medoids, favoured[np.isin(favoured, medoids, invert=True)]])
    caps *= in_unit
    lists = listed(costs, in_unit, caps, order, 2 * len(medoids), params.swap_entries)
    places = np.arange(len(medoids))
    heat = params.temperature * len(weights) / len(medoids) * rng.random() ** 2
    budget = max(work / WORK.medoid_swap_entry, params.least_passes * len(lists.rows), 1.0)
    seed = int(rng.integers(1 << 31))
    spent = anneal_swaps(lists, caps, places, len(costs.fixed), heat, budget, seed)
    setup = pair_work(costs) * len(weights) * (len(lists.candidates) + 6 * len(medoids))
    return lists.candidates[places], WORK.medoid_round + setup + WORK.medoid_swap_entry * spent


@dataclass(frozen=True)
class MassesHint(Hint):
    """Swaps among the candidates that the fractional solution uses."""

    seed: int
    masses: Floats
    incumbent: Indices
    work: float

    def follow(self, common: Common) -> Candidate | None:
        instance = common.instance
        costs = instance.medoids
        assert costs is not None
        rng = np.random.default_rng([common.seed, self.seed, 1])
        masses = self.masses.copy()
        masses[costs.fixed] = np.inf
        order = np.argsort(-masses, kind="stable")
        favoured = np.union1d(order[masses[order] > LEAST_MASS], self.incumbent)
        start = order[: instance.k] if rng.random() < 0.5 else self.incumbent
        medoids, _ = _swapped(costs, instance.weights, start, favoured, self.work, rng)
        return _crossed(instance, self.incumbent, medoids)


@dataclass(frozen=True, kw_only=True)
class SwapTask(Task):
    medoids: Indices

    @property
    def name(self) -> str:
        return f"swaps {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        context.measure_by(lambda: self.work)
        found, work = searched(
            context.common.instance, self.medoids, self.work, context.rng(self.id)
        )
        yield Finished(Proved(self.id), None, found, work=work)


class SwapSearch(HeuristicSearch):
    scope = Scope(geometries=(Geometry.MEDOIDS,))

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "SwapSearch | None":
        assert instance.medoids is not None
        has_choice = len(instance.medoids.fixed) < instance.k < len(instance)
        return cls(instance, settings) if has_choice else None

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return (KernelSet.MEDOIDS,)

    def _least_step(self) -> float:
        """It should outweigh the listing of the candidates."""
        assert self.instance.medoids is not None
        pairs = min(len(self.instance), _sample_size(self.instance.k)) ** 2
        return params.swap_work_factor * pair_work(self.instance.medoids) * pairs

    def _least_work(self) -> float:
        return 3 * self._step

    def _task(self, number: int, size: int, work: float, solve_state: SolveState) -> Task:
        assert solve_state.labels is not None
        medoids = np.flatnonzero(solve_state.labels)
        return SwapTask(id=number, size=size, work=work, medoids=medoids)
