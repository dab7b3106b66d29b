"""Solve sparse data without making it dense.

Columns that hold only zeros are left out, which changes no distance. If far more are left than
there are rows, the rows of a factor of their Gram matrix stand in for them. Its error comes off the
bound: if no squared distance is off by more than e, no clustering's cost is off by more than e/2
times the total weight.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from sossdp_ray.model.instance import EPSILON, Floats, Indices
from sossdp_ray.model.records import Status, relative_gap
from sossdp_ray.model.tables import check_memory
from sossdp_ray.result import Result

FACTORED_FROM = 4e6  # cells
TOO_FINE = "The rest of the gap is lost in rounding: ask for a wider gap."


@dataclass(frozen=True)
class Compact:
    matrix: Any  # as it was given, in CSR form
    points: Any  # with the same distances, in fewer columns
    error: float  # the most by which a squared distance differs

    @classmethod
    def of(cls, given: Any, is_exact: bool = False) -> "Compact":
        matrix = csr_array(given.reshape(-1, 1) if given.ndim == 1 else given, copy=True)
        matrix.sum_duplicates()
        n, counts = matrix.shape[0], np.bincount(matrix.indices, minlength=matrix.shape[1])
        if not np.isfinite(matrix.data).all():
            at = np.isfinite(matrix.data).argmin()
            row = np.searchsorted(matrix.indptr, at, "right") - 1
            raise ValueError(
                f"points has {matrix.data[at]} (NaN or infinity) at row {row}, column "
                f"{matrix.indices[at]}; all must be finite"
            )
        full, rare = (
            np.flatnonzero(2 * counts > n),
            np.flatnonzero((counts > 0) & (2 * counts <= n)),
        )
        if is_exact or len(rare) <= n or n * len(rare) < FACTORED_FROM:
            used = np.flatnonzero(counts) if counts.any() else np.arange(min(len(counts), 1))
            return cls(matrix, matrix[:, used], 0.0)
        check_memory((n, n + len(full)))
        factor, error = _factored(matrix[:, rare].astype(np.float64))
        return cls(matrix, np.hstack([matrix[:, full].toarray(), factor]), error)

    def restored(self, result: Result, weights: Floats, gap: float) -> Result:
        """The result for `points`, as one for the matrix."""
        result = replace(result, d=self.matrix.shape[1])
        if result.labels is None:
            return result
        centers, cost = _clusters(self.matrix, weights, result.labels)
        result = replace(result, centers=centers)
        if not self.error:
            return result
        return rebounded(result, cost, result.lower_bound - self.error * weights.sum() / 2, gap)


def rebounded(result: Result, objective: float, bound: float, gap: float) -> Result:
    """The result with these bounds. It stays `optimal` only if they prove the `gap`."""
    bound = max(min(bound, objective), 0.0)
    proved = relative_gap(objective, bound)
    result = replace(result, objective=objective, lower_bound=bound, gap=proved)
    if result.status is Status.OPTIMAL and proved > gap:
        return replace(result, status=Status.MEMORY_LIMIT, cause=TOO_FINE)
    return result


def _factored(matrix: Any) -> tuple[Floats, float]:
    """By pivoted Cholesky. The error is measured, and raised by the rounding of the measure."""
    gram = (matrix @ matrix.T).toarray()
    triangle, order, rank, _ = lapack.dpstrf(gram, lower=True)
    factor = np.empty((len(gram), rank))
    factor[order - 1] = np.tril(triangle)[:, :rank]
    terms = np.diff(matrix.indptr).max() + rank + 8
    rounding = 2 * EPSILON * terms * gram.diagonal().max()
    gram -= factor @ factor.T
    return factor, 4 * float(np.abs(gram).max() + rounding)


def _clusters(matrix: Any, weights: Floats, labels: Indices) -> tuple[Floats, float]:
    """The means, and the cost as a sum of squares that do not cancel."""
    n, totals = len(labels), np.bincount(labels, weights)
    masses = np.where(totals[labels] > 0, weights, 1.0)
    shares = masses / np.bincount(labels, masses)[labels]
    means = (csr_array((shares, (labels, np.arange(n)))) @ matrix).toarray()
    rows = np.arange(n).repeat(np.diff(matrix.indptr))
    cells = labels[rows], matrix.indices
    stored = weights[rows] @ np.square(matrix.data - means[cells])
    zeros = totals[:, None] - csr_array((weights[rows], cells), means.shape).toarray()
    return means, float(stored + (np.maximum(zeros, 0) * np.square(means)).sum())
