"""The problem that a certificate states, if its objective has pair costs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.pair_costs import GraphCosts, KernelCosts, PairCosts
from sossdp_ray.certificate.points import Points, joined
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range

CUTS = ("normalized cut", "ratio cut")
HEAVY_MARGIN = 1e-9  # relative, for sums of edges that were rounded in another order


def edges_of(adjacency: Any) -> Array:
    """Return a row (i, j, weight) with i < j for each edge of a symmetric matrix, in order."""
    entries = coo_array(adjacency)
    table = np.column_stack([entries.row, entries.col, entries.data])[entries.row < entries.col]
    return table[np.lexsort((table[:, 1], table[:, 0]))]


def pair_rows(data: Array, objective: dict[str, Any], weights: Array, apart: Array) -> Points:
    """`data` is the table of a graph's edges, or else the points. A graph has its own weights."""
    n = len(weights)
    costs: PairCosts
    if objective["name"] in CUTS:
        costs = GraphCosts.of(n, data)
        weights = np.ones(n) if objective["name"] == "ratio cut" else costs.adjacency.sum(axis=1)
    else:
        require(objective["name"] == "kernel k-means", "its objective is unknown")
        costs = KernelCosts.of(data, objective["kernel"], objective["gamma"])
    return Points(np.empty((n, 0)), weights, apart, pair_costs=costs)


def raised(rows: Points) -> Points:
    """Return the rows with a constant in all their squares, so that no clustering is below 0."""
    costs = rows.pair_costs
    if isinstance(costs, KernelCosts):
        return replace(rows, pair_costs=replace(costs, added=-costs.lowest))
    return rows


def lowered(rows: Points, bound: float) -> float:
    """Turn a bound for the computed squares of the `raised` rows into one for the true squares."""
    costs = rows.pair_costs
    if costs is None:
        return bound
    half_weight = float(rows.weights.sum()) / 2 * (1 + costs.slip)
    bound -= (costs.added + 2 * costs.error) * half_weight * (1 + 4 * EPS)
    return bound if costs.added else max(bound, 0.0)


def with_heavy_edges(rows: Points, chains: Array, arrays: Arrays) -> tuple[Array, float]:
    """Return the chains joined along heavy edges, and the least that parting such a group costs."""
    costs = rows.pair_costs
    if not isinstance(costs, GraphCosts) or "uncut_weight" not in arrays:
        return chains, math.inf
    least = arrays.reals("uncut_weight", (1,), Range(1e-100, 1e100))[0] * (1 - HEAVY_MARGIN)
    while (heavy := (costs.merged(rows.weights, chains).adjacency >= least).tocoo()).nnz:
        chains = joined(heavy.shape[0], np.column_stack([heavy.row, heavy.col]))[chains]
    return chains, float(4 * least / rows.weights.sum() * (1 - 4 * costs.slip))


def check_groups(rows: Points, chains: Array, groups: Array, k: int) -> None:
    """A group lies in one of the `chains`, but for rows that are weightless and unconstrained."""
    has_weight = rows.weights > 0
    require(np.bincount(groups, rows.weights).all(), "one of its groups has no weight")
    is_alone = np.bincount(chains)[chains] == 1
    is_free = not (len(rows.apart) or rows.sizes) and is_alone[~has_weight].all()
    require(is_free or has_weight.all(), "it has weightless rows under constraints")
    pairs = np.unique(np.column_stack([groups, chains])[has_weight], axis=0)
    is_by_chain = len(pairs) == groups.max() + 1
    require(k == 1 or is_by_chain, "it merges rows that an optimum may have to separate")
