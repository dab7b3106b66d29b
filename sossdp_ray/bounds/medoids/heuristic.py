"""The upper bound of k-medoids: swaps from the incumbent, and from the fractional solution."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.medoids.bound import highest_prices
from sossdp_ray.bounds.medoids.lists import Lists, listed, pair_work
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.bounds.medoids.swaps import ByRow, anneal_swaps
from sossdp_ray.heuristics.search import HeuristicSearch
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.objectives.base import Geometry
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


def swapped(
    instance: Instance,
    start: Indices,
    favoured: Indices | None,
    work: float,
    rng: np.random.Generator,
) -> tuple[Candidate, float]:
    """Return a local optimum near these medoids, and the work that it took.

    The candidates are the `favoured` ones, or else as many of all the rows as the lists can hold.
    """
    costs = instance.medoids
    assert costs is not None
    weights = instance.weights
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
    spent = anneal_swaps(lists, _by_row(lists, caps), places, len(costs.fixed), heat, budget, seed)
    setup = pair_work(costs) * len(weights) * (len(lists.candidates) + 4 * len(medoids))
    setup += WORK.medoid_sorted_entry * len(lists.rows) + WORK.medoid_round
    found = Candidate.of(instance, costs.marks(lists.candidates[places]))
    return found, setup + WORK.medoid_swap_entry * spent


def _by_row(lists: Lists, caps: Floats) -> ByRow:
    """The bits of a positive float32 rise with it, so one sort orders the rows and their costs."""
    keys = lists.rows.astype(np.int64) << 32 | np.abs(lists.costs).view(np.int32)
    order = np.argsort(keys)
    owners = np.repeat(np.arange(len(lists.candidates), dtype=np.int32), np.diff(lists.starts))
    starts = np.append(0, np.cumsum(np.bincount(lists.rows, minlength=len(caps))))
    return ByRow(starts, owners[order], lists.costs[order], caps)


@dataclass(frozen=True)
class MassesHint(Hint):
    """Swaps among the candidates that the fractional solution uses."""

    seed: int
    masses: Floats
    incumbent: Indices
    work: float

    def follow(self, common: Common) -> Candidate | None:
        instance = common.instance
        assert instance.medoids is not None
        rng = np.random.default_rng([common.seed, self.seed, 1])
        masses = self.masses.copy()
        masses[instance.medoids.fixed] = np.inf
        order = np.argsort(-masses, kind="stable")
        favoured = np.union1d(order[masses[order] > LEAST_MASS], self.incumbent)
        start = order[: instance.k] if rng.random() < 0.5 else self.incumbent
        return swapped(instance, start, favoured, self.work, rng)[0]


@dataclass(frozen=True, kw_only=True)
class SwapTask(Task):
    medoids: Indices

    @property
    def name(self) -> str:
        return f"swaps {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        context.measure_by(lambda: self.work)
        found, work = swapped(
            context.common.instance, self.medoids, None, self.work, context.rng(self.id)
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
        n = len(self.instance)
        entries = min(n * n * min(4 / self.instance.k, 1), params.swap_entries)
        return WORK.medoid_sorted_entry * entries

    def _least_work(self) -> float:
        return 3 * self._step

    def _task(self, number: int, size: int, work: float, solve_state: SolveState) -> Task:
        assert solve_state.labels is not None
        medoids = np.flatnonzero(solve_state.labels)
        return SwapTask(id=number, size=size, work=work, medoids=medoids)
