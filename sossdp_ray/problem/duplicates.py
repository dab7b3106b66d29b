"""Find the rows that are equal, in about the time of one sort of n integers."""

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import CACHED_CELLS, Floats, Indices, row_blocks

MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so that multiplying by it loses no bit


def first_equal_rows(points: Floats) -> Indices:
    """For each row, the first row that equals it. 0 and -0 are equal."""
    n = len(points)
    # Each row's number replaces the low bits of its hash, so that one plain sort orders both.
    number_bits = np.uint64(n.bit_length())
    keys = _hashes(points)
    keys >>= number_bits
    keys <<= number_bits
    firsts = np.arange(n)
    keys |= firsts.view(np.uint64)
    keys.sort()
    starts_run = np.append(True, (keys[1:] ^ keys[:-1]) >> number_bits > 0)
    if starts_run.all():
        return firsts

    order = (keys & np.uint64(2 ** int(number_bits) - 1)).view(np.int64)
    repeats = np.flatnonzero(~starts_run)
    run_starts = np.flatnonzero(starts_run)
    firsts[order[repeats]] = order[run_starts[repeats - np.arange(1, len(repeats) + 1)]]

    # Rows that share only their hash with the first of their run are compared among themselves.
    suspects = np.flatnonzero(firsts != np.arange(n))
    differs = np.zeros(len(suspects), bool)
    for block in row_blocks(len(suspects), points.shape[1]):
        rows = suspects[block]
        differs[block] = (points.take(rows, 0) != points.take(firsts[rows], 0)).any(axis=1)
    if len(collided := suspects[differs]):
        _, places, inverse = np.unique(points[collided] + 0.0, True, True, axis=0)
        firsts[collided] = collided[places[inverse.ravel()]]
    return firsts


def _hashes(points: Floats) -> NDArray[np.uint64]:
    multipliers = np.random.default_rng(0).integers(2**63, size=points.shape[1], dtype=np.uint64)
    multipliers |= np.uint64(1)
    hashes = np.empty(len(points), np.uint64)
    for block in row_blocks(len(points), points.shape[1], CACHED_CELLS):
        bits = (points[block] + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
        bits ^= bits >> np.uint64(32)
        bits *= MIXER
        bits ^= bits >> np.uint64(32)
        hashes[block] = bits @ multipliers
    return hashes
