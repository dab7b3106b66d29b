"""The one driver loop. It owns the queue and the upper bound, and runs on any engine."""

import time
from collections import Counter
from typing import Protocol

import numpy as np

from sossdp_ray.result import NodeRecord, Progress, Status
from sossdp_ray.search.keeping import Keeper
from sossdp_ray.search.messages import (
    Candidate,
    Finished,
    Hint,
    Lost,
    Message,
    Notice,
    Proved,
    Task,
)
from sossdp_ray.search.planning import Planner
from sossdp_ray.search.searches import Search, TreeSearch
from sossdp_ray.search.state import State
from sossdp_ray.search.tree import Tree
from sossdp_ray.session import Session, StoppedError
from sossdp_ray.settings import Settings

POLL_SECONDS = 0.05
GRACE_SECONDS = 0.5  # for running tasks to hand in their bounds after a stop
MAX_LOSSES = 5  # of one node or subset, before it is left with the bound it has


class Engine(Protocol):
    """Where tasks run."""

    def largest_node(self) -> int:
        """The most points that one task may have."""

    def has_room(self, waiting: int, size: int) -> bool:
        """Whether a task can be taken now, of `waiting` ones with up to `size` points."""

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        """Run a task. One that `is_alone` may use all the cores of its machine."""

    def refine(self, hint: Hint) -> None:
        """Have the heuristic follow a hint. It may answer with a `Candidate`."""

    def announce(self, target: float) -> None:
        """Tell running tasks of a better upper bound."""

    def poll(self, seconds: float) -> Message | None: ...

    def halt(self) -> None:
        """Ask running tasks to end with what they have."""

    def show(self, progress: Progress) -> None:
        """Publish the state of the solve, if the engine has a place for that."""

    def close(self) -> None: ...


class Driver:
    def __init__(
        self, state: State, settings: Settings, session: Session, engine: Engine, keeper: Keeper
    ) -> None:
        self.state, self.session, self.engine, self.keeper = state, session, engine, keeper
        self.planner = Planner(state.reduction.instance, settings, session.stopped)
        self.running: dict[int, Task] = {}
        self._counted: set[int] = set()
        self._losses: Counter[int] = Counter()
        self._rows = np.unique(state.reduction.shrunk.groups, return_index=True)[1]
        self._earlier_seconds = state.history[-1].seconds if state.history else 0.0
        limit = settings.node_limit
        self._last_node = np.inf if limit is None else state.nodes + limit

    def run(self) -> Status:
        """Work until the gap is proved or a limit is met; return the limit, or else `OPTIMAL`."""
        while not (status := self._ending()):
            self._dispatch()
            if message := self.engine.poll(POLL_SECONDS):
                self._absorb(message)
        self.engine.halt()
        deadline = time.monotonic() + GRACE_SECONDS
        while self.running and not self.state.is_proved and time.monotonic() < deadline:
            if message := self.engine.poll(POLL_SECONDS):
                self._absorb(message)
        self.running.clear()
        self._report(is_last=True)
        return status

    def _ending(self) -> Status | None:
        """The status to end on, or None once there is work to do."""
        state = self.state
        self._report()
        if state.is_proved:
            return Status.OPTIMAL
        self.keeper.save_if_due()
        if reason := self.session.stop_reason():
            return reason
        if self.running:
            return None
        if state.nodes >= self._last_node:
            return Status.NODE_LIMIT
        if state.search is None or not state.search.waiting:
            try:
                search = self._next_search()
            except StoppedError:
                return self.session.stop_reason()
            if search is None:
                return Status.MEMORY_LIMIT
            state.begin(search)
            self._losses.clear()
        return None

    def _next_search(self) -> Search | None:
        state = self.state
        if state.labels is not None:
            largest = self.engine.largest_node()
            bound = state.strongest.bound if state.strongest else 0.0
            return self.planner.after(state.search, state.labels, state.target, largest, bound)
        is_first = state.search is None
        return TreeSearch(state.reduction.instance, Tree("depth"), True) if is_first else None

    def _dispatch(self) -> None:
        state, search = self.state, self.state.search
        while search and self.engine.has_room(search.waiting, search.size):
            if state.nodes + len(self.running.keys() - self._counted) >= self._last_node:
                return
            task = search.next_task(state.tasks, state.labels, state.target)
            if task is None:
                return
            state.tasks += 1
            self.engine.submit(task, state.target, not self.running and not search.waiting)
            self.running[task.id] = task

    def _absorb(self, message: Message) -> None:
        search = self.state.search
        match message:
            case Notice(text):
                self.session.on_notice(text)
            case Candidate():
                self._offer(message)
            case Proved(task) if search and task in self.running:
                self._improve(search, message)
            case Finished(Proved(task)) if search and task in self.running:
                self._finish(search, message)
            case Lost(task) if search and task in self.running:
                self._lose(search, message)

    def _offer(self, candidate: Candidate) -> None:
        if self.state.offer(candidate.labels):
            self.engine.announce(self.state.target)
            if self.state.search is None:
                self.running.clear()

    def _improve(self, search: Search, proved: Proved) -> None:
        search.improve(proved, self.keeper.store(proved.evidence))
        self.state.nodes += proved.task not in self._counted
        self._counted.add(proved.task)

    def _finish(self, search: Search, finished: Finished) -> None:
        state, proved = self.state, finished.proved
        self._improve(search, proved)
        task = self.running.pop(proved.task)
        self._counted.remove(task.id)
        place, found = search.finish(finished, state.target), finished.candidate
        size = task.size
        if place.kind == "subset":
            bounds = proved.bound, found.cost if found else np.inf
            if place.promising and finished.centres is not None:
                self.engine.refine(Hint(task.id, centres=finished.centres))
        else:
            if found:
                self._offer(found)
            bounds = state.reduction.shrunk.lift(proved.bound), state.objective
            if place.kind in ("prices", "cell"):  # these bound nothing on their own
                size, bounds = len(state.reduction.instance), (state.lower_bound, state.objective)
        i, j = self._rows[list(place.pair)].tolist() if place.pair else (-1, -1)
        where = place.node, place.parent, place.kind, place.depth, size
        work = finished.rounds, *finished.cuts, i, j, finished.seconds, finished.worker
        state.node_log.append(NodeRecord._make([*where, *bounds, *work]))

    def _lose(self, search: Search, lost: Lost) -> None:
        task, key = self.running.pop(lost.task), search.key(lost.task)
        self._counted.discard(task.id)
        self._losses[key] += 1
        again = self._losses[key] < MAX_LOSSES
        search.drop(task.id, again)
        fate = "it is queued again" if again else f"after {MAX_LOSSES} losses it keeps its bound"
        self.session.on_notice(f"{task.name} was lost ({lost.reason}); {fate}")

    def _report(self, is_last: bool = False) -> None:
        state, busy = self.state, len(self.running)
        waiting = state.search.waiting if state.search and not state.is_proved else 0
        facts = state.objective, state.lower_bound, state.nodes, waiting + busy, busy
        progress = Progress(self.session.seconds, *facts, state.reduction.problem.k, is_last)
        state.note(progress._replace(seconds=progress.seconds + self._earlier_seconds))
        self.engine.show(progress)
        self.session.on_progress(progress)
