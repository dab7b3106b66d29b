"""The lattice as a search: it runs the search of prices on the corners, and then refines them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sossdp_ray.bounds.lattice.corners import MOST_COLUMNS, PLACE_BITS, Lattice, cost_of
from sossdp_ray.bounds.lattice.parameters import params
from sossdp_ray.bounds.lattice.tasks import CornersTask, LatticeTask
from sossdp_ray.bounds.prices.search import PriceSearch
from sossdp_ray.heuristics.kernels import heuristic_kernels
from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.branching_tree import Tree
from sossdp_ray.search.contract import (
    Finished,
    Proved,
    Search,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
)
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.kernel_sets import KernelSet


@dataclass(eq=False)
class _Level:
    """One lattice, with the search on its corners and their best known centres."""

    lattice: Lattice
    corners: Instance
    search: Search
    cost: float = math.inf
    centres: Floats | None = None
    seen_cost: float = math.inf  # of the last incumbent that was tried on the corners

    def __post_init__(self) -> None:
        self.bounds = self.lattice.bounds

    @property
    def bound(self) -> float:
        return self.bounds.lift(self.search.bound)

    def offer(self, centres: Floats, cost: float) -> None:
        if cost < self.cost:
            self.cost = cost
            self.centres = centres

    def state_for(self, outer: SolveState) -> SolveState:
        """Return the solve as the corners' search should see it."""
        if outer.centres is not None and outer.cost < self.seen_cost:
            self.seen_cost = outer.cost
            self.offer(
                outer.centres, cost_of(self.corners.points, self.corners.weights, outer.centres)
            )
        # A lattice that loses more than the gap is not worth a tight proof.
        open_anyway = outer.cost - min(outer.target, self.bounds.lift(self.cost))
        reachable = self.cost - params.least_gap_share * open_anyway
        target = min(self.bounds.lower(outer.target), reachable)
        bound = self.search.bound
        return replace(outer, centres=self.centres, cost=self.cost, target=target, bound=bound)


class LatticeSearch(Search):
    method = "lattice"
    scope = Scope(most_columns=MOST_COLUMNS)

    def __init__(self, instance: Instance, settings: Settings) -> None:
        self.instance = instance
        self.settings = settings
        self.levels: list[_Level] = []  # the finest, and the strongest before it
        self._running: dict[int, _Level | None] = {}  # by task; None for one that makes a lattice
        self._is_spent = False
        self._size = machine.equal_node(instance.points.nbytes)

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "LatticeSearch | None":
        is_long = len(instance) >= params.least_points and instance.points.shape[1] > 1
        is_wanted = settings.method == cls.method or (settings.wants(cls.method) and is_long)
        return cls(instance, settings) if is_wanted and len(instance) > instance.k else None

    @property
    def bound(self) -> float:
        return max((level.bound for level in self.levels), default=0.0)

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        prices = KernelSet.COVER, KernelSet.SMOOTHED_DUAL, KernelSet.PRICE_FIT
        return *prices, KernelSet.LATTICE, *heuristic_kernels(self.instance)

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        if solve_state.labels is None:
            return None
        if inner := self._inner_estimate(solve_state):
            return replace(inner, bound=self.levels[0].bounds.lift(inner.bound or 0.0))
        if not (self._running or self._may_refine):
            return None
        work = WORK.lattice_task + WORK.lattice_coordinate * self.instance.points.size
        return SearchEstimate(
            waiting=not self._running,
            size=self._size,
            step=work,
            bound=solve_state.target,
            work=work,
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        if not self._inner_estimate(solve_state):
            return self._lattice_task(number, solve_state)
        level = self.levels[0]
        state = level.state_for(solve_state)
        if not (inner := level.search.next_task(number, state)):
            return None
        self._running[number] = level
        return CornersTask(
            id=number,
            size=inner.size,
            work=inner.work,
            warm_from=inner.warm_from,
            inner=inner,
            corners=level.corners,
            target=state.target,
            hint_below=level.cost - params.hint_gain * (solve_state.cost - solve_state.target),
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        if level := self._running[proved.task]:
            level.search.improve(proved, evidence)

    def finish(self, finished: Finished[Any], target: float) -> Summary | None:
        if not (level := self._running.pop(finished.proved.task)):
            self._add(finished.outcome)
            return None
        inner = replace(finished.outcome, seconds=finished.seconds)
        if inner.candidate:
            level.offer(inner.candidate.centres, inner.candidate.cost)
        summary = level.search.finish(inner, level.bounds.lower(target))
        if summary and summary.bound is not None:
            return replace(summary, kind=self.method, bound=level.bounds.lift(summary.bound))
        return summary

    def drop(self, task: int, again: bool) -> None:
        if level := self._running.pop(task):
            level.search.drop(task, again)
        self._is_spent |= not again

    def key(self, task: int) -> object:
        level = self._running[task]
        return level.search.key(task) if level else None

    def evidence(self) -> Indices:
        return np.concatenate(
            [super().evidence(), *(each.search.evidence() for each in self.levels)]
        )

    def leaves(self) -> Indices:
        return self._strongest.search.leaves()

    def proof(self) -> Arrays:
        return {**self._strongest.search.proof(), **self._strongest.lattice.arrays()}

    def arrays(self) -> Arrays:
        named = ({**each.search.arrays(), **each.lattice.arrays()} for each in self.levels)
        return {
            f"{at}/{name}": array for at, own in enumerate(named) for name, array in own.items()
        }

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "LatticeSearch":
        search = cls(instance, saved.settings)
        for own in (each for each in map(saved.within, "01") if "corners" in each):
            limit = 1 << PLACE_BITS
            places = own.indices("corners", (-1, instance.points.shape[1]), -limit, limit)
            lattice = Lattice(
                exponent=int(own.indices("step_exponent", (1,), -1000, 500)[0]),
                places=places,
                weights=own.reals("corner_weights", (len(places),), low=0),
                spread=float(own.reals("spread", (1,), low=0)[0]),
                rows=len(instance),
            )
            corners = Instance(lattice.corners, lattice.weights, NO_PAIRS, instance.k)
            search.levels.append(_Level(lattice, corners, PriceSearch.restored(corners, own)))
        return search

    @property
    def _strongest(self) -> _Level:
        return max(self.levels, key=lambda level: level.bound)

    @property
    def _most_corners(self) -> float:
        is_forced = self.settings.method == self.method
        return math.inf if is_forced else len(self.instance) / params.points_per_corner

    @property
    def _may_refine(self) -> bool:
        """Each halving of the step multiplies the corners by up to 2^d."""
        corners = len(self.levels[0].corners) if self.levels else 0
        next_corners = corners << self.instance.points.shape[1]
        is_small = corners <= params.most_corners and next_corners <= self._most_corners
        return is_small and not self._is_spent

    def _inner_estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        """None if the finest lattice has nothing more to give."""
        if not self.levels or None in self._running.values():
            return None
        level = self.levels[0]
        state = level.state_for(solve_state)
        is_open = level.search.bound < state.target and len(level.corners) > level.corners.k
        return level.search.estimate(state) if is_open else None

    def _lattice_task(self, number: int, solve_state: SolveState) -> Task | None:
        estimate = self.estimate(solve_state)
        if not (estimate and estimate.waiting) or solve_state.centres is None:
            return None
        self._running[number] = None
        before = self.levels[0].lattice.exponent if self.levels else None
        return LatticeTask(
            id=number,
            size=self._size,
            work=estimate.step,
            centres=solve_state.centres,
            before=before,
        )

    def _add(self, lattice: Lattice | None) -> None:
        if lattice is None or len(lattice.weights) > self._most_corners:
            self._is_spent = True
            return
        corners = Instance(lattice.corners, lattice.weights, NO_PAIRS, self.instance.k)
        level = _Level(lattice, corners, PriceSearch(corners, Tree(self.settings.order)))
        self.levels = [level, self._strongest] if self.levels else [level]
