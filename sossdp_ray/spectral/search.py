"""The spectral bound as a search, of two tasks: with one group, and then with some hundreds."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sossdp_ray.model.contract import (
    Finished,
    Outlook,
    Proved,
    Report,
    Standing,
    Summary,
    Task,
    TaskContext,
)
from sossdp_ray.model.instance import Instance
from sossdp_ray.model.one_leaf import OneLeafSearch
from sossdp_ray.model.saved import Saved
from sossdp_ray.model.settings import Settings
from sossdp_ray.spectral.bound import sign_multipliers, unexplained
from sossdp_ray.spectral.compression import Centred, Compressed, grouped
from sossdp_ray.system import machine, stopping
from sossdp_ray.system.archive import Arrays

GROUPS = (1, 250)  # in each task
MOST_COLUMNS = 2048  # the proof takes d^3
LEAST_COLUMNS, LEAST_POINTS = 5, 10_000  # under `auto`; with fewer, a better bound comes as soon
FIRST_GAP, GROUPS_GAIN = 0.15, 0.4  # what the first task is hoped to leave, and the next of that
COORDINATE_WORK, PRODUCT_WORK, CUBE_WORK = 2e-8, 4e-11, 3e-10
GROUP_WORK, SIGNS_WORK = 1.5e-9, 0.4  # for each point and group; of the ADMM


@dataclass(frozen=True, kw_only=True)
class SpectralTask(Task):
    groups: int

    @property
    def name(self) -> str:
        return f"spectral ({self.groups} groups)"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance, proved = context.common.instance, Proved(self.id)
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
    method: ClassVar[str] = "spectral"

    def __init__(self, instance: Instance, is_forced: bool) -> None:
        super().__init__()
        self.instance, self.is_forced = instance, is_forced
        self._done, self._is_running = 0, False  # the former counts tasks
        self._size = machine.equal_node(3 * instance.points.nbytes)

    @classmethod
    def begun(cls, instance: Instance, settings: Settings) -> "SpectralSearch | None":
        (n, d), is_forced = instance.points.shape, settings.method == cls.method
        may_lead = n >= LEAST_POINTS and d >= max(LEAST_COLUMNS, instance.k)
        is_wanted = is_forced or (may_lead and settings.wants(cls.method))
        applies = d <= MOST_COLUMNS and n > instance.k
        return cls(instance, is_forced) if is_wanted and applies else None

    def outlook(self, standing: Standing) -> Outlook | None:
        if self._done == len(GROUPS) or standing.labels is None or self._size > standing.largest:
            return None
        gap = (
            GROUPS_GAIN * (standing.cost - self.bound) if self._done else FIRST_GAP * standing.cost
        )
        is_beaten = standing.bound >= standing.cost - gap
        if is_beaten and not (self._is_running or self.is_forced):
            return None
        return Outlook(
            waiting=not self._is_running,
            size=self._size,
            step=min(self._work, standing.piece),  # it is of use only if it comes early
            bound=standing.cost - gap,
            work=self._work,
        )

    def next_task(self, number: int, standing: Standing) -> Task:
        self._is_running = True
        return SpectralTask(id=number, size=self._size, work=self._work, groups=GROUPS[self._done])

    def finish(self, finished: Finished[bool], target: float) -> Summary:
        node = self._done
        self.drop(finished.proved.task, again=finished.outcome)  # if it was stopped
        size, bound = len(self.instance), finished.proved.bound
        return Summary(kind=self.method, node=node, size=size, bound=bound)

    def drop(self, task: int, again: bool) -> None:
        self._done, self._is_running = self._done + (not again), False

    def key(self, task: int) -> int:
        return self._done

    def arrays(self) -> Arrays:
        return {**super().arrays(), "done": np.array([self._done])}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "SpectralSearch":
        search = cls(instance, saved.settings.method == cls.method)
        search._restore_bound(saved)
        search._done = int(saved.indices("done", (1,), end=len(GROUPS) + 1)[0])
        return search

    @property
    def _work(self) -> float:
        (n, d), groups = self.instance.points.shape, GROUPS[self._done]
        work = n * d * (COORDINATE_WORK + PRODUCT_WORK * d) + CUBE_WORK * (d + groups) ** 3
        return work + (GROUP_WORK * n * groups + SIGNS_WORK if groups > 1 else 0.0)
