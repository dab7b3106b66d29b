"""Dense rows with the same distances as some sparse ones, in no more columns than rows.

They are the rows of a Cholesky factor of the Gram matrix. Its error comes off any bound: if no
squared distance is off by more than e, no clustering's cost is off by more than e/2 times the total
weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sossdp_ray.problem.arrays import EPSILON, Floats, row_blocks
from sossdp_ray.problem.bound_map import BoundMap
from sossdp_ray.sparse.matrix import Matrix, used_columns
from sossdp_ray.system import stopping

PIVOTS = 256  # rows that are factored between two checks for a stop


@dataclass(frozen=True)
class DenseRows:
    points: Floats
    error: float  # the most by which a squared distance differs from the sparse rows'

    @classmethod
    def of(cls, matrix: Matrix) -> "DenseRows":
        """For a matrix of float64. It may raise `StoppedError`."""
        matrix = used_columns(matrix)
        n = matrix.shape[0]
        # Mostly filled columns may lie far from 0, where a Gram matrix would lose their digits.
        is_filled = 2 * np.bincount(matrix.indices, minlength=matrix.shape[1]) > n
        rare = matrix[:, np.flatnonzero(~is_filled)]
        if rare.shape[1] <= n:
            return cls(matrix.toarray(), 0.0)
        factor = _gram_factor(rare)
        filled = matrix[:, np.flatnonzero(is_filled)].toarray()
        return cls(np.hstack([filled, factor]), _distance_error(rare, factor))

    def bounds(self, weights: Floats) -> BoundMap:
        """Return the map of a bound for `points` to one for the sparse rows."""
        return BoundMap(error=self.error * float(weights.sum()) / 2)


def _gram_factor(matrix: Matrix) -> Floats:
    """An n x rank factor, by Cholesky's method with blocks of pivots."""
    n = matrix.shape[0]
    unexplained = matrix.power(2).sum(axis=1)
    negligible = n * EPSILON * unexplained.max()
    factor = np.zeros((n, n), order="F")
    rank = 0
    for _ in stopping.interruptible(range(n)):
        candidates = np.argsort(-unexplained, kind="stable")[:PIVOTS]
        candidates = candidates[unexplained[candidates] > negligible]
        if not len(candidates):
            break
        residual = (matrix @ matrix[candidates].T).toarray()
        residual -= factor[:, :rank] @ factor[candidates, :rank].T
        # A pivot far below the others' residuals would magnify rounding, so it waits for its turn.
        least = max(negligible, 1e-3 * unexplained.max())
        corner, order, count, _ = lapack.dpstrf(residual[candidates], tol=least, lower=True)
        pivots = order[:count] - 1
        columns = solve_triangular(corner[:count, :count], residual[:, pivots].T, lower=True).T
        factor[:, rank : rank + count] = columns
        rank += count
        unexplained -= np.einsum("ij,ij->i", columns, columns)
        unexplained[candidates[pivots] if count else candidates] = 0
    return factor[:, :rank]


def _distance_error(matrix: Matrix, factor: Floats) -> float:
    """Four times the measured error of the Gram matrix, raised by the rounding of the measure."""
    largest = 0.0
    for rows in stopping.interruptible(row_blocks(len(factor), 1, PIVOTS)):
        end = min(rows.stop, len(factor))
        errors = (matrix[rows.start : end] @ matrix[:end].T).toarray()
        errors -= factor[rows] @ factor[:end].T
        largest = max(largest, float(np.abs(errors).max()))
    terms = np.diff(matrix.indptr).max() + factor.shape[1] + 8
    rounding = 2 * EPSILON * terms * (matrix.power(2).sum(axis=1).max() + largest)
    return 4 * float(largest + rounding)
