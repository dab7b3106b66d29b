"""Contract the edges that no optimal cut has. The SDP cannot resolve a cut far below its edges.

If a weight of t joins two clusters, they cost at least t / W_a + t / W_b >= 4 t / W, where W is
the weight of all the vertices. So such an edge is uncut in any clustering that costs less.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree

from sossdp_ray.problem.arrays import Floats, Indices, components
from sossdp_ray.problem.objectives.cuts import Cut, contracted

MOST_VERTICES = 65_535  # no larger graph fits an SDP
MARGIN = 1.01  # over the weight at which an edge would cost as much as the known clustering


def uncut_weight(cut: Cut, weights: Floats, k: int) -> float:
    """Return a weight from which no optimal cut has an edge, without constraints."""
    if len(weights) > MOST_VERTICES:
        return np.inf
    cost = cut.cost(weights, _single_linkage(cut.adjacency, weights, k))
    return MARGIN * cost * float(weights.sum()) / 4 if cost else np.inf


def heavy_groups(adjacency: csr_array, uncut: float) -> Indices:
    """Return each vertex's group, once no two groups are joined by a weight of `uncut`."""
    groups = np.arange(adjacency.shape[0])
    while (heavy := (adjacency >= uncut).tocoo()).nnz:
        merged = components(adjacency.shape[0], np.column_stack([heavy.row, heavy.col]))
        adjacency = contracted(adjacency, merged)
        groups = merged[groups]
    return groups


def _single_linkage(adjacency: csr_array, weights: Floats, k: int) -> Indices:
    """Return k clusters, or the components if they are more. Weightless vertices stay alone.

    An edge counts by its share of its lighter end, so that no stray vertex becomes a cluster.
    """
    edges = adjacency.tocoo()
    lengths = np.minimum(weights[edges.row], weights[edges.col]) / edges.data
    forest = minimum_spanning_tree(
        csr_array((lengths, (edges.row, edges.col)), edges.shape)
    ).tocoo()
    kept = np.argsort(forest.data, kind="stable")[: np.count_nonzero(weights) - k]
    return components(len(weights), np.column_stack([forest.row[kept], forest.col[kept]]))
