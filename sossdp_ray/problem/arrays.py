"""The array types of the solver, and small operations on them."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Indices = NDArray[np.int64]

EPSILON = float(np.finfo(np.float64).eps)
UNDERFLOW = 2.0**-515  # its square is 2^44 times the least positive float64
NO_PAIRS: Indices = np.empty((0, 2), np.int64)
BLOCK_CELLS = 1 << 20  # the largest temporary, in numbers, of a pass over all the points
CACHED_CELLS = 1 << 16  # one that stays in the processor's cache


def row_blocks(rows: int, width: int, cells: int = BLOCK_CELLS) -> list[slice]:
    """Runs of rows of this `width` that each hold about so many `cells`."""
    step = max(cells // width, 1)
    return [slice(low, low + step) for low in range(0, rows, step)]


def unique_pairs(pairs: Indices) -> Indices:
    """Each pair once, with the smaller index first."""
    if not len(pairs):
        return NO_PAIRS
    end = pairs.max() + 1
    keys = np.sort(np.minimum(*pairs.T) * end + np.maximum(*pairs.T))
    return np.column_stack(np.divmod(keys[np.append(True, keys[1:] != keys[:-1])], end))


def by_first_appearance(labels: Indices) -> Indices:
    """The same partition, numbered 0, 1, ... in order of first appearance."""
    n = len(labels)
    if labels.dtype.kind != "i" or not 0 <= labels.min(initial=0) <= labels.max(initial=0) < 2 * n:
        labels = np.unique(labels, return_inverse=True)[1]
    firsts = np.full(labels.max(initial=0) + 1, n)
    for rows in row_blocks(n, 1, CACHED_CELLS):
        np.minimum.at(firsts, labels[rows], np.arange(*rows.indices(n)))
    used = np.flatnonzero(firsts < n)
    numbers = np.empty(len(firsts), np.int64)
    numbers[used[np.argsort(firsts[used], kind="stable")]] = np.arange(len(used))
    return numbers[labels]


def column_range(points: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each column."""
    # NumPy is slow along a short last axis, so runs of rows are first laid side by side.
    n, d = points.shape
    run = min(n, 1 + 512 // d)
    folded = points[: n - n % run].reshape(-1, run * d)
    rest = points[n - n % run :]
    lows = np.vstack([folded.min(axis=0).reshape(run, d), rest])
    highs = np.vstack([folded.max(axis=0).reshape(run, d), rest])
    return lows.min(axis=0), highs.max(axis=0)


def components(size: int, pairs: Indices) -> Indices:
    """The connected component of each index, numbered in order of first appearance."""
    if not len(pairs):
        return np.arange(size)
    graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (size, size))
    return by_first_appearance(connected_components(graph, directed=False)[1].astype(np.int64))
