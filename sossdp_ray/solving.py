"""One solve from end to end: reduce, find a first clustering, drive, and build the result."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from sossdp_ray import precompiling
from sossdp_ray.driver.keeping import Keeper
from sossdp_ray.driver.loop import Driver
from sossdp_ray.driver.state import State
from sossdp_ray.engine.choice import open_engine, wants_ray
from sossdp_ray.line.search import LineSearch
from sossdp_ray.model.contract import Common
from sossdp_ray.model.errors import check_bound
from sossdp_ray.model.instance import Instance, spread
from sossdp_ray.model.problem import Problem
from sossdp_ray.model.records import Status, relative_gap
from sossdp_ray.model.reduction import reduce
from sossdp_ray.model.session import Session
from sossdp_ray.model.settings import CLARABEL_POINTS, Settings
from sossdp_ray.prices.frame import MAX_COLUMNS
from sossdp_ray.proof.writing import ROOT_ONLY, write_certificate
from sossdp_ray.result import TOO_FINE, Result
from sossdp_ray.seeding import is_worth_a_task, seed
from sossdp_ray.spectral.search import MOST_COLUMNS
from sossdp_ray.system import compiling, stopping
from sossdp_ray.system.jit import interpreted
from sossdp_ray.system.machine import check_addresses, node_bytes
from sossdp_ray.system.publishing import check_writable

COLUMN_LIMITS = {"prices": MAX_COLUMNS, "spectral": MOST_COLUMNS}
INTERPRETED_POINTS, INTERPRETED_CELLS, INTERPRETED_SECONDS = 400, 20_000, 9.0
BACKGROUND = "first run: this solve is slower, while the kernels are compiled in the background"
COMPILING = (
    "compiling kernels for this machine. It is done once, can take a minute, and does not count "
    "against the time limit; `sossdp compile` does it ahead"
)


def run(
    problem: Problem, settings: Settings, session: Session, reading: dict[str, Any] | None = None
) -> Result:
    """`reading` says how the points came from a file, for the certificate."""
    check_addresses()
    if settings.certificate is not None:
        check_writable("certificate", os.fspath(settings.certificate))
    with stopping.when(session.stopped):
        try:
            return _run(problem, settings, session, reading)
        except stopping.StoppedError:  # only the steps before the first clustering let it out
            return _unstarted(problem, settings, session)


def _run(
    problem: Problem, settings: Settings, session: Session, reading: dict[str, Any] | None
) -> Result:
    state = State(reduce(problem), settings.gap_for(len(problem.points)))
    state.initial_objective = state.reduction.initial_objective()
    instance = state.reduction.instance
    _check_methods(instance, settings)
    with ExitStack() as stack:
        keeper = stack.enter_context(closing(Keeper(state, session)))
        keeper.open(settings)
        common = Common(
            instance=instance,
            gap=state.gap,
            backend=settings.backend,
            cuts=settings.cuts,
            seed=int(settings.seed),
            certify=keeper.store is not None,
        )
        stack.enter_context(_telling_of_compiling(session))
        ending, nodes = None, state.nodes
        if _is_worth_interpreting(instance, settings):
            ending, cause = _interpret(common, state, settings, session, keeper)
            if settings.node_limit is not None:
                left = max(settings.node_limit - (state.nodes - nodes), 0)
                settings = replace(settings, node_limit=left)
        if ending is None or (ending is Status.TIME_LIMIT and not session.stopped()):
            ending, cause = _drive(common, state, settings, session, keeper)
        result = _result(state, settings, ending, cause, session)
        if settings.certificate is not None:
            _certify(os.fspath(settings.certificate), state, keeper, result, reading, session)
    return result


def _drive(
    common: Common,
    state: State,
    settings: Settings,
    session: Session,
    keeper: Keeper,
    seconds: float = math.inf,
) -> tuple[Status, str]:
    """How the search ended, and the cause if it ran out."""
    instance = common.instance
    is_seeded_by_task = wants_ray(settings) and is_worth_a_task(instance)
    if not is_seeded_by_task:
        seed(state, settings, session)
    with closing(open_engine(common, settings, session, state)) as engine:
        largest = engine.capacity().largest
        if settings.method == "tree" and len(instance) > largest > 0:
            raise ValueError(
                f"method 'tree' needs {node_bytes(len(instance)) / 1e9:,.1f} GB of memory for "
                f"{len(instance):,} points, and at most {largest:,} fit: use method 'auto'"
            )
        if is_seeded_by_task:
            seed(state, settings, session, engine)
        driver = Driver(state, settings, session, engine, keeper)
        ending = driver.run(seconds)
        if driver.failure and ending is Status.MEMORY_LIMIT:
            session.fail(driver.failure)
        elif driver.failure and ending is not Status.OPTIMAL:
            session.warn(driver.failure)
        if state.labels is None and not instance.is_constrained:  # the line's task was cut off
            seed(state, replace(settings, method="tree"), session)
        keeper.save()
        return ending, _cause(driver, engine.capacity().largest)


def _is_worth_interpreting(instance: Instance, settings: Settings) -> bool:
    n, d = instance.points.shape
    is_small = n <= INTERPRETED_POINTS and n * d <= INTERPRETED_CELLS
    is_plain = settings.method in ("auto", "tree") and not wants_ray(settings)
    return is_small and is_plain and not instance.sizes and not precompiling.is_compiled()


def _interpret(
    common: Common, state: State, settings: Settings, session: Session, keeper: Keeper
) -> tuple[Status, str]:
    """Begin a small solve with no compiled kernel, since it may end before they would be ready."""
    if precompiling.compile_in_background():
        session.on_notice(BACKGROUND)
    is_line = LineSearch.begun(common.instance, settings)
    settings = replace(settings, method="line" if is_line else "tree", engine="local")
    with interpreted():
        return _drive(common, state, settings, session, keeper, INTERPRETED_SECONDS)


@contextmanager
def _telling_of_compiling(session: Session) -> Iterator[None]:
    def tell() -> None:
        compiling.listeners.discard(tell)
        session.on_wait(COMPILING)

    compiling.listeners.add(tell)
    try:
        yield
    finally:
        compiling.listeners.discard(tell)


def _check_methods(instance: Instance, settings: Settings) -> None:
    n, columns = instance.points.shape
    if settings.backend == "clarabel" and n > CLARABEL_POINTS:
        raise ValueError(
            f"backend 'clarabel' handles at most {CLARABEL_POINTS} distinct points, and there are "
            f"{n:,}: use backend 'admm'"
        )
    if columns > (most := COLUMN_LIMITS.get(settings.method, columns)):
        raise ValueError(
            f"method '{settings.method}' handles at most {most} columns, and there are "
            f"{columns:,}: use method 'auto'"
        )
    if settings.method == "line" and columns > 1:
        raise ValueError(
            f"method 'line' handles one column, and there are {columns:,}: use method 'auto'"
        )
    if settings.method == "line" and instance.is_constrained:
        raise ValueError("method 'line' cannot keep cannot-links or limits: use method 'auto'")


def _cause(driver: Driver, largest: int) -> str:
    """Why no search can go on, if that is how the solve ended."""
    n, method = len(driver.state.reduction.instance), driver.settings.method
    if driver.failure:
        return driver.failure
    if lost := driver.abandoned:
        return f"A part of the proof was given up, as its task kept being lost ({lost.reason})."
    if method not in ("auto", "tree"):
        return f"Method '{method}' can prove no more here; method 'auto' may."
    if n > largest:
        return f"A stronger bound needs {node_bytes(n) / 1e9:,.1f} GB of memory in one worker."
    return TOO_FINE


def _result(
    state: State, settings: Settings, ending: Status, cause: str, session: Session
) -> Result:
    reduction, problem = state.reduction, state.reduction.problem
    labels = centers = None
    objective, bound = math.inf, state.lower_bound
    if state.labels is not None:
        labels = reduction.expand(state.labels)
        clusters = spread(problem.points, problem.weights, labels)
        objective = float(problem.weights @ clusters.errors)
        centers = clusters.means
    check_bound(bound, objective, "the solve")
    bound = min(bound, objective)
    gap = relative_gap(objective, bound)
    if gap <= state.gap:
        ending = Status.INFEASIBLE if labels is None else Status.OPTIMAL
    elif ending is Status.OPTIMAL:  # rounding alone can cause this, and nothing stronger is left
        ending = Status.MEMORY_LIMIT
    n, d = problem.points.shape
    method = "tree" if settings.method == "auto" else settings.method
    return Result(
        status=ending,
        labels=labels,
        centers=centers,
        objective=objective,
        lower_bound=bound,
        gap=gap,
        nodes=state.nodes,
        seconds=session.seconds,
        n=n,
        d=d,
        k=problem.k,
        method=state.strongest.method if state.strongest else method,
        initial_objective=state.initial_objective,
        node_log=tuple(state.node_log),
        history=tuple(state.history),
        cause=cause if ending is Status.MEMORY_LIMIT else "",
        constrained=problem.is_constrained,
    )


def _unstarted(problem: Problem, settings: Settings, session: Session) -> Result:
    """The result of a solve that was stopped while it was still working out its constraints."""
    if settings.certificate is not None:
        session.warn("no certificate was written, as the solve stopped before its search began")
    return Result(
        status=session.stop_reason() or Status.INTERRUPTED,
        labels=None,
        centers=None,
        objective=math.inf,
        lower_bound=0.0,
        gap=math.inf,
        nodes=0,
        seconds=session.seconds,
        n=problem.points.shape[0],
        d=problem.points.shape[1],
        k=problem.k,
        method="tree" if settings.method == "auto" else settings.method,
        constrained=problem.is_constrained,
    )


def _certify(
    place: str,
    state: State,
    keeper: Keeper,
    result: Result,
    reading: dict[str, Any] | None,
    session: Session,
) -> None:
    search = state.strongest
    method, cover = (search.method, search.proof()) if search else ("tree", ROOT_ONLY)
    leaves = keeper.leaves(search.leaves() if search else np.empty(0, np.int64))
    try:
        write_certificate(place, result, state.reduction, method, cover, leaves, reading)
    except OSError as error:  # the result is worth more than the error
        session.fail(f"the certificate could not be written to {place}: {error}")
