"""The one driver loop. It owns the queue and the upper bound, and runs on any engine."""

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from sossdp_ray.problem.settings import Settings
from sossdp_ray.search import forecast
from sossdp_ray.search.admission import Admission
from sossdp_ray.search.checkpointer import Checkpointer
from sossdp_ray.search.contract import (
    Candidate,
    Finished,
    Proved,
    Search,
    SolveState,
    Summary,
    Task,
    begin_searches,
)
from sossdp_ray.search.engine import Broken, Engine, Lost, Message, Notice
from sossdp_ray.search.parameters import params
from sossdp_ray.search.records import TOO_FINE, NodeRecord, Progress, Status, add_to_history
from sossdp_ray.search.scheduler import Scheduler
from sossdp_ray.search.session import Session
from sossdp_ray.search.state import State
from sossdp_ray.system.machine import node_bytes
from sossdp_ray.system.stopping import StoppedError

NO_STRONGER_BOUND = "Under these constraints, no method can prove more on this many points."
TOO_LARGE = "The SDP of so many points would take very long; method 'tree' solves it anyway."
POLL_SECONDS = 0.05
GRACE_SECONDS = 0.5  # for running tasks to hand in their bounds after a stop


@dataclass(frozen=True)
class _Running:
    task: Task
    search: Search


class Driver:
    def __init__(
        self,
        state: State,
        settings: Settings,
        session: Session,
        engine: Engine,
        checkpointer: Checkpointer,
        admission: Admission,
        opening: Search | None = None,
    ) -> None:
        """The `opening` runs alone, to its end, before the other searches begin."""
        self._opening = opening
        self.state = state
        self.settings = settings
        self.session = session
        self.engine = engine
        self.checkpointer = checkpointer
        self.admission = admission
        self.scheduler = Scheduler([])
        self.abandoned: Lost | None = None  # the last task that was lost too often
        self.failure: str | None = None  # of the engine, if that ended the solve
        self._running: dict[int, _Running] = {}
        self._busy: Counter[Search] = Counter()  # running tasks
        self._losses: Counter[tuple[Search, object]] = Counter()
        self._earlier_seconds = state.history[-1].seconds if state.history else 0.0
        self._forecast_due = forecast.FIRST_SECONDS
        limit = settings.node_limit
        self._last_node = math.inf if limit is None else state.nodes + limit

    def run(self) -> Status:
        """Work until the gap is proved or a limit is met; return the limit, or else `OPTIMAL`."""
        self._restart_race()
        self._prepare_workers()
        while not (status := self._ending()):
            self.scheduler.add(self.admission.admit())
            self._dispatch()
            self._listen()
        self.engine.halt()
        self.admission.close()
        deadline = time.monotonic() + GRACE_SECONDS
        while self._running and not self.state.is_proved and time.monotonic() < deadline:
            self._listen()
        for task in list(self._running):
            self._end(task).search.drop(task, again=True)
        self._report(is_last=True)
        return status

    def why_stuck(self) -> str:
        """Say why no search can go on, if that is how the solve ended."""
        n = len(self.state.reduction.instance)
        if self.failure:
            return self.failure
        if lost := self.abandoned:
            return f"A part of the proof was given up, as its task kept being lost ({lost.reason})."
        complete = [kind.method for kind in self.state.kinds if kind.is_complete]
        if self.settings.method not in ("auto", *complete):
            return f"Method '{self.settings.method}' can prove no more here; method 'auto' may."
        if self.state.reduction.instance.is_general:
            return NO_STRONGER_BOUND
        if n > self.engine.capacity().largest:
            return f"A stronger bound needs {node_bytes(n) / 1e9:,.1f} GB of memory in one worker."
        if self.state.reduction.instance.pair_costs and all(
            record.size < n for record in self.state.node_log
        ):
            return TOO_LARGE
        return TOO_FINE

    def _enter_searches(self) -> list[Search]:
        """Return each kind of search that is wanted: the state's own, or else a new one."""
        if self._opening:
            return [self._opening]
        state = self.state
        entered = [
            next((old for old in state.searches if type(old) is type(new)), new)
            for new in begin_searches(state.kinds, state.reduction.instance, self.settings)
        ]
        state.searches = entered + [old for old in state.searches if old not in entered]
        return entered

    def _restart_race(self) -> None:
        self._running.clear()
        self._busy.clear()
        self.scheduler = Scheduler([])
        searches = self._enter_searches()
        if not self.state.is_proved:
            self.admission.queue(searches, self._review())
            self.scheduler.add(self.admission.admit())

    def _prepare_workers(self) -> None:
        self._review()
        if (racers := len(self.scheduler.racers)) > 1:
            self.engine.prepare(racers)

    @property
    def _may_add_node(self) -> bool:
        return bool(self._opening) or self.state.nodes + len(self._running) < self._last_node

    def _review(self) -> SolveState:
        state = self.state
        done = self.scheduler.done
        capacity = self.engine.capacity()
        solve_state = SolveState(
            labels=state.labels,
            centres=state.centres,
            cost=state.cost,
            target=state.target,
            bound=state.strongest.bound if state.strongest else 0.0,
            work=done,
            task_work=self._task_work,
            largest=capacity.largest,
            workers=capacity.workers,
            is_compiling=bool(self.admission.waiting),
        )
        self.scheduler.review(solve_state)
        return solve_state

    @property
    def _task_work(self) -> float:
        return min(
            max(params.pause_share * self.scheduler.done, params.pause_range[0]),
            params.pause_range[1],
        )

    def _ending(self) -> Status | None:
        """The status to end on, or None while there is work to do."""
        state = self.state
        self._report()
        if state.is_proved:
            return Status.OPTIMAL
        self.checkpointer.save_if_due()
        if reason := self.session.stop_reason():
            return reason
        if self.failure:
            return Status.MEMORY_LIMIT
        if self._running:
            return None
        if not self._may_add_node:
            return Status.NODE_LIMIT
        self._review()
        return None if self.scheduler.alive or self.admission.waiting else Status.MEMORY_LIMIT

    def _dispatch(self) -> None:
        state = self.state
        scheduler = self.scheduler
        engine = self.engine
        while self._may_add_node:
            solve_state = self._review()
            account = scheduler.choose(solve_state, bool(self._running), engine.has_idle_worker())
            if account is None or account.estimate is None:
                engine.has_room(0, 0)  # so that it may let workers go
                return
            if not engine.has_room(account.estimate.waiting, account.estimate.size):
                return
            if task := account.search.next_task(state.tasks, solve_state):
                state.tasks += 1
                is_first = not self._busy[account.search]
                is_alone = (
                    is_first and account.waiting == 1 and account.share >= params.all_cores_share
                )
                engine.submit(task, state.target, is_alone)
                scheduler.charge(account.search, task.work, solve_state.task_work)
                self._running[task.id] = _Running(task, account.search)
                self._busy[account.search] += 1

    def _listen(self) -> None:
        if message := self.engine.poll(POLL_SECONDS):
            self._absorb(message)
        elif not self._running and self.admission.waiting:
            time.sleep(POLL_SECONDS)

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
                self._restart_race()

    def _improve(self, proved: Proved) -> None:
        self._running[proved.task].search.improve(proved, self.checkpointer.put(proved.evidence))

    def _finish(self, finished: Finished[Any]) -> None:
        self._improve(finished.proved)
        running = self._end(finished.proved.task)
        self._losses.pop((running.search, running.search.key(finished.proved.task)), None)
        summary = running.search.finish(finished, self.state.target)
        self.scheduler.charge(running.search, finished.work - running.task.work, self._task_work)
        self.scheduler.note(running.search, finished.work)
        if finished.candidate:
            self._offer(finished.candidate)
        if running.search is self._opening:
            self._opening = None
            self._restart_race()
            self._prepare_workers()
        if summary:
            self.state.nodes += 1
            self.state.node_log.append(self._record(summary, finished))
            if summary.hint:
                self.engine.refine(summary.hint)

    def _record(self, summary: Summary, finished: Finished[Any]) -> NodeRecord:
        state = self.state
        shrunk = self.state.reduction.shrunk
        if summary.bound is None:
            lower = state.lower_bound
            upper = state.objective
        elif summary.own_cost is None:
            lower = state.reduction.bounds.lift(summary.bound)
            upper = state.objective
        else:
            lower = summary.bound
            upper = summary.own_cost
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
        again = self._losses[key] < params.most_losses
        running.search.drop(lost.task, again)
        self.abandoned = self.abandoned if again else lost
        fate = (
            "it is queued again"
            if again
            else f"after {params.most_losses} losses it keeps its bound"
        )
        self.session.on_notice(f"{running.task.name} was lost ({lost.reason}); {fate}")

    def _report(self, is_last: bool = False) -> None:
        state = self.state
        busy = len(self._running)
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
        seconds = self.session.seconds - self.admission.waited
        is_racing = not (is_last or state.is_proved or self.admission.waiting)
        if seconds >= self._forecast_due and is_racing:
            self._forecast_due = forecast.GROWTH * seconds
            self._forecast(progress, seconds)

    def _forecast(self, progress: Progress, racing_seconds: float) -> None:
        work = self.scheduler.work_left(self._review())
        if not self.scheduler.racers:
            return
        seconds = work * racing_seconds / max(self.scheduler.done, self._task_work)
        is_constrained = self.state.reduction.problem.is_constrained
        text = forecast.forecast(progress.gap, self.state.gap, seconds, is_constrained)
        self.session.on_notice(f"{text} Ctrl-C ends the solve and keeps its result.")
        self.session.on_long_run(text)
