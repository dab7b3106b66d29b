"""The dynamic programme as a search, of one task."""

from sossdp_ray.bounds.line.task import LineTask
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import (
    Finished,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
)
from sossdp_ray.search.one_leaf import OneLeafSearch
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine
from sossdp_ray.system.kernel_sets import KernelSet

BYTES_PER_POINT = 150


class LineSearch(OneLeafSearch):
    method = "line"
    scope = Scope(most_columns=1)
    finds_optimum = True

    def __init__(self, instance: Instance) -> None:
        super().__init__()
        self.instance = instance
        self._is_waiting = True
        self._is_running = False
        self._size = machine.equal_node(BYTES_PER_POINT * len(instance))
        self._work = WORK.line_point * len(instance)

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "LineSearch | None":
        is_needed = len(instance) > instance.k and settings.wants(cls.method)
        return cls(instance) if is_needed else None

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return (KernelSet.LINE,)

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        if not (self._is_waiting or self._is_running):
            return None
        # However long it takes, no other search is quicker.
        step = min(self._work, solve_state.task_work)
        return SearchEstimate(
            waiting=self._is_waiting, size=self._size, step=step, bound=solve_state.target
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task:
        self._is_waiting = False
        self._is_running = True
        return LineTask(id=number, size=self._size, work=self._work)

    def finish(self, finished: Finished[bool], target: float) -> Summary:
        self.drop(finished.proved.task, again=finished.outcome)  # if it was stopped
        return Summary(kind="line", node=0, size=len(self.instance), bound=finished.proved.bound)

    def drop(self, task: int, again: bool) -> None:
        self._is_waiting = again
        self._is_running = False

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "LineSearch":
        search = cls(instance)
        search._restore_bound(saved)
        return search
