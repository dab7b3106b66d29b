"""The one driver loop. It owns the queue and the upper bound, and runs on any engine."""

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from sossdp_ray.driver import forecast
from sossdp_ray.driver.engine import Broken, Engine, Lost, Message, Notice
from sossdp_ray.driver.keeping import Keeper
from sossdp_ray.driver.scheduler import Scheduler
from sossdp_ray.driver.searches import SEARCHES
from sossdp_ray.driver.state import State
from sossdp_ray.model.contract import Candidate, Finished, Proved, Search, Standing, Summary, Task
from sossdp_ray.model.records import NodeRecord, Progress, Status, add_to_history
from sossdp_ray.model.session import Session
from sossdp_ray.model.settings import Settings
from sossdp_ray.system.stopping import StoppedError

POLL_SECONDS = 0.05
GRACE_SECONDS = 0.5  # for running tasks to hand in their bounds after a stop
MAX_LOSSES = 5  # of one task, before its part is left with the bound it has
MOST_OF_THE_WORK = 0.7  # the share from which a search's only task may use all the cores
PIECE_SHARE = 0.1  # of the work so far, after which a task should pause,
PIECES = 0.03, 0.5  # but within these limits


@dataclass(frozen=True)
class _Running:
    task: Task
    search: Search


class Driver:
    def __init__(
        self, state: State, settings: Settings, session: Session, engine: Engine, keeper: Keeper
    ) -> None:
        self.state, self.settings, self.session = state, settings, session
        self.engine, self.keeper = engine, keeper
        self.scheduler = Scheduler(self._enter_searches())
        self.abandoned: Lost | None = None  # the last task that was lost too often
        self.failure: str | None = None  # of the engine, if that ended the solve
        self._running: dict[int, _Running] = {}
        self._busy: Counter[Search] = Counter()  # running tasks
        self._losses: Counter[tuple[Search, object]] = Counter()
        self._earlier_seconds = state.history[-1].seconds if state.history else 0.0
        self._forecast_due, self._until = forecast.FIRST_SECONDS, math.inf
        limit = settings.node_limit
        self._last_node = math.inf if limit is None else state.nodes + limit

    def run(self, seconds: float = math.inf) -> Status:
        """Work until the gap is proved or a limit is met; return the limit, or else `OPTIMAL`.

        After `seconds` on the session's clock it returns too, and another driver may go on.
        """
        self._until = seconds
        self._review()
        if (racers := len(self.scheduler.racers)) > 1:
            self.engine.prepare(racers)
        while not (status := self._ending()):
            self._dispatch()
            self._listen()
        self.engine.halt()
        deadline = time.monotonic() + GRACE_SECONDS
        while self._running and not self.state.is_proved and time.monotonic() < deadline:
            self._listen()
        for task in list(self._running):
            self._end(task).search.drop(task, again=True)
        self._report(is_last=self.session.seconds < seconds or status is not Status.TIME_LIMIT)
        return status

    def _enter_searches(self) -> list[Search]:
        """Each kind of search that is wanted: the state's own, or else a new one."""
        state, entered = self.state, []
        for kind in SEARCHES:
            if new := kind.begun(state.reduction.instance, self.settings):
                entered.append(next((old for old in state.searches if type(old) is kind), new))
        state.searches = entered + [old for old in state.searches if old not in entered]
        return entered

    def _review(self) -> Standing:
        state, done, capacity = self.state, self.scheduler.done, self.engine.capacity()
        standing = Standing(
            labels=state.labels,
            centres=state.centres,
            cost=state.cost,
            target=state.target,
            bound=state.strongest.bound if state.strongest else 0.0,
            work=done,
            piece=self._piece,
            largest=capacity.largest,
            workers=capacity.workers,
        )
        self.scheduler.review(standing)
        return standing

    @property
    def _piece(self) -> float:
        return min(max(PIECE_SHARE * self.scheduler.done, PIECES[0]), PIECES[1])

    def _ending(self) -> Status | None:
        """The status to end on, or None while there is work to do."""
        state = self.state
        self._report()
        if state.is_proved:
            return Status.OPTIMAL
        self.keeper.save_if_due()
        if reason := self.session.stop_reason():
            return reason
        if self.session.seconds >= self._until:
            return Status.TIME_LIMIT
        if self.failure:
            return Status.MEMORY_LIMIT
        if self._running:
            return None
        if state.nodes >= self._last_node:
            return Status.NODE_LIMIT
        self._review()
        return None if self.scheduler.racers else Status.MEMORY_LIMIT

    def _dispatch(self) -> None:
        state, scheduler, engine = self.state, self.scheduler, self.engine
        while state.nodes + len(self._running) < self._last_node:
            standing = self._review()
            account = scheduler.choose(standing, bool(self._running), engine.has_idle_worker())
            if account is None or account.outlook is None:
                engine.has_room(0, 0)  # so that it may let workers go
                return
            if not engine.has_room(account.outlook.waiting, account.outlook.size):
                return
            if task := account.search.next_task(state.tasks, standing):
                state.tasks += 1
                is_first = not self._busy[account.search]
                is_alone = is_first and account.waiting == 1 and account.share >= MOST_OF_THE_WORK
                engine.submit(task, state.target, is_alone)
                scheduler.charge(account.search, task.work, standing.piece)
                self._running[task.id] = _Running(task, account.search)
                self._busy[account.search] += 1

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
            case Broken():
                self._recover(message)

    def _offer(self, candidate: Candidate) -> None:
        is_first = self.state.labels is None
        try:
            is_taken = self.state.offer(candidate)
        except StoppedError:  # there was no time left to check its constraints
            return
        if is_taken:
            self.engine.announce(self.state.target)
            if is_first:  # the running tasks were looking for any clustering at all
                self._running.clear()
                self._busy.clear()
                self.scheduler = Scheduler(self._enter_searches())

    def _improve(self, proved: Proved) -> None:
        self._running[proved.task].search.improve(proved, self.keeper.put(proved.evidence))

    def _finish(self, finished: Finished[Any]) -> None:
        self._improve(finished.proved)
        running = self._end(finished.proved.task)
        self._losses.pop((running.search, running.search.key(finished.proved.task)), None)
        summary = running.search.finish(finished, self.state.target)
        self.scheduler.charge(running.search, finished.work - running.task.work, self._piece)
        self.scheduler.note(running.search, finished.work)
        if finished.candidate:
            self._offer(finished.candidate)
        if summary:
            self.state.nodes += 1
            self.state.node_log.append(self._record(summary, finished))
            if summary.hint:
                self.engine.refine(summary.hint)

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
            seconds=summary.earlier_seconds + finished.seconds,
            worker=finished.worker,
        )

    def _end(self, task: int) -> _Running:
        running = self._running.pop(task)
        self._busy[running.search] -= 1
        return running

    def _recover(self, broken: Broken) -> None:
        for task in list(self._running):
            self._end(task).search.drop(task, again=True)
        if broken.is_final:
            self.failure = broken.reason
        else:
            self.session.warn(f"the solve goes on in process. {broken.reason}")

    def _lose(self, lost: Lost) -> None:
        running = self._end(lost.task)
        key = running.search, running.search.key(lost.task)
        self._losses[key] += 1
        again = self._losses[key] < MAX_LOSSES
        running.search.drop(lost.task, again)
        self.abandoned = self.abandoned if again else lost
        fate = "it is queued again" if again else f"after {MAX_LOSSES} losses it keeps its bound"
        self.session.on_notice(f"{running.task.name} was lost ({lost.reason}); {fate}")

    def _report(self, is_last: bool = False) -> None:
        state, busy = self.state, len(self._running)
        progress = Progress(
            seconds=self.session.seconds,
            upper_bound=state.objective,
            lower_bound=state.lower_bound,
            nodes=state.nodes,
            open_nodes=busy + (0 if state.is_proved else self.scheduler.waiting),
            busy_workers=min(busy, self.engine.capacity().workers),
            k=state.reduction.problem.k,
            is_last=is_last,
        )
        in_all = progress._replace(seconds=progress.seconds + self._earlier_seconds)
        add_to_history(state.history, in_all)
        self.engine.show(progress)
        self.session.on_progress(progress)
        seconds = self.session.working_seconds
        if seconds >= self._forecast_due and not (is_last or state.is_proved):
            self._forecast_due = forecast.GROWTH * seconds
            self._forecast(progress)

    def _forecast(self, progress: Progress) -> None:
        work = self.scheduler.work_left(self._review())
        seconds = work * self.session.working_seconds / max(self.scheduler.done, self._piece)
        is_constrained = self.state.reduction.problem.is_constrained
        text = forecast.forecast(progress.gap, self.state.gap, seconds, is_constrained)
        self.session.on_notice(f"{text} Ctrl-C ends the solve and keeps its result.")
        self.session.on_long_run(text)
