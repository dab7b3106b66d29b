"""In place of the matrix: for some candidates, the rows that they could serve below a cap."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices, Singles, row_blocks
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ThreadPool

BLOCK_PAIRS = 1 << 18  # dissimilarities that are held at once
FUSED_METRIC = "sqeuclidean"  # whose profits are summed with no block of dissimilarities
FUSED_TERMS = 1 << 26  # coordinates of such pairs, between two checks for a stop
TILE = 512  # rows that stay in the cache while all of a block's candidates see them


class Lists(NamedTuple):
    """Candidate c serves `rows[starts[c]:starts[c + 1]]`, at weighted costs in some unit."""

    candidates: Indices
    starts: Indices
    rows: NDArray[np.int32]
    costs: Singles


def pair_work(costs: MedoidCosts) -> float:
    """Return the work of one dissimilarity."""
    columns = 0 if costs.metric == "precomputed" else costs.data.shape[1]
    return WORK.medoid_pair + WORK.medoid_coordinate * columns


def profit_work(costs: MedoidCosts) -> float:
    """Return the work that one row adds to one candidate's profit."""
    if costs.metric == FUSED_METRIC:
        return WORK.medoid_fused_coordinate * (costs.data.shape[1] + 2)
    return pair_work(costs)


def listed(
    costs: MedoidCosts,
    scales: Floats,
    caps: Floats,
    order: Indices,
    least: int,
    most_entries: float,
) -> Lists:
    """List the candidates in this order, until there are `least` of them and entries enough.

    A row's costs are multiplied by its entry of `scales`, and those below its cap are listed.
    """
    counts = []
    rows = []
    entries = []
    total = done = 0
    for part in row_blocks(len(order), len(caps), BLOCK_PAIRS):
        block = costs.columns(order[part])
        own_counts, own_rows, own_entries = _below(block, scales, caps)
        counts.append(own_counts)
        rows.append(own_rows)
        entries.append(own_entries)
        total += len(own_rows)
        done += len(block)
        if done >= least and total >= most_entries:
            break
    starts = np.append(0, np.cumsum(np.concatenate(counts)))
    return Lists(order[:done].copy(), starts, np.concatenate(rows), np.concatenate(entries))


def profits(
    costs: MedoidCosts,
    weights: Floats,
    prices: Floats,
    candidates: Indices,
    pool: ThreadPool,
    rows: Indices | None = None,
) -> Floats:
    """Return sum_i w_i max(y_i - D_ij, 0) for each candidate j, over all the rows or some."""
    chosen = slice(None) if rows is None else rows
    weights = np.array(weights[chosen])
    prices = np.array(prices[chosen])

    is_fused = costs.metric == FUSED_METRIC
    if is_fused:
        by_column = np.ascontiguousarray(costs.data[chosen].T)
        # A square below its price differs from SciPy's by less than this much of that price.
        prices *= 1 + 4 * (len(by_column) + 2) * EPSILON

    def of_block(part: slice) -> Floats:
        stopping.check()
        if is_fused:
            return _hinge_sums_of_squares(costs.data[candidates[part]], by_column, weights, prices)
        return _hinge_sums(costs.columns(candidates[part], rows), weights, prices)

    pairs = FUSED_TERMS // costs.data.shape[1] if is_fused else BLOCK_PAIRS
    return np.concatenate(pool.map(of_block, row_blocks(len(candidates), len(prices), pairs)))


@kernel
def _below(
    block: Floats, scales: Floats, caps: Floats
) -> tuple[Indices, NDArray[np.int32], Singles]:
    counts = np.zeros(len(block), np.int64)
    total = 0
    for c in range(len(block)):
        for i in range(len(caps)):
            counts[c] += block[c, i] * scales[i] < caps[i]
        total += counts[c]
    rows = np.empty(total + 1, np.int32)
    entries = np.empty(total + 1, np.float32)
    at = 0
    for c in range(len(block)):
        for i in range(len(caps)):  # with no branch, which could not be predicted
            rows[at] = i
            entries[at] = block[c, i] * scales[i]
            at += block[c, i] * scales[i] < caps[i]
    return counts, rows[:total], entries[:total]


@kernel
def _hinge_sums(block: Floats, weights: Floats, prices: Floats) -> Floats:
    sums = np.empty(len(block))
    for c in range(len(block)):
        total = 0.0
        for i in range(len(prices)):
            total += weights[i] * max(prices[i] - block[c, i], 0.0)
        sums[c] = total
    return sums


@kernel
def _hinge_sums_of_squares(
    candidates: Floats, by_column: Floats, weights: Floats, prices: Floats
) -> Floats:
    sums = np.zeros(len(candidates))
    gains = np.empty(TILE)
    for low in range(0, len(prices), TILE):
        own_prices = prices[low : low + TILE]
        own_weights = weights[low : low + TILE]
        for c in range(len(candidates)):
            for i in range(len(own_prices)):
                gains[i] = own_prices[i]
            for column in range(len(by_column)):
                values = by_column[column, low : low + TILE]
                centre = candidates[c, column]
                for i in range(len(values)):
                    gains[i] -= (values[i] - centre) ** 2
            total = 0.0
            for i in range(len(own_prices)):
                total += own_weights[i] * max(gains[i], 0.0)
            sums[c] += total
    return sums
