"""The spectral bound as a search, of two tasks: with one group, and then with some hundreds."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.spectral.bound import sign_multipliers, unexplained
from sossdp_ray.bounds.spectral.compression import Centred, Compressed, grouped
from sossdp_ray.bounds.spectral.parameters import params
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import (
    Finished,
    Proved,
    Report,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
    TaskContext,
)
from sossdp_ray.search.one_leaf import OneLeafSearch
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import CLUSTERS_ALIKE, ONLY_FORBIDS, Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine, stopping
from sossdp_ray.system.archive import Arrays

MOST_COLUMNS = 2048  # the proof takes d^3


@dataclass(frozen=True, kw_only=True)
class SpectralTask(Task):
    groups: int

    @property
    def name(self) -> str:
        return f"spectral ({self.groups} groups)"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        proved = Proved(self.id)
        context.measure_by(lambda: self.work)
        if centred := Centred.of(instance):
            groups = grouped(centred, min(self.groups, len(instance)), context.rng(self.id))
            compressed = Compressed.of(centred, groups)
            signs = sign_multipliers(compressed, instance.k)
            bound = max(unexplained(compressed, signs, instance.k), 0.0) * centred.scatter
            leaf: Arrays = {"groups": groups.astype(np.uint8), "signs": signs}
            proved = Proved(self.id, bound, context.evidence(leaf))
        yield Finished(proved, stopping.is_requested(), work=self.work)


class SpectralSearch(OneLeafSearch):
    method = "spectral"
    scope = Scope(
        relaxes={
            Primitive.CANNOT_LINKS: ONLY_FORBIDS,
            Primitive.FAR_PAIRS: ONLY_FORBIDS,
            Primitive.LINEAR_LIMIT: ONLY_FORBIDS,
            **CLUSTERS_ALIKE,
        },
        most_columns=MOST_COLUMNS,
    )

    def __init__(self, instance: Instance, is_forced: bool) -> None:
        super().__init__()
        self.instance = instance
        self.is_forced = is_forced
        # With one group it proves nothing, unless k - 1 principal axes leave some scatter.
        self._done = int(instance.k > instance.points.shape[1] and not is_forced)  # tasks
        self._is_running = False
        self._size = machine.equal_node(3 * instance.points.nbytes)

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "SpectralSearch | None":
        is_wanted = settings.wants(cls.method) and len(instance) > instance.k
        return cls(instance, settings.method == cls.method) if is_wanted else None

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        if (
            self._done == len(params.groups)
            or solve_state.labels is None
            or self._size > solve_state.largest
        ):
            return None
        gap = (
            params.later_gap_share * (solve_state.cost - self.bound)
            if self._done
            else params.first_gap * solve_state.cost
        )
        is_beaten = solve_state.bound >= solve_state.cost - gap
        is_of_use = not is_beaten and (self._may_lead or solve_state.is_compiling)
        if not (is_of_use or self._is_running or self.is_forced):
            return None
        return SearchEstimate(
            waiting=not self._is_running,
            size=self._size,
            step=min(self._work, solve_state.task_work),  # it is of use only if it comes early
            bound=solve_state.cost - gap,
            work=self._work,
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task:
        self._is_running = True
        return SpectralTask(
            id=number, size=self._size, work=self._work, groups=params.groups[self._done]
        )

    def finish(self, finished: Finished[bool], target: float) -> Summary:
        node = self._done
        self.drop(finished.proved.task, again=finished.outcome)  # if it was stopped
        size = len(self.instance)
        bound = finished.proved.bound
        return Summary(kind=self.method, node=node, size=size, bound=bound)

    def drop(self, task: int, again: bool) -> None:
        self._done = self._done + (not again)
        self._is_running = False

    def key(self, task: int) -> int:
        return self._done

    def arrays(self) -> Arrays:
        return {**super().arrays(), "done": np.array([self._done])}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "SpectralSearch":
        search = cls(instance, saved.settings.method == cls.method)
        search._restore_bound(saved)
        search._done = int(saved.indices("done", (1,), end=len(params.groups) + 1)[0])
        return search

    @property
    def _may_lead(self) -> bool:
        """Otherwise it is of use only while the other searches wait, as it needs no kernel."""
        n, d = self.instance.points.shape
        is_wide = n >= params.least_points and d >= max(params.least_columns, self.instance.k)
        return is_wide or (n >= params.long_from and d > params.long_beyond_columns)

    @property
    def _work(self) -> float:
        (n, d) = self.instance.points.shape
        groups = params.groups[self._done]
        work = (
            n * d * (WORK.spectral_coordinate + WORK.spectral_product * d)
            + WORK.spectral_cube * (d + groups) ** 3
        )
        return work + (
            WORK.spectral_group * n * groups + WORK.spectral_signs if groups > 1 else 0.0
        )
