"""A sparse matrix of points: check it, and measure its clusters."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.settings import refusal

Matrix = Any  # a `csr_array` with no repeated entry


def as_matrix(given: Any) -> Matrix:
    """A copy in CSR form. Raises `ValueError` unless all entries are finite real numbers."""
    if given.dtype.kind not in "biuf":
        raise refusal("points", given.dtype, "an array of real numbers")
    matrix = csr_array(given.reshape(-1, 1) if given.ndim == 1 else given, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        at = np.isfinite(matrix.data).argmin()
        row = np.searchsorted(matrix.indptr, at, "right") - 1
        raise ValueError(
            f"points has {matrix.data[at]} (NaN or infinity) at row {row}, column "
            f"{matrix.indices[at]}; all must be finite"
        )
    return matrix


def used_columns(matrix: Matrix) -> Matrix:
    """The matrix without its empty columns, which changes no distance. One is always kept."""
    used, places = np.unique(matrix.indices, return_inverse=True)
    shape = matrix.shape[0], max(len(used), min(matrix.shape[1], 1))
    return csr_array((matrix.data, places, matrix.indptr), shape)


def cluster_means(matrix: Matrix, weights: Floats, labels: Indices) -> Floats:
    """The k x d means. A cluster of weight 0 has the plain mean of its rows."""
    masses = np.where(np.bincount(labels, weights)[labels] > 0, weights, 1.0)
    shares = masses / np.bincount(labels, masses)[labels]
    return (csr_array((shares, (labels, np.arange(len(labels))))) @ matrix).toarray()


def cost(matrix: Matrix, weights: Floats, labels: Indices) -> float:
    """The weighted sum of squares of a clustering, as a sum of terms that do not cancel."""
    means = cluster_means(matrix, weights, labels)
    rows = np.arange(len(labels)).repeat(np.diff(matrix.indptr))
    cells = labels[rows], matrix.indices
    of_entries = weights[rows] @ np.square(matrix.data - means[cells])
    stored_weights = csr_array((weights[rows], cells), means.shape).toarray()
    zero_weights = np.maximum(np.bincount(labels, weights)[:, None] - stored_weights, 0)
    return float(of_entries + (zero_weights * np.square(means)).sum())
