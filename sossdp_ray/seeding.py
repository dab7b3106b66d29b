"""Get the first incumbent. No search can begin without it, so the driver waits for that task."""

import time
from contextlib import suppress

import numpy as np

from sossdp_ray.driver.engine import Broken, Engine, Lost, Notice
from sossdp_ray.driver.state import State
from sossdp_ray.heuristic.opening import Opening, OpeningTask
from sossdp_ray.line.search import LineSearch
from sossdp_ray.model.contract import Candidate, Finished
from sossdp_ray.model.instance import Instance, spread
from sossdp_ray.model.session import Session
from sossdp_ray.model.settings import Settings
from sossdp_ray.system import machine, stopping

ENTRY_WORK, LIMITED_FACTOR = 1e-8, 20  # for each point and cluster or column; and under limits
LONG_WORK = 0.5  # with less, the driver is done before an actor has started
WAIT_SECONDS = 20  # for a worker, before the driver does without
POLL_SECONDS = 0.05


def is_worth_a_task(instance: Instance) -> bool:
    return _work(instance) >= LONG_WORK


def seed(state: State, settings: Settings, session: Session, engine: Engine | None = None) -> None:
    """On a worker of the `engine`; here if there is none, or it fails."""
    reduction, instance = state.reduction, state.reduction.instance
    if not reduction.has_enough_chains:
        return
    if len(instance) <= instance.k:
        state.offer(Candidate.of(instance, np.arange(len(instance))))
        return
    opening = _opening(state, settings, session)
    if opening.labels is None and not opening.is_fresh:
        return
    finished = engine and _run(opening, state, session, engine)
    with suppress(stopping.StoppedError):  # no clustering could be checked against a diameter
        if best := finished.candidate if finished else opening.best(instance, settings.seed):
            state.offer(best)


def _work(instance: Instance) -> float:
    n, d = instance.points.shape
    return ENTRY_WORK * n * (d + instance.k) * (LIMITED_FACTOR if instance.sizes else 1)


def _opening(state: State, settings: Settings, session: Session) -> Opening:
    reduction, instance = state.reduction, state.reduction.instance
    is_line = LineSearch.begun(instance, settings)  # which finds the best clustering sooner
    is_fresh = state.labels is None and not is_line
    if (given := reduction.problem.initial_labels) is None:
        return Opening(is_fresh=is_fresh, starts=settings.starts)
    if state.initial_objective is None:
        session.on_notice("the initial labels break a constraint, so they are only a start")
    means = spread(reduction.rows.points, reduction.rows.weights, given).means
    return Opening(
        labels=reduction.project(given),
        centres=np.resize(means, (instance.k, means.shape[1])),
        is_fresh=is_fresh,
        starts=settings.starts,
    )


def _run(opening: Opening, state: State, session: Session, engine: Engine) -> Finished[None] | None:
    instance, deadline = state.reduction.instance, time.monotonic() + WAIT_SECONDS
    size = machine.equal_node(4 * instance.points.nbytes)
    task = OpeningTask(id=state.tasks, size=size, work=_work(instance), opening=opening)
    state.tasks += 1
    is_sent = False
    while not stopping.is_requested() and (is_sent or time.monotonic() < deadline):
        if not is_sent and engine.has_room(1, size):
            engine.submit(task, state.target, is_alone=True)
            is_sent = True
        match message := engine.poll(POLL_SECONDS):
            case Finished():
                return message
            case Notice(text):
                session.on_notice(text)
            case Lost() | Broken():
                break
    return None
