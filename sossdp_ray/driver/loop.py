"""The one driver loop. It owns the queue and the upper bound, and runs on any engine."""

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from sossdp_ray.driver.engine import Engine, Lost, Message, Notice
from sossdp_ray.driver.keeping import Keeper
from sossdp_ray.driver.planning import Planner
from sossdp_ray.driver.state import State
from sossdp_ray.model.contract import Candidate, Finished, Proved, Search, Summary, Task
from sossdp_ray.model.records import NodeRecord, Progress, Status
from sossdp_ray.model.session import Session, StoppedError
from sossdp_ray.model.settings import Settings

POLL_SECONDS = 0.05
GRACE_SECONDS = 0.5  # for running tasks to hand in their bounds after a stop
MAX_LOSSES = 5  # of one task, before its part is left with the bound it has


@dataclass
class _Running:
    task: Task
    search: Search
    is_counted: bool = False  # among the state's nodes, from its first bound on


class Driver:
    def __init__(
        self, state: State, settings: Settings, session: Session, engine: Engine, keeper: Keeper
    ) -> None:
        self.state, self.session, self.engine, self.keeper = state, session, engine, keeper
        self.planner = Planner(state.reduction.instance, settings, session.stopped)
        self._running: dict[int, _Running] = {}
        self._losses: Counter[tuple[Search, object]] = Counter()
        self._earlier_seconds = state.history[-1].seconds if state.history else 0.0
        limit = settings.node_limit
        self._last_node = math.inf if limit is None else state.nodes + limit

    def run(self) -> Status:
        """Work until the gap is proved or a limit is met; return the limit, or else `OPTIMAL`."""
        self.engine.prepare(self.planner.expected_tasks())
        while not (status := self._ending()):
            self._dispatch()
            self._listen()
        self.engine.halt()
        deadline = time.monotonic() + GRACE_SECONDS
        while self._running and not self.state.is_proved and time.monotonic() < deadline:
            self._listen()
        self._running.clear()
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
        if self._running:
            return None
        if state.nodes >= self._last_node:
            return Status.NODE_LIMIT
        if not self._waiting():
            try:
                search = self.planner.next_search(state, self.engine.largest_node())
            except StoppedError:
                return self.session.stop_reason()
            if search is None:
                return Status.MEMORY_LIMIT
            state.begin(search)
        return None

    def _waiting(self) -> int:
        return self.state.searches[0].waiting if self.state.searches else 0

    def _dispatch(self) -> None:
        state, search = self.state, self.state.searches[0]
        while self.engine.has_room(search.waiting, search.size):
            uncounted = sum(not running.is_counted for running in self._running.values())
            if state.nodes + uncounted >= self._last_node:
                return
            task = search.next_task(state.tasks, state.labels, state.target)
            if task is None:
                return
            state.tasks += 1
            is_alone = not self._running and not search.waiting
            self.engine.submit(task, state.target, is_alone)
            self._running[task.id] = _Running(task, search)

    def _listen(self) -> None:
        if message := self.engine.poll(POLL_SECONDS):
            self._absorb(message)

    def _absorb(self, message: Message) -> None:
        match message:
            case Notice(text):
                self.session.on_notice(text)
            case Candidate():
                self._offer(message)
            case Proved(task) if task in self._running:
                self._improve(message)
            case Finished(Proved(task)) if task in self._running:
                self._finish(message)
            case Lost(task) if task in self._running:
                self._lose(message)

    def _offer(self, candidate: Candidate) -> None:
        is_first = self.state.labels is None
        if self.state.offer(candidate.labels):
            self.engine.announce(self.state.target)
            if is_first:  # the running tasks were looking for any clustering at all
                self._running.clear()

    def _improve(self, proved: Proved) -> None:
        running = self._running[proved.task]
        running.search.improve(proved, self.keeper.put(proved.evidence))
        self.state.nodes += not running.is_counted
        running.is_counted = True

    def _finish(self, finished: Finished[Any]) -> None:
        self._improve(finished.proved)
        search = self._running.pop(finished.proved.task).search
        summary = search.finish(finished, self.state.target)
        if summary.hint:
            self.engine.refine(summary.hint)
        if finished.candidate:
            self._offer(finished.candidate)
        self.state.node_log.append(self._record(summary, finished))

    def _record(self, summary: Summary, finished: Finished[Any]) -> NodeRecord:
        state, shrunk = self.state, self.state.reduction.shrunk
        if summary.bound is None:
            lower, upper = state.lower_bound, state.objective
        elif summary.own_cost is None:
            lower, upper = shrunk.lift(summary.bound), state.objective
        else:
            lower, upper = summary.bound, summary.own_cost
        i, j = shrunk.firsts[list(summary.pair)].tolist() if summary.pair else (-1, -1)
        return NodeRecord(
            node=summary.node,
            parent=summary.parent,
            kind=summary.kind,
            depth=summary.depth,
            size=summary.size,
            lower_bound=lower,
            upper_bound=upper,
            rounds=summary.rounds,
            pair_cuts=summary.cuts.pair,
            triangle_cuts=summary.cuts.triangle,
            star_cuts=summary.cuts.star,
            clique_cuts=summary.cuts.clique,
            branch_i=i,
            branch_j=j,
            seconds=finished.seconds,
            worker=finished.worker,
        )

    def _lose(self, lost: Lost) -> None:
        running = self._running.pop(lost.task)
        key = running.search, running.search.key(lost.task)
        self._losses[key] += 1
        again = self._losses[key] < MAX_LOSSES
        running.search.drop(lost.task, again)
        fate = "it is queued again" if again else f"after {MAX_LOSSES} losses it keeps its bound"
        self.session.on_notice(f"{running.task.name} was lost ({lost.reason}); {fate}")

    def _report(self, is_last: bool = False) -> None:
        state, busy = self.state, len(self._running)
        progress = Progress(
            seconds=self.session.seconds,
            upper_bound=state.objective,
            lower_bound=state.lower_bound,
            nodes=state.nodes,
            open_nodes=busy + (0 if state.is_proved else self._waiting()),
            busy_workers=busy,
            k=state.reduction.problem.k,
            is_last=is_last,
        )
        state.note(progress._replace(seconds=progress.seconds + self._earlier_seconds))
        self.engine.show(progress)
        self.session.on_progress(progress)
