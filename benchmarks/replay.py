"""Simulate a large cluster: a tree's recorded task times, replayed through the real driver.

The clock advances by the driver's real time, and by RAY_SECONDS more for each task. Workers are
taken to be up already, and as fast as the one that was recorded.
"""

import heapq
import time
from typing import Any

from sossdp_ray import Result
from sossdp_ray.driver.engine import Message
from sossdp_ray.driver.keeping import Keeper
from sossdp_ray.driver.loop import Driver
from sossdp_ray.driver.state import State
from sossdp_ray.model.contract import Candidate, Finished, Proved, Task
from sossdp_ray.model.problem import make_problem
from sossdp_ray.model.reduction import reduce
from sossdp_ray.model.session import Session
from sossdp_ray.model.settings import Settings
from sossdp_ray.solving import seed
from sossdp_ray.tree.branching import NodeOutcome
from sossdp_ray.tree.task import NodeTask

WORKERS = (16, 64, 256)
RAY_SECONDS = 0.002


class Replay:
    """An engine whose tasks end as they did in `result`."""

    def __init__(self, result: Result, state: State, workers: int) -> None:
        self.workers, self.shrunk, self.waited = workers, state.reduction.shrunk, 0.0
        self.records = {record.node: record for record in result.node_log}
        self.children: dict[int, list[int]] = {}
        for node in sorted(self.records):
            self.children.setdefault(self.records[node].parent, []).append(node)
        self.best: Candidate | None = Candidate(state.reduction.project(result.labels), 0.0)
        self.ends: list[tuple[float, int, Finished]] = []
        self.began = time.perf_counter()

    @property
    def now(self) -> float:
        return time.perf_counter() - self.began + self.waited

    def largest_node(self) -> int:
        return 20_000

    def has_idle_worker(self) -> bool:
        return True

    def has_room(self, waiting: int, size: int) -> bool:
        return len(self.ends) < self.workers

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        self.waited += RAY_SECONDS
        finished, seconds = Finished(Proved(task.id), None, work=task.work), task.work
        if isinstance(task, NodeTask):
            node = 0
            for together in task.path.is_together:  # the child that joins has the odd number
                node = next(child for child in self.children[node] if child % 2 == together)
            record, pair = self.records[node], None
            if record.branch_i >= 0:
                pair = tuple(self.shrunk.groups[[record.branch_i, record.branch_j]])
            proved, seconds = Proved(task.id, self.shrunk.lower(record.lower_bound)), record.seconds
            finished = Finished(proved, NodeOutcome(pair, final=pair is None), work=seconds)
        heapq.heappush(self.ends, (self.now + seconds, task.id, finished))

    def poll(self, seconds: float) -> Message | None:
        if best := self.best:
            self.best = None
            return best
        if not self.ends:
            return None
        end, _, finished = heapq.heappop(self.ends)
        self.waited += max(0.0, end - self.now)
        return finished

    def _ignore(self, *anything: object) -> None:
        pass

    prepare = refine = announce = halt = show = close = _ignore


def speed_ups(points: Any, k: int, options: dict[str, Any], result: Result) -> dict[str, float]:
    """The simulated speed-up over one worker, the serial start included."""
    seconds, settings = {}, Settings(**options)
    for workers in (1, *WORKERS):
        began, session = time.perf_counter(), Session()
        state = State(reduce(make_problem(points, k)), settings.gap_for(len(points)))
        seed(state, settings, session)
        before, engine = time.perf_counter() - began, Replay(result, state, workers)
        Driver(state, settings, session, engine, Keeper(state, settings, session)).run()
        if not state.is_proved:
            raise SystemExit("the replay did not end as the solve did")
        seconds[workers] = before + engine.now
    return {f"simulated_{workers}": seconds[1] / seconds[workers] for workers in WORKERS}
