"""Turn the state in which a solve ended into its result and its certificate."""

import math
from typing import Any

import numpy as np

from sossdp_ray.bounds.medoids.search import MedoidSearch
from sossdp_ray.bounds.searches import GENERAL
from sossdp_ray.certificate.writing import ROOT_ONLY, write_certificate
from sossdp_ray.problem.errors import check_bound
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.problem.problem import Problem
from sossdp_ray.problem.reduction import Answer
from sossdp_ray.problem.settings import Settings
from sossdp_ray.result import Result
from sossdp_ray.search.checkpointer import Checkpointer
from sossdp_ray.search.records import Ending, Status, relative_gap
from sossdp_ray.search.session import Session
from sossdp_ray.search.state import State


def result_of(state: State, settings: Settings, ending: Ending, session: Session) -> Result:
    """Return the result on the user's rows, whose cost is measured afresh."""
    status = ending.status
    reduction = state.reduction
    problem = state.reduction.problem
    answer = Answer(None, math.inf) if state.labels is None else reduction.answer(state.labels)
    labels = answer.labels
    objective = answer.objective
    bound = state.lower_bound
    check_bound(bound, objective, "the solve")
    bound = min(bound, objective)
    gap = relative_gap(objective, bound)
    if gap <= state.gap:
        status = Status.INFEASIBLE if labels is None else Status.OPTIMAL
    elif status is Status.OPTIMAL:  # rounding alone can cause this, and nothing stronger is left
        status = Status.MEMORY_LIMIT
    n, d = problem.points.shape
    return Result(
        status=status,
        labels=labels,
        centers=answer.centres,
        medoids=answer.medoids,
        objective=objective,
        lower_bound=bound,
        gap=gap,
        nodes=state.nodes,
        seconds=session.seconds,
        n=n,
        d=d,
        k=problem.k,
        method=state.strongest.method if state.strongest else _method(problem, settings),
        initial_objective=state.initial_objective,
        node_log=tuple(state.node_log),
        history=tuple(state.history),
        cause=ending.cause if status is Status.MEMORY_LIMIT else "",
        constrained=problem.is_constrained,
        criterion=problem.criterion,
    )


def _method(problem: Problem, settings: Settings) -> str:
    """Return the one that a result names while no search has a bound."""
    complete = MedoidSearch if problem.medoids else GENERAL
    return complete.method if settings.method == "auto" else settings.method


def unstarted(problem: Problem, settings: Settings, session: Session) -> Result:
    """Return the result of a solve that was stopped while it worked out its constraints."""
    if settings.certificate is not None:
        session.warn("no certificate was written, as the solve stopped before its search began")
    costs = problem.pair_costs
    may_be_negative = costs is not None and costs.geometry is Geometry.INDEFINITE
    return Result(
        status=session.stop_reason() or Status.INTERRUPTED,
        labels=None,
        centers=None,
        objective=math.inf,
        lower_bound=-math.inf if may_be_negative else 0.0,
        gap=math.inf,
        nodes=0,
        seconds=session.seconds,
        n=problem.points.shape[0],
        d=problem.points.shape[1],
        k=problem.k,
        method=_method(problem, settings),
        constrained=problem.is_constrained,
        criterion=problem.criterion,
    )


def certify(
    place: str,
    state: State,
    checkpointer: Checkpointer,
    result: Result,
    reading: dict[str, Any] | None,
    session: Session,
) -> None:
    search = state.strongest
    method, cover = (search.method, search.proof()) if search else (GENERAL.method, ROOT_ONLY)
    leaves = checkpointer.leaves(search.leaves() if search else np.empty(0, np.int64))
    try:
        write_certificate(place, result, state.reduction, method, cover, leaves, reading)
    except OSError as error:  # the result is worth more than the error
        session.fail(f"the certificate could not be written to {place}: {error}")
