"""The price bound of a tree that branches on boxes. docs/certificates.md has the mathematics."""

import os
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from sossdp_ray.certificate.boxes import CORNER, Rules, least_over_leaves
from sossdp_ray.certificate.cells import DONE, MALFORMED, CellStack, Claim, follow
from sossdp_ray.certificate.charges import Limit
from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.frame import Mapped
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range
from sossdp_ray.certificate.retired.cells import version_2_bound

PRICE = Range.within(1e60)
LEVEL = Range.within(1e100)  # and shifts
TILT = Range(0, 1e100)
MOST_COLUMNS = 128
HALVINGS = 64  # of each axis, on average, on the way to a cell
LEAF_BYTES = 1 << 32  # of the deflated streams
STREAM_BYTES = 1 << 28  # of one stream
THREADS, SHARED_FROM = 8, 2000  # and the deflated bytes from which they are used
LEAST_SHOWN = 0.5  # of the claimed bound; a certificate that loses more to repairs is refused


class _NodeBound(NamedTuple):
    proved: float
    claimed: float  # what the prices would prove with no repair, less far more than their rounding


def prices_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The least bound over the leaves, each the best proved on its path from the root."""
    if "witnesses" in arrays:
        return version_2_bound(points, k, arrays)
    require(points.coordinates.shape[1] <= MOST_COLUMNS, "it has prices for too many columns")
    priced, pair_count = _priced_points(points, arrays)
    mapped = Mapped.of(priced, arrays)
    limit = _limit(priced, pair_count, arrays)
    table = np.ascontiguousarray(np.vstack([mapped.x.T, mapped.w]))

    node_bound = partial(_node_bound, table, pair_count, limit, k)
    bound, claimed = least_over_leaves(
        arrays, mapped.x.shape[1], k, LEAF_BYTES, node_bound, count=2
    )
    is_shown = bound >= LEAST_SHOWN * claimed
    require(is_shown, "its prices claim a bound that its cells do not show")
    return mapped.bound(bound, k)


def _priced_points(points: Points, arrays: Arrays) -> tuple[Points, int]:
    """The points that have prices, and how many cannot-linked pairs they begin with."""
    n = len(points)
    members = arrays.indices("members", (-1,), 0, n)
    require(len(members) and np.bincount(members).max() == 1, "it prices no point, or one twice")
    require(points.weights[members].all(), "it prices a point that has no weight")
    pair_count = int(arrays.indices("pair_count", (1,), 0, len(members) // 2 + 1)[0])
    pairs = np.sort(members[: 2 * pair_count].reshape(-1, 2))
    is_linked = np.isin(pairs @ (n, 1), np.sort(points.apart) @ (n, 1))
    require(is_linked.all(), "it keeps a pair apart that is not cannot-linked")
    sizes = points.sizes and points.sizes.part(members)
    return Points(
        points.coordinates[members], points.weights[members], pairs[:0], sizes
    ), pair_count


def _limit(priced: Points, pair_count: int, arrays: Arrays) -> Limit:
    if "tilt" not in arrays:
        return Limit(np.empty(0), 0.0, 0.0, 0.0)
    sizes = priced.sizes
    tilt = float(arrays.reals("tilt", (1,), TILT)[0])
    require(sizes and not pair_count, "it tilts its prices with no limits, or beside pairs")
    assert sizes is not None
    return Limit(np.ascontiguousarray(sizes.loads), float(sizes.low), sizes.high, tilt)


def _node_bound(
    table: Array, pair_count: int, limit: Limit, k: int, rules: Rules, leaf: Arrays
) -> _NodeBound:
    """For the mapped points, under the rules."""
    d = len(table) - 1
    weights = table[-1]
    prices = leaf.reals("prices", weights.shape, PRICE)
    levels = leaf.reals("levels", (1 + len(rules.signs),), LEVEL)
    level = float(levels[0])
    shifts = levels[1:]
    require(level >= 0 and (shifts * rules.signs >= 0).all(), "a level or shift has the wrong sign")
    box = leaf.reals("box", (2, d), CORNER)
    holds_all = (box[0] <= table[:d].min(axis=1)) & (table[:d].max(axis=1) < box[1])
    require(holds_all.all(), "its first cell leaves a point out")
    boxed = int(leaf.indices("boxed", (1,), 0, d + 1)[0])
    streams = leaf.octets("streams")
    sizes = leaf.indices("stream_sizes", (-1,), 1, STREAM_BYTES)
    claim = Claim(
        table=table,
        pair_count=pair_count,
        level=level,
        boxes=rules.boxes,
        shifts=shifts,
        faced_axes=rules.faced_axes(box),
        limit=limit,
        mean_price=float(prices.mean()),
    )
    threads = min(THREADS, os.cpu_count() or 1) if len(streams) >= SHARED_FROM else 1

    def repaired(thread: int) -> tuple[Array, float]:
        path = CellStack.of(box, boxed, deepest=(HALVINGS + 2 * len(shifts)) * d + 2)
        own = prices.copy()
        depth = 0
        level_deficit = 0.0
        for stream in _inflated(streams, sizes):
            depth, below = follow(claim, path, depth, stream, own, thread, threads)
            require(depth != MALFORMED, "its cells do not form a tree")
            level_deficit = max(level_deficit, below)
        require(depth == DONE, "its cells do not cover every mean")
        return own, level_deficit

    with ThreadPoolExecutor(threads) as pool:
        lowered, lacks = zip(*pool.map(repaired, range(threads)), strict=True)
    value = partial(_dual_value, weights, shifts=shifts, rules=rules, limit=limit, k=k)
    return _NodeBound(
        proved=value(np.minimum.reduce(lowered), level + max(lacks)),
        claimed=value(prices, level) - 1e-9 * float(weights @ np.abs(prices)),
    )


def _dual_value(
    weights: Array, prices: Array, level: float, shifts: Array, rules: Rules, limit: Limit, k: int
) -> float:
    """The bound that these prices give if no profit exceeds its level, less its rounding."""
    rounding = EPS * (len(weights) + 16) * (weights @ np.abs(prices))
    rounding += EPS * (2 * len(shifts) + 16) * (k + 1) * (level + np.abs(shifts).sum())
    total = limit.loads.sum()
    least = k * limit.low
    tilting = limit.tilt * (total - least + EPS * (len(weights) + 16) * (total + least))
    return float(weights @ prices - k * level - shifts @ rules.counts - tilting - rounding)


def _inflated(streams: bytes, sizes: Array) -> Iterator[Array]:
    for end, size in zip(np.cumsum(sizes).tolist(), sizes.tolist(), strict=True):
        inflater = zlib.decompressobj()
        stream = inflater.decompress(streams[end - size : end], STREAM_BYTES)
        require(inflater.eof, "a stream of cells is cut off or too long")
        yield np.frombuffer(stream, np.uint8)
