"""A lower bound for wide sparse rows, in memory that does not grow with their number.

The optima of disjoint subsets sum to at most the whole optimum. Each random subset is made dense
by itself, and takes the spectral bound. Links and limits are dropped, which keeps the bound valid.
"""

from collections.abc import Iterator

import numpy as np

from sossdp_ray.bounds.spectral.bound import unexplained
from sossdp_ray.bounds.spectral.compression import Centred, Compressed
from sossdp_ray.problem.arrays import EPSILON, NO_PAIRS, Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.sparse.factor import DenseRows
from sossdp_ray.sparse.matrix import Matrix

SUBSET_ROWS = 1000  # a subset of m rows gives up about k/m of its cost, and takes time m³
FIRST_PARTS = 4  # each subset is first bounded in this many parts, for an earlier bound


def rising_bounds(
    matrix: Matrix, weights: Floats, k: int, rng: np.random.Generator
) -> Iterator[float]:
    """A valid bound after each subset or part, none below the last. It may raise `StoppedError`."""
    heavy = rng.permutation(np.flatnonzero(weights > 0))
    subsets = np.array_split(heavy, -(-len(heavy) // SUBSET_ROWS))
    bounds = np.zeros(len(subsets))
    rounded_down = 1 - EPSILON * (len(subsets) + FIRST_PARTS + 8)
    for number, subset in enumerate(subsets):
        for part in np.array_split(subset, FIRST_PARTS):
            bounds[number] += _spectral_bound(matrix, weights, part, k)
            yield float(bounds.sum()) * rounded_down
    for number, subset in enumerate(subsets):
        bounds[number] = max(bounds[number], _spectral_bound(matrix, weights, subset, k))
        yield float(bounds.sum()) * rounded_down


def _spectral_bound(matrix: Matrix, weights: Floats, members: Indices, k: int) -> float:
    if len(members) <= k:
        return 0.0
    dense = DenseRows.of(matrix[members])
    centred = Centred.of(Instance(dense.points, weights[members], NO_PAIRS, k))
    if centred is None:
        return 0.0
    whole = Compressed.of(centred, np.zeros(len(members), np.int64))
    share = unexplained(whole, np.zeros((1, 1), np.float32), k)
    return dense.bounds(weights[members]).lift(share * centred.scatter)
