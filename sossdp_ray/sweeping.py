"""Solve for a range of k, side by side."""

import contextlib
from collections.abc import Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

from sossdp_ray.engine.choice import Cluster, reach_ray, wants_ray
from sossdp_ray.engine.local import MAX_THREADS
from sossdp_ray.model.problem import Problem, check_k, make_problem
from sossdp_ray.model.reduction import reduce
from sossdp_ray.model.session import Session, StoppedError
from sossdp_ray.model.settings import Settings, refusal
from sossdp_ray.model.tables import as_points
from sossdp_ray.report.indices import cluster_indices
from sossdp_ray.report.page import sweep_fragment
from sossdp_ray.result import Result
from sossdp_ray.solving import run
from sossdp_ray.system import machine
from sossdp_ray.system.threads import one_blas_thread

MAX_SOLVES_ON_RAY = 16  # at once; each has a driver thread and a heuristic actor


class Sweep(list[Result]):
    """A list of results, which a notebook shows as a table and an elbow plot."""

    def _repr_html_(self) -> str:
        return sweep_fragment(self)


def problems_for(ks: Iterable[int], points: Any, **given: Any) -> list[Problem]:
    """One problem for each k, sharing their data. All are checked before any is solved.

    `given` is for `make_problem`.
    """
    if not isinstance(ks, Iterable) or isinstance(ks, str):
        raise refusal("ks", ks, "several numbers of clusters, such as range(2, 11)")
    rows = len(as_points(points))
    values = [check_k(k, rows) for k in ks]
    if not values:
        raise refusal("ks", ks, "at least one number of clusters")
    largest = make_problem(points, max(values), **given)
    has_limits = largest.limits.has_sizes or largest.limits.has_distances
    for k in values if has_limits else [largest.k]:
        reduce(replace(largest, k=k))
    labels = largest.initial_labels
    needed = 0 if labels is None else labels.max() + 1  # clusters, for those to be a start
    return [replace(largest, k=k, initial_labels=labels if k >= needed else None) for k in values]


def run_sweep(
    problems: list[Problem],
    settings: Settings,
    session: Session,
    reading: dict[str, Any] | None = None,
) -> list[Result]:
    distinct = {problem.k: problem for problem in problems}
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
            if at_once > 1:  # the number of BLAS threads is one setting for the whole process
                stack.callback(one_blas_thread())
                settings = replace(settings, workers=1)
        pool = stack.enter_context(ThreadPoolExecutor(at_once, "sossdp-sweep"))
        largest_first = sorted(distinct, reverse=True)  # they take longest
        futures = {
            k: pool.submit(_solve, distinct[k], settings, session, reading) for k in largest_first
        }
        while True:
            done, running = wait(futures.values(), 0.1, FIRST_EXCEPTION)
            if errors := list(filter(None, (future.exception() for future in done))):
                session.interrupt.set()
                raise errors[0]
            if not running:
                return [futures[problem.k].result() for problem in problems]


def _connect(stack: contextlib.ExitStack, settings: Settings, session: Session) -> Cluster | None:
    """One connection for all the solves; None if they are interrupted first."""
    try:
        connection = stack.enter_context(reach_ray(settings, session.interrupt.is_set))
    except StoppedError:
        return None
    if settings.dashboard:
        session.on_notice(connection.describe_dashboard())
    return connection


def certificate_for(path: Path, k: int) -> Path:
    return path.with_name(f"{path.stem}-k{k}{path.suffix}")


def _solve(
    problem: Problem, settings: Settings, session: Session, reading: dict[str, Any] | None
) -> Result:
    k = problem.k
    if settings.checkpoint is not None:
        place = str(settings.checkpoint)
        folder, mark, query = place.partition("?") if "://" in place else (place, "", "")
        settings = replace(settings, checkpoint=f"{folder.rstrip('/')}/k{k}{mark}{query}")
    if settings.certificate is not None:
        settings = replace(settings, certificate=certificate_for(Path(settings.certificate), k))
    own = replace(session, on_notice=lambda text: session.on_notice(f"k={k}: {text}"))
    own.restart(session.time_limit)
    result = run(problem, settings, own, reading)
    if result.labels is None:
        return result
    return replace(result, indices=cluster_indices(problem.points, result.labels, settings.seed))
