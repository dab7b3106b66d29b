"""k-means on wide sparse rows: a narrow projection to start from, and Hartigan's moves."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from sossdp_ray.problem.arrays import BLOCK_CELLS, Floats, Indices, by_first_appearance, row_blocks
from sossdp_ray.sparse.matrix import Matrix
from sossdp_ray.system import stopping
from sossdp_ray.system.jit import kernel

PROJECTED_COLUMNS = 32  # principal axes, on which the first clustering is found
MOST_PASSES = 100  # of Hartigan's method over the sparse rows
SETTLED = 1e-6  # a pass that saves less than this share of the rows' squares is the last


def projection(matrix: Matrix, rng: np.random.Generator) -> Floats:
    """The rows on about their leading principal axes, by randomised subspace iteration."""
    mean = np.asarray(matrix.mean(axis=0)).ravel()
    axes = rng.standard_normal((matrix.shape[1], PROJECTED_COLUMNS))
    for _ in range(2):
        if stopping.is_requested():
            break
        centred = matrix @ axes - mean @ axes
        axes = np.linalg.qr(matrix.T @ centred)[0]
    return matrix @ axes - mean @ axes


def descend(
    matrix: Matrix, weights: Floats, labels: Indices, movable: NDArray[np.bool_]
) -> Indices:
    """The labels after moving single `movable` rows while that pays. No cluster is emptied."""
    n = len(labels)
    k = int(labels.max()) + 1
    labels = labels.copy()
    starts = matrix.indptr.astype(np.int64)
    columns = matrix.indices.astype(np.int64)
    rows = np.flatnonzero(movable)
    blocks = row_blocks(len(rows), k * (1 + matrix.nnz // n), 100 * BLOCK_CELLS)
    enough = SETTLED * float(weights @ matrix.power(2).sum(axis=1))
    for _ in range(MOST_PASSES):
        sums = (matrix.T @ csr_array((weights, (np.arange(n), labels)), (n, k))).toarray(order="C")
        totals = np.bincount(labels, weights, k).astype(np.float64)
        saved = 0.0
        for block in blocks:
            if stopping.is_requested():
                break
            saved += _move_rows(
                starts, columns, matrix.data, weights, rows[block], labels, sums, totals
            )
        if saved <= enough:
            break
    return by_first_appearance(labels)


@kernel
def _move_rows(
    starts: Indices,
    columns: Indices,
    values: Floats,
    weights: Floats,
    rows: Indices,
    labels: Indices,
    sums: Floats,
    totals: Floats,
) -> float:
    """Move each of `rows` to its best cluster, and return what that saves.

    The d x k weighted `sums` of the clusters and their `totals` of weight are kept up to date.
    """
    k = len(totals)
    sum_squares = np.zeros(k)
    for column in range(len(sums)):
        for c in range(k):
            sum_squares[c] += sums[column, c] ** 2
    products = np.empty(k)
    saved = 0.0
    for i in rows:
        home = labels[i]
        weight = weights[i]
        if totals[home] - weight <= 1e-9 * totals[home]:
            continue
        products.fill(0)
        square = 0.0
        for entry in range(starts[i], starts[i + 1]):
            square += values[entry] ** 2
            for c in range(k):
                products[c] += values[entry] * sums[columns[entry], c]

        best = home
        staying = least = 1e300
        for c in range(k):
            if totals[c] > 0:
                distance = square - (2 * products[c] - sum_squares[c] / totals[c]) / totals[c]
                if c == home:
                    staying = distance * totals[c] / (totals[c] - weight)
                elif distance * totals[c] / (totals[c] + weight) < least:
                    least = distance * totals[c] / (totals[c] + weight)
                    best = c
        if least >= staying:
            continue

        saved += weight * (staying - least)
        labels[i] = best
        for c, change in ((home, -weight), (best, weight)):
            totals[c] += change
            sum_squares[c] += change * (2 * products[c] + change * square)
            for entry in range(starts[i], starts[i + 1]):
                sums[columns[entry], c] += change * values[entry]
    return saved
