"""The library's functions: those that solve, and `verify`."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from sossdp_ray.problem.constraints.options import Limits, as_listed
from sossdp_ray.problem.graph_problem import graph_warnings, make_graph_problem
from sossdp_ray.problem.medoid_problem import MedoidOptions
from sossdp_ray.problem.objectives.graphs import as_network
from sossdp_ray.problem.problem import make_problem
from sossdp_ray.problem.settings import Settings, refusal
from sossdp_ray.problem.tables import as_points
from sossdp_ray.result import Result
from sossdp_ray.search.records import Progress
from sossdp_ray.search.session import Session
from sossdp_ray.system import stopping
from sossdp_ray.system.signals import STOP_SIGNALS, stopping_on

if TYPE_CHECKING:
    from sossdp_ray.certificate.checking import Verification
    from sossdp_ray.sparse.solving import SparsePoints

Place = str | os.PathLike[str]
Listener = bool | Callable[[Progress], object]

PROGRESS_SECONDS = 0.2  # the least time between two calls of a progress function
NO_LIMIT = (
    "This solve has no limit: give it a `time_limit` or a wider `gap`, or press Ctrl-C to end it "
    "and keep its result."
)


def solve(
    points: Any,
    k: int,
    *,
    kernel: str | None = None,
    gamma: float | None = None,
    weights: Any = None,
    must_link: Any = None,
    cannot_link: Any = None,
    size_min: Any = None,
    size_max: Any = None,
    loads: Any = None,
    max_diameter: float | None = None,
    min_split: float | None = None,
    constraints: Any = None,
    initial_labels: Any = None,
    gap: float | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    address: str | None = None,
    workers: int | None = None,
    dashboard: bool = False,
    backend: str = "admm",
    method: str = "auto",
    order: str = "best",
    cuts: bool = True,
    starts: int | None = None,
    checkpoint: Place | None = None,
    certificate: Place | None = None,
    progress: Listener = False,
) -> Result:
    """Find the clustering with the least weighted sum of squares, and prove how close it is.

    >>> result = solve([[0.0], [1.0], [10.0], [11.0]], k=2)
    >>> str(result.status), result.labels.tolist(), result.objective
    ('optimal', [0, 0, 1, 1], 1.0)

    Args:
        points: n x d numbers, as an array-like, sparse matrix, DataFrame or Arrow table.
        k: the number of clusters, at most the number of distinct points.
        kernel: for kernel k-means, one of the names of scikit-learn's `pairwise_kernels`, or
            "precomputed" if `points` is the kernel matrix. The result then has no `centers`.
        gamma: the kernel's parameter, with scikit-learn's default.
        weights: n numbers, none negative. A whole weight acts as that many equal rows.
        must_link: pairs of rows, counted from 0, that share a cluster.
        cannot_link: pairs of rows that do not.
        size_min, size_max: limits on each cluster's load, both included; a number, or k numbers.
        loads: what each row counts towards those limits; by default 1, whatever its weight.
        max_diameter: no two rows of one cluster are farther apart (Euclidean, not squared).
        min_split: no two rows of different clusters are closer.
        constraints: a list of `Sizes`, `FixedCenters`, `Outliers`, `Balance` and `Density`.
        initial_labels: a clustering to start from. Its cost is `Result.initial_objective`.
        gap: the relative gap to prove: by default 1e-4 below 1,000 points, and 1e-3 from there.
        time_limit: seconds.
        node_limit: the most nodes, subsets and other tasks to bound in this call.
        seed: in process, the same seed and workers give the same labels.
        engine: "local", "ray", or "auto", which moves to Ray when that pays.
        address: HOST:PORT of a running Ray cluster, or "auto".
        workers: the most tasks at once; by default one for each core.
        dashboard: run on Ray, and print the address of its dashboard.
        backend: "admm", or "clarabel" for a slow second opinion on up to 100 points.
        method: "tree", "subsets", "prices", "lattice" (up to three columns), "line" (one
            column), "spectral" (quick and loose), "types", "anchors" and "enumeration" (for
            `constraints`), or "auto" to race them. "heuristic" proves nothing, and spends all of
            `time_limit` on the clustering.
        order: which node comes next: "best", "depth" or "breadth".
        cuts: False leaves the SDP without cuts. Then, as with "clarabel", "auto" uses only SDPs.
        starts: how many k-means runs come before the root; by default, what is cheap beside it.
        checkpoint: a folder or pyarrow filesystem URI to save to, and to resume from.
        certificate: a file or URI to write the proof to, for `verify`.
        progress: True prints the bounds on standard error; a function is given each `Progress`.

    Returns:
        A `Result`, whose `lower_bound` is valid whatever its `status`:
        `optimal`: the gap is proved. `infeasible`: no k clusters keep the constraints.
        `time_limit`, `node_limit`, `interrupted` (Ctrl-C): stopped, with the best so far.
        `memory_limit`: no stronger bound is within reach; `Result.cause` says why.

    Raises:
        ValueError: for bad input, naming the argument, the value and what is allowed.
    """
    settings = Settings(
        gap=gap,
        time_limit=time_limit,
        node_limit=node_limit,
        seed=seed,
        engine=engine,
        address=address,
        workers=workers,
        dashboard=dashboard,
        backend=backend,
        method=method,
        order=order,
        cuts=cuts,
        starts=starts,
        checkpoint=checkpoint,
        certificate=certificate,
    )
    from sossdp_ray.solving import run

    limits = Limits(
        size_min=size_min,
        size_max=size_max,
        loads=loads,
        max_diameter=max_diameter,
        min_split=min_split,
        listed=as_listed(constraints),
    )
    with _session(settings, progress) as session:
        sparse = _as_sparse(points, settings, limits, session) if kernel is None else None
        problem = make_problem(
            sparse.stand_in if sparse else points,
            k,
            weights=weights,
            must_link=must_link,
            cannot_link=cannot_link,
            initial_labels=initial_labels,
            limits=limits,
            kernel=kernel,
            gamma=gamma,
        )
        return (sparse.solve if sparse else run)(problem, settings, session)


def sweep(
    points: Any,
    ks: Iterable[int],
    *,
    medoids: bool = False,
    metric: str | None = None,
    fixed_medoids: Any = None,
    kernel: str | None = None,
    gamma: float | None = None,
    weights: Any = None,
    must_link: Any = None,
    cannot_link: Any = None,
    size_min: Any = None,
    size_max: Any = None,
    loads: Any = None,
    max_diameter: float | None = None,
    min_split: float | None = None,
    constraints: Any = None,
    initial_labels: Any = None,
    progress: Listener = False,
    **options: Any,
) -> list[Result]:
    """Solve for each k, several at once, and return the results in the order of `ks`.

    The options are those of `solve`, and limits hold for each k. Each result's `indices` has its
    silhouette, Calinski-Harabasz and Davies-Bouldin scores. Checkpoints go in a subfolder for each
    k, and certificates get `-k3` and so on before their suffix. With `medoids`, or a `metric`, it
    sweeps over `solve_medoids`.
    """
    settings = Settings(**options)
    from sossdp_ray.sweeping import Sweep, problems_for, run_sweep

    limits = Limits(
        size_min=size_min,
        size_max=size_max,
        loads=loads,
        max_diameter=max_diameter,
        min_split=min_split,
        listed=as_listed(constraints),
    )
    with _session(settings, progress) as session:
        options_of_medoids = None
        if medoids or metric is not None or fixed_medoids is not None:
            options_of_medoids = MedoidOptions(metric or "sqeuclidean", fixed_medoids)
        is_plain = kernel is None and options_of_medoids is None
        sparse = _as_sparse(points, settings, limits, session) if is_plain else None
        problems = problems_for(
            ks,
            sparse.stand_in if sparse else points,
            weights=weights,
            must_link=must_link,
            cannot_link=cannot_link,
            initial_labels=initial_labels,
            limits=limits,
            kernel=kernel,
            gamma=gamma,
            medoids=options_of_medoids,
        )
        return Sweep(run_sweep(problems, settings, session, sparse=sparse))


def solve_graph(
    graph: Any,
    k: int,
    objective: str = "normalized",
    *,
    must_link: Any = None,
    cannot_link: Any = None,
    size_min: float | None = None,
    size_max: float | None = None,
    loads: Any = None,
    constraints: Any = None,
    initial_labels: Any = None,
    progress: Listener = False,
    **options: Any,
) -> Result:
    """Find the best cut of a graph into exactly k clusters, and prove how close it is.

    >>> path = [[0, 5, 0, 0], [5, 0, 1, 0], [0, 1, 0, 5], [0, 0, 5, 0]]
    >>> result = solve_graph(path, k=2, objective="ratio")
    >>> str(result.status), result.labels.tolist(), result.objective
    ('optimal', [0, 0, 1, 1], 1.0)

    Args:
        graph: a symmetric dense or sparse matrix of edge weights, or a networkx graph. The vertices
            of that are counted in the order of its nodes, and an edge without a `weight` has 1.
            Self-loops and directions are ignored, with a warning.
        k: the number of clusters.
        objective: the sum, over the clusters, of the weight of the edges that leave one, divided
            by its volume for "normalized", or by its size for "ratio".

    The other arguments are those of `solve`. `constraints` may hold one `Sizes`. A graph that is
    too large for the SDP gets a good cut, and the bound 0.
    """
    settings = _settings(options, "solve_graph")
    from sossdp_ray.solving import run

    limits = Limits(
        size_min=size_min, size_max=size_max, loads=loads, listed=as_listed(constraints)
    )
    with _session(settings, progress) as session:
        network = as_network(graph)
        problem = make_graph_problem(
            network,
            k,
            objective,
            must_link=must_link,
            cannot_link=cannot_link,
            initial_labels=initial_labels,
            limits=limits,
        )
        for note in (*network.notes, *graph_warnings(network, problem)):
            session.warn(note)
        return run(problem, settings, session)


def solve_medoids(
    points: Any,
    k: int,
    metric: str = "sqeuclidean",
    *,
    weights: Any = None,
    fixed_medoids: Any = None,
    constraints: Any = None,
    progress: Listener = False,
    **options: Any,
) -> Result:
    """Find the k rows that serve all the rows at the least cost, and prove how close they are.

    >>> result = solve_medoids([[0], [1], [2], [9]], k=2, metric="cityblock")
    >>> str(result.status), result.medoids.tolist(), result.objective
    ('optimal', [1, 3], 2.0)

    Args:
        points: as for `solve`, or with "precomputed" the n x n matrix whose entry (i, j) is what
            row i costs at the medoid j. That need not be symmetric, or a metric.
        k: the number of medoids.
        metric: one of the names of SciPy's `cdist`, or "precomputed".
        weights: n numbers, none negative.
        fixed_medoids: rows, counted from 0, that must be medoids. Their clusters come first.
        constraints: a list that may hold `Outliers`. No other constraint is kept.

    The other arguments are those of `solve`. `Result.medoids` has each cluster's row.
    """
    settings = _settings(options, "solve_medoids")
    from sossdp_ray.solving import run

    limits = Limits(listed=as_listed(constraints))
    medoids = MedoidOptions(metric, fixed_medoids)
    with _session(settings, progress) as session:
        problem = make_problem(points, k, weights=weights, limits=limits, medoids=medoids)
        return run(problem, settings, session)


def solve_dataset(
    source: Any,
    k: int,
    columns: str | Iterable[str] | None = None,
    *,
    weights: str | None = None,
    standardize: bool = False,
    drop_missing: bool = False,
    progress: Listener = False,
    **options: Any,
) -> Result:
    """Solve k-means for data that no process holds whole, by passes on Ray Data.

    Args:
        source: a `ray.data.Dataset`, or the path or URI of a Parquet file or folder.
        k: the number of clusters.
        columns: the names of those to cluster, which may hold lists. By default, the numeric ones.
        weights: the name of a column of weights.
        standardize: scale each column to mean 0 and variance 1. Costs are then in those units.
        drop_missing: leave out the rows that have a missing cell, in place of refusing them.

    The other arguments are those of `solve`, but it takes no constraint.

    Returns:
        A `Result` whose `labels` are None. Each row belongs to the nearest of the `centers`, which
        are in the units of the costs.
    """
    settings = _settings(options, "solve_dataset")
    from sossdp_ray.io.formats import Reading
    from sossdp_ray.streaming.opening import pieces_of
    from sossdp_ray.streaming.solving import StreamedSolve

    if weights is not None and not isinstance(weights, str):
        raise refusal("weights", weights, "the name of a column")
    names: Any = columns if columns is None or isinstance(columns, str) else list(columns)
    reading = Reading(names, weights, drop_missing=drop_missing, standardize=standardize)
    with _session(settings, progress) as session, ExitStack() as stack:
        return StreamedSolve(pieces_of(source), k, reading, settings, session, stack).run()


def verify(certificate: Place, data: Any) -> "Verification":
    """Check a certificate, and return the `objective`, `lower_bound` and `gap` that it proves.

    See that its `k`, `weights`, `must_link`, `cannot_link`, limits, `constraints` and `labels` are
    those you mean.
    `data` is the points or the graph as they were given, or the path or URI of the file that they
    were read from. Raises `UnsoundError`, a `ValueError`, with the first thing that is wrong, and a
    plain `ValueError` for a file that cannot be read as a certificate.
    """
    if not isinstance(certificate, str | os.PathLike):
        raise refusal("certificate", certificate, "a path")
    from sossdp_ray.certificate.checking import check, data_kind

    kind = data_kind(certificate)
    if kind == "stream":
        from sossdp_ray.streaming.certifying import verify_streamed

        return verify_streamed(certificate, data)
    if isinstance(data, str | os.PathLike):
        from sossdp_ray.io.certified import check_file, check_graph_file

        check_path = check_graph_file if kind == "graph" else check_file
        return check_path(certificate, os.fspath(data))[0]
    return check(certificate, as_network(data).adjacency if kind == "graph" else as_points(data))


def _settings(options: dict[str, Any], function: str) -> Settings:
    if unknown := options.keys() - {field.name for field in fields(Settings)}:
        raise ValueError(f"{function} cannot take `{min(unknown)}`")
    return Settings(**options)


def _as_sparse(
    points: Any, settings: Settings, limits: Limits, session: Session
) -> "SparsePoints | None":
    """None if the points are dense, or must be made so for a file or for general constraints."""
    if not hasattr(points, "tocsr") or settings.checkpoint or settings.certificate:
        return None
    if limits.may_be_general:
        return None
    from sossdp_ray.sparse.solving import SparsePoints

    with stopping.when(session.stopped):
        return SparsePoints.of(points, limits, settings.seed)


@contextmanager
def _session(settings: Settings, progress: Listener) -> Iterator[Session]:
    """A library call's session: silent unless asked, and stopped by Ctrl-C."""
    session = Session(settings.time_limit)
    last = -PROGRESS_SECONDS
    if not (callable(progress) or progress in (True, False)):
        raise refusal("progress", progress, "True, False or a function")

    def relay(update: Progress) -> None:
        nonlocal last
        if callable(progress) and (time.monotonic() - last >= PROGRESS_SECONDS or update.is_last):
            last = time.monotonic()
            progress(update)

    def warn_once(forecast: str) -> None:
        if not is_warned.is_set():
            is_warned.set()
            warnings.warn(f"{forecast} {NO_LIMIT}", RuntimeWarning, stacklevel=2)

    session.on_progress = relay
    is_warned = threading.Event()
    if settings.time_limit is None and settings.node_limit is None and progress is not True:
        session.on_long_run = warn_once
    if progress is True or settings.dashboard:
        from sossdp_ray.report.console import Console

        console = Console(sys.stderr)
        session.on_notice = session.on_wait = console.notice
        if progress is True:
            session.on_progress = console.progress
    caught = STOP_SIGNALS if settings.checkpoint or settings.certificate else [signal.SIGINT]
    with stopping_on(caught, session.interrupt) as received:
        yield session
    for text in session.warnings:
        warnings.warn(text, RuntimeWarning, stacklevel=4)
    for number in set(received) - {signal.SIGINT}:  # the files are saved, so it may take its course
        signal.raise_signal(number)
