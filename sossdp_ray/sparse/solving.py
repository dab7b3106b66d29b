"""Solve for sparse points.

A matrix with few columns in use is solved as those columns. A wide one stays sparse for a first
clustering and bound. Only if it has few rows do the other searches follow, on a dense factor.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.constraints.options import Limits
from sossdp_ray.problem.errors import check_bound
from sossdp_ray.problem.problem import Problem
from sossdp_ray.problem.settings import Settings
from sossdp_ray.problem.tables import check_memory
from sossdp_ray.result import Result, rebounded
from sossdp_ray.search.records import Progress, Status, add_to_history, relative_gap
from sossdp_ray.search.session import Session
from sossdp_ray.solving import run
from sossdp_ray.sparse import kmeans
from sossdp_ray.sparse.bound import rising_bounds
from sossdp_ray.sparse.factor import DenseRows
from sossdp_ray.sparse.matrix import Matrix, as_matrix, cluster_means, cost, used_columns
from sossdp_ray.system import stopping
from sossdp_ray.system.blas import one_blas_thread

WIDE_COLUMNS = 1000  # with more in use, a matrix is wide
DENSE_CELLS = 9e6  # `auto` makes a dense factor of a wide one only if that has at most these cells,
CELLS_PER_ENTRY = 10  # and these for each entry
TOO_WIDE = (
    "A stronger bound needs the sparse rows as a dense table of {:,.1f} GB, which method 'auto' "
    "does not make; method 'subsets' does."
)


@dataclass(frozen=True)
class SparsePoints:
    """Make a problem of `stand_in`, which has a row for each point, and give that to `solve`."""

    matrix: Matrix  # as it was given
    stand_in: Any  # the columns in use, or a projection of a wide matrix
    wide: Matrix | None  # the columns in use, in float64

    @classmethod
    def of(cls, given: Any, limits: Limits, seed: int) -> "SparsePoints":
        matrix = as_matrix(given)
        used = used_columns(matrix)
        if used.shape[1] <= WIDE_COLUMNS or limits.has_distances:  # which need exact distances
            return cls(matrix, used, None)
        wide = used.astype(np.float64)
        return cls(matrix, kmeans.projection(wide, np.random.default_rng(seed)), wide)

    def solve(self, problem: Problem, settings: Settings, session: Session) -> Result:
        if self.wide is None:
            result = run(problem, settings, session)
        else:
            with stopping.when(session.stopped), one_blas_thread():
                result = _WideSolve(self.wide, problem, settings, session).run()
        centers = None
        if result.labels is not None:
            centers = cluster_means(self.matrix, problem.weights, result.labels)
        return replace(result, d=self.matrix.shape[1], centers=centers, seconds=session.seconds)


class _WideSolve:
    """The `problem` has the constraints and weights, but only a projection for its points."""

    def __init__(
        self, matrix: Matrix, problem: Problem, settings: Settings, session: Session
    ) -> None:
        self.matrix = matrix
        self.problem = problem
        self.settings = settings
        self.session = session
        self.gap = settings.gap_for(matrix.shape[0])
        self.dense_shape = matrix.shape[0], min(matrix.shape)
        self.history: list[Progress] = []

    def run(self) -> Result:
        if self.settings.method == "heuristic":
            return replace(self._first_clustering(), method="heuristic")
        is_forced = self.settings.method != "auto"
        if is_forced:
            check_memory(self.dense_shape)
        result = self._first_clustering()
        if result.labels is None:
            return result
        cells = np.prod(self.dense_shape, dtype=float)
        may_be_dense = is_forced or cells <= DENSE_CELLS + CELLS_PER_ENTRY * self.matrix.nnz
        result = replace(result, status=Status.MEMORY_LIMIT, cause=TOO_WIDE.format(8e-9 * cells))
        if not is_forced:
            result = self._bounded_by_subsets(result)
        if may_be_dense and not self._ending(result):
            with contextlib.suppress(stopping.StoppedError):
                result = self._solved_densely(result)
        self._report(result, is_last=True)
        status = self._ending(result) or result.status
        cause = result.cause if status is Status.MEMORY_LIMIT else ""
        return replace(result, status=status, cause=cause, history=tuple(self.history))

    def _first_clustering(self) -> Result:
        """One that is found on the projection, and then improved on the matrix itself."""
        problem = self.problem
        quiet = replace(self.session, on_progress=lambda progress: None)
        options = Settings(seed=self.settings.seed, starts=self.settings.starts, engine="local")
        found = run(problem, replace(options, node_limit=0), quiet)
        if found.labels is None and not self.session.stopped():  # search for any that is feasible
            found = run(problem, replace(options, gap=0.99), quiet)
        result = replace(found, nodes=0, node_log=(), history=(), method="spectral")
        if found.labels is None:
            return result if found.status is Status.INFEASIBLE else replace(result, lower_bound=0.0)

        starts = [found.labels]
        if (given := problem.initial_labels) is not None and found.initial_objective is not None:
            result = replace(result, initial_objective=self._cost(given))
            if given.max() + 1 == problem.k:
                starts.append(given)
        movable = np.ones(len(found.labels), bool)
        for constraint in problem.constraints:
            movable &= ~constraint.bound_rows(len(movable))
        improved = [kmeans.descend(self.matrix, problem.weights, each, movable) for each in starts]
        labels = min(improved, key=self._cost)
        return rebounded(replace(result, labels=labels), self._cost(labels), 0.0, self.gap)

    def _bounded_by_subsets(self, result: Result) -> Result:
        rng = np.random.default_rng(self.settings.seed)
        bounds = rising_bounds(self.matrix, self.problem.weights, self.problem.k, rng)
        with contextlib.suppress(stopping.StoppedError):
            while not self._ending(result) and (bound := next(bounds, None)) is not None:
                result = self._with_bound(replace(result, nodes=result.nodes + 1), bound)
                self._report(result)
        return result

    def _solved_densely(self, so_far: Result) -> Result:
        """Go on with the usual searches, on dense rows that have the same distances."""
        dense = DenseRows.of(self.matrix)
        weights = self.problem.weights

        def relay(progress: Progress) -> None:
            lower = max(dense.bounds(weights).lift(progress.lower_bound), so_far.lower_bound)
            self._note(progress._replace(lower_bound=lower, is_last=False))

        settings = self.settings
        if settings.node_limit is not None:
            settings = replace(settings, node_limit=settings.node_limit - so_far.nodes)
        problem = replace(self.problem, points=dense.points, initial_labels=so_far.labels)
        found = run(problem, settings, replace(self.session, on_progress=relay))
        if found.labels is None:
            return so_far
        bound = dense.bounds(weights).lift(found.lower_bound)
        result = replace(
            found,
            objective=self._cost(found.labels),
            nodes=so_far.nodes + found.nodes,
            method=found.method if bound >= so_far.lower_bound else so_far.method,
            initial_objective=so_far.initial_objective,
        )
        return self._with_bound(result, max(bound, so_far.lower_bound))

    def _with_bound(self, result: Result, bound: float) -> Result:
        check_bound(bound, result.objective, "the sparse rows")
        return rebounded(result, result.objective, bound, self.gap)

    def _cost(self, labels: Indices) -> float:
        return cost(self.matrix, self.problem.weights, labels)

    def _ending(self, result: Result) -> Status | None:
        if relative_gap(result.objective, result.lower_bound) <= self.gap:
            return Status.OPTIMAL
        if reason := self.session.stop_reason():
            return reason
        limit = self.settings.node_limit
        return Status.NODE_LIMIT if limit is not None and result.nodes >= limit else None

    def _report(self, result: Result, is_last: bool = False) -> None:
        progress = Progress(
            seconds=self.session.seconds,
            upper_bound=result.objective,
            lower_bound=result.lower_bound,
            nodes=result.nodes,
            open_nodes=0,
            busy_workers=int(not is_last),
            k=result.k,
            is_last=is_last,
        )
        self._note(progress)

    def _note(self, progress: Progress) -> None:
        add_to_history(self.history, progress)
        self.session.on_progress(progress)
