"""Solve for a range of k, side by side."""

import contextlib
import os
from collections.abc import Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from sossdp_ray.engine.choice import Cluster, reach_ray, wants_ray
from sossdp_ray.engine.local import MAX_THREADS
from sossdp_ray.problem.arrays import by_first_appearance
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.problem.problem import Problem, check_k, make_problem
from sossdp_ray.problem.reducing import reduce
from sossdp_ray.problem.settings import Settings, refusal
from sossdp_ray.problem.tables import as_points
from sossdp_ray.report.indices import cluster_indices
from sossdp_ray.result import Result
from sossdp_ray.search.session import Session
from sossdp_ray.solving import run
from sossdp_ray.sparse.solving import SparsePoints
from sossdp_ray.system import machine, places, stopping

MAX_SOLVES_ON_RAY = 16  # at once; each has a driver thread and a heuristic actor


class Sweep(list[Result]):
    """A list of results, which a notebook shows as a table and an elbow plot."""

    def _repr_html_(self) -> str:
        from sossdp_ray.report.page import sweep_fragment  # Matplotlib is slow to import

        return sweep_fragment(self)


def problems_for(ks: Iterable[int], points: Any, **given: Any) -> list[Problem]:
    """One problem for each k, sharing their data. `given` is for `make_problem`."""
    if not isinstance(ks, Iterable) or isinstance(ks, str):
        raise refusal("ks", ks, "several numbers of clusters, such as range(2, 11)")
    rows = len(as_points(points))
    values = [check_k(k, rows) for k in ks]
    if not values:
        raise refusal("ks", ks, "at least one number of clusters")
    largest = make_problem(points, max(values), **given)
    if largest.medoids and min(values) < len(fixed := largest.medoids.fixed):
        raise ValueError(f"fixed_medoids names {len(fixed)} rows, but k is {min(values)}")
    labels = largest.initial_labels
    needed = 0 if labels is None else labels.max() + 1  # clusters, for those to be a start
    return [replace(largest, k=k, initial_labels=labels if k >= needed else None) for k in values]


def run_sweep(
    problems: list[Problem],
    settings: Settings,
    session: Session,
    reading: dict[str, Any] | None = None,
    sparse: SparsePoints | None = None,
) -> list[Result]:
    """The results, in the order of the problems. With `sparse`, those are of its stand-in."""
    distinct = {problem.k: problem for problem in problems}
    _check_before_solving(distinct, session)
    workers = settings.workers or machine.cores()
    with contextlib.ExitStack() as stack:
        if wants_ray(settings) and (connection := _connect(stack, settings, session)):
            at_once = min(len(distinct), MAX_SOLVES_ON_RAY, settings.workers or connection.cores())
            share = settings.workers and settings.workers // at_once
            settings = replace(settings, engine="ray", dashboard=False, workers=share)
        else:
            node_bytes = machine.node_bytes(len(problems[0].points))
            fitting = max(1, int(machine.free_memory() / node_bytes))
            at_once = min(len(distinct), workers, machine.cores(), MAX_THREADS, fitting)
            settings = replace(settings, engine="local", address=None, dashboard=False)
            if at_once > 1:
                settings = replace(settings, workers=1)
        pool = stack.enter_context(ThreadPoolExecutor(at_once, "sossdp-sweep"))
        largest_first = sorted(distinct, reverse=True)  # they take longest
        futures = {
            k: pool.submit(_solve, distinct[k], settings, session, reading, sparse)
            for k in largest_first
        }
        while True:
            done, running = wait(futures.values(), 0.1, FIRST_EXCEPTION)
            if errors := list(filter(None, (future.exception() for future in done))):
                session.interrupt.set()
                raise errors[0]
            if not running:
                return [futures[problem.k].result() for problem in problems]


def _check_before_solving(problems: dict[int, Problem], session: Session) -> None:
    """Raise at once what any k would raise later, as far as the time limit allows."""
    largest = problems[max(problems)]
    depends_on_k = any(constraint.depends_on_k for constraint in largest.constraints)
    with stopping.when(session.stopped), contextlib.suppress(stopping.StoppedError):
        for problem in stopping.interruptible(problems.values() if depends_on_k else [largest]):
            reduce(problem)


def _connect(stack: contextlib.ExitStack, settings: Settings, session: Session) -> Cluster | None:
    """One connection for all the solves; None if they are interrupted first."""
    try:
        with stopping.when(session.interrupt.is_set):
            connection = stack.enter_context(reach_ray(settings))
    except stopping.StoppedError:
        return None
    if settings.dashboard:
        session.on_notice(connection.describe_dashboard())
    return connection


def certificate_for(place: str, part: str) -> str:
    folder, name = places.split(place)
    return places.join(folder, f"{PurePath(name).stem}-{part}{PurePath(name).suffix}")


def settings_of_part(settings: Settings, part: str) -> Settings:
    """Return them with a checkpoint and a certificate of its own, for one of several solves."""
    if settings.checkpoint is not None:
        settings = replace(settings, checkpoint=places.join(os.fspath(settings.checkpoint), part))
    if settings.certificate is not None:
        certificate = certificate_for(os.fspath(settings.certificate), part)
        settings = replace(settings, certificate=certificate)
    return settings


def _solve(
    problem: Problem,
    settings: Settings,
    session: Session,
    reading: dict[str, Any] | None,
    sparse: SparsePoints | None,
) -> Result:
    k = problem.k
    settings = settings_of_part(settings, f"k{k}")
    own = replace(session, on_notice=lambda text: session.on_notice(f"k={k}: {text}"))
    own.restart(session.time_limit)
    result = (
        sparse.solve(problem, settings, own) if sparse else run(problem, settings, own, reading)
    )
    if result.labels is None or result.centers is None:  # the scores are for coordinates
        return result
    points = sparse.wide if sparse and sparse.wide is not None else problem.points
    labels = result.labels
    if problem.medoids or any(constraint.is_general for constraint in problem.constraints):
        points = points[labels != OUTLIER]
        labels = by_first_appearance(labels[labels != OUTLIER])
    return replace(
        result, indices=cluster_indices(points, labels, settings.seed) if len(labels) else {}
    )
