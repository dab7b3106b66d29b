"""The dynamic programme as a search, of one task."""

from typing import ClassVar

from sossdp_ray.line.task import LineTask
from sossdp_ray.model.contract import (
    Finished,
    Outlook,
    Standing,
    Summary,
    Task,
)
from sossdp_ray.model.instance import Instance
from sossdp_ray.model.one_leaf import OneLeafSearch
from sossdp_ray.model.saved import Saved
from sossdp_ray.model.settings import Settings
from sossdp_ray.system import machine

BYTES_PER_POINT, POINT_WORK = 150, 1e-6


class LineSearch(OneLeafSearch):
    method: ClassVar[str] = "line"

    def __init__(self, instance: Instance) -> None:
        super().__init__()
        self.instance = instance
        self._is_waiting, self._is_running = True, False
        self._size = machine.equal_node(BYTES_PER_POINT * len(instance))
        self._work = POINT_WORK * len(instance)

    @classmethod
    def begun(cls, instance: Instance, settings: Settings) -> "LineSearch | None":
        applies = instance.points.shape[1] == 1 and not instance.is_constrained
        is_needed = len(instance) > instance.k and settings.wants(cls.method)
        return cls(instance) if applies and is_needed else None

    def outlook(self, standing: Standing) -> Outlook | None:
        if not (self._is_waiting or self._is_running):
            return None
        step = min(self._work, standing.piece)  # however long it takes, no other search is quicker
        return Outlook(waiting=self._is_waiting, size=self._size, step=step, bound=standing.target)

    def next_task(self, number: int, standing: Standing) -> Task:
        self._is_waiting, self._is_running = False, True
        return LineTask(id=number, size=self._size, work=self._work)

    def finish(self, finished: Finished[bool], target: float) -> Summary:
        self.drop(finished.proved.task, again=finished.outcome)  # if it was stopped
        return Summary(kind="line", node=0, size=len(self.instance), bound=finished.proved.bound)

    def drop(self, task: int, again: bool) -> None:
        self._is_waiting, self._is_running = again, False

    def key(self, task: int) -> None:
        return None

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "LineSearch":
        search = cls(instance)
        search._restore_bound(saved)
        return search
