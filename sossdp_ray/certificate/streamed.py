"""Check a certificate of streamed data, by passes. docs/certificates.md has the mathematics."""

import math
import os
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.certificate.checking import LIST_BYTES, Verification, check_part, opened
from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.lattice import Corners, Shares
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range, trapping
from sossdp_ray.system import archive

CENTRE = Range.within(1e101)
PART_BYTES = 1 << 31  # the most that the certificate of one shard, or of the corners, may have
WAVE_BYTES = 2e9  # of rows whose shards' certificates are in memory at once
DISTANCES = 1 << 20  # at once
MOST_SPECTRAL_COLUMNS = 2048
MULTIPLIER = 0x9E3779B97F4A7C15  # of the hash that gives a row its shard


@dataclass(frozen=True)
class _Sums:
    """Of some rows. The moments are of those that are in no witnessed shard."""

    cost: float
    sizes: Array  # by cluster
    shard_rows: Array  # by shard
    moments: Array

    @classmethod
    def total(cls, parts: Iterable["_Sums"]) -> "_Sums":
        return reduce(cls._plus, parts)

    def _plus(self, other: "_Sums") -> "_Sums":
        return _Sums(
            self.cost + other.cost,
            self.sizes + other.sizes,
            self.shard_rows + other.shard_rows,
            self.moments + other.moments,
        )


def check_streamed(path: str | os.PathLike[str], rows: Any, origin: Array) -> Verification:
    """`rows` passes over blocks of `points`, `weights` and `positions`. Any origin is valid."""
    with opened(path) as (zipped, manifest):
        k = manifest["k"]
        method = manifest["method"]
        require(type(k) is int and 1 <= k <= len(rows), "k is out of range")
        require(method in ("lattice", "shards"), "its method is unknown")
        arrays = Arrays(zipped, LIST_BYTES + 8 * k * len(origin))
        centres = arrays.reals("centers", (k, len(origin)), CENTRE)
        count = int(arrays.indices("shard_count", (1,), 1, min(len(rows), 1 << 22) + 1)[0])
        is_witnessed = np.isin(np.arange(count), arrays.indices("witnessed", (-1,), 0, count))
        sums = rows.summed("check", partial(_sums, centres, origin, is_witnessed), _Sums.total)
        n = int(sums.sizes.sum())
        if method == "lattice":
            bound = _lattice_bound(zipped, arrays, rows, len(origin), k)
        else:
            bound = _shards_bound(zipped, rows, is_witnessed, sums.shard_rows, k)
            bound = (bound + _spectral_bound(sums.moments, k, n)) * (1 - 2 * EPS * (count + 8))
    objective = sums.cost
    require(
        bound <= objective * (1 + EPS * (n + 16)), "its bound is above its own clustering's cost"
    )
    bound = min(bound, objective)
    gap = 1 - bound / objective if objective else 0.0
    return Verification(
        objective, bound, gap, n, k, must_links=0, cannot_links=0, weights=np.empty(0)
    )


def _shard_of(count: int, positions: Array) -> Array:
    """A function of the position alone, so that each row is in exactly one shard."""
    mixed = np.multiply((positions // count).view(np.uint64), np.uint64(MULTIPLIER))
    mixed = np.multiply(np.bitwise_xor(mixed, mixed // 2**32), np.uint64(MULTIPLIER))
    return (positions + (mixed // 2**32).view(np.int64)) % count


def _sums(centres: Array, origin: Array, is_witnessed: Array, block: Any) -> _Sums:
    k = len(centres)
    shards = _shard_of(len(is_witnessed), block.positions)
    cost = 0.0
    sizes = np.zeros(k, np.int64)
    moments = np.empty((0, 0))
    step = max(DISTANCES // k, 1)
    with trapping():
        for low in range(0, len(shards), step):
            squares = cdist(block.points[low : low + step], centres, "sqeuclidean")
            labels = squares.argmin(axis=1)
            cost += block.weights[low : low + step] @ squares[np.arange(len(labels)), labels]
            sizes += np.bincount(labels, minlength=k)
        if k <= len(origin) <= MOST_SPECTRAL_COLUMNS:
            rest = ~is_witnessed[shards]
            extended = np.pad(block.points[rest] - origin, ((0, 0), (1, 0)), constant_values=1)
            moments = (extended.T * block.weights[rest]) @ extended
    return _Sums(float(cost), sizes, np.bincount(shards, minlength=len(is_witnessed)), moments)


def _spectral_bound(moments: Array, k: int, n: int) -> float:
    """Return the scatter less its k - 1 largest eigenvalues."""
    if not moments.size or moments[0, 0] == 0:
        return 0.0
    with trapping():
        scatter = moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:] / moments[0, 0])
        explained = np.linalg.eigvalsh(scatter)[::-1][: k - 1].sum()
        margin = 16 * k * EPS * (n + 8 * len(moments)) * np.trace(moments[1:, 1:])
        return max(float(np.trace(scatter) - explained - margin), 0.0)


def _lattice_bound(zipped: zipfile.ZipFile, arrays: Arrays, rows: Any, d: int, k: int) -> float:
    corners = Corners.read(arrays, d)
    proof = archive.read_bytes(zipped, "parts/0.zip", PART_BYTES)
    for_corners = check_part(proof, corners.coordinates, corners.weights, k)
    shares = rows.summed("check lattice", partial(_shares, corners.exponent), Shares.total)
    with trapping():
        return corners.bound(for_corners, shares)


def _shares(exponent: int, block: Any) -> Shares:
    with trapping():
        return Shares.of(block.points, block.weights, exponent)


def _shards_bound(
    zipped: zipfile.ZipFile, rows: Any, is_witnessed: Array, shard_rows: Array, k: int
) -> float:
    count = len(is_witnessed)
    bounds: dict[int, float] = {}
    for wave in rows.waves(np.flatnonzero(is_witnessed).tolist(), count, WAVE_BYTES):
        stored = {
            shard: archive.read_bytes(zipped, f"parts/{shard}.zip", PART_BYTES) for shard in wave
        }
        # As arrays, the workers of one machine share them.
        proofs = {shard: np.frombuffer(data, np.uint8) for shard, data in stored.items()}
        of_shard = partial(_shard_bound, proofs, shard_rows, k)
        bounds |= dict(rows.by_group("check shards", partial(_shard_of, count), wave, of_shard))
    return math.fsum(bounds.values())


def _shard_bound(
    proofs: dict[int, Array], shard_rows: Array, k: int, shard: int, block: Any
) -> tuple[int, float]:
    is_own = (_shard_of(len(shard_rows), block.positions) == shard).all()
    is_once = (np.diff(block.positions) > 0).all() and len(block.positions) == shard_rows[shard]
    require(is_own and is_once, f"shard {shard} was not given exactly its own rows")
    return shard, check_part(proofs[shard].tobytes(), block.points, block.weights, k)
