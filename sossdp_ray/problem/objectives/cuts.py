"""The normalized cut and the ratio cut of a graph.

Both are the sum over the clusters of (the weight of the edges that leave it) / (its weight). With
the Laplacian L, the squares are D_ij = 2 L_ij / (w_i w_j).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, triu

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.objectives.base import Geometry, PairCosts

GUIDE_COLUMNS = 3  # few, since the multilevel search hardly uses them
GUIDE_STEPS = 10  # of averaging over neighbours


@dataclass(frozen=True)
class Cut(PairCosts):
    kind: str  # "normalized" or "ratio"
    adjacency: csr_array  # symmetric, with positive entries and an empty diagonal
    rounding: float = 0.0

    geometry = Geometry.GRAPH

    @classmethod
    def of(cls, kind: str, adjacency: csr_array) -> "Cut":
        return cls(kind, adjacency, rounding=_rounding_of_sums(adjacency))

    def vertex_weights(self) -> Floats:
        if self.kind == "ratio":
            return np.ones(self.adjacency.shape[0])
        return self.adjacency.sum(axis=1)

    def stated(self) -> dict[str, Any]:
        return {"name": f"{self.kind} cut"}

    def squares(self, weights: Floats) -> Floats:
        matrix = self.adjacency.toarray()
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        matrix *= -2 / weights
        matrix /= weights[:, None]
        return matrix

    def errors(self, weights: Floats, labels: Indices) -> Floats:
        leaving = self._leaving(labels)
        masses = np.bincount(labels, weights)[labels]
        cuts = np.bincount(labels, leaving)[labels]
        return (2 * leaving / weights - cuts / masses) / masses

    def cost(self, weights: Floats, labels: Indices) -> float:
        masses = np.bincount(labels, weights)
        cuts = np.bincount(labels, self._leaving(labels))
        return float(np.sum(cuts[masses > 0] / masses[masses > 0]))

    def merged(self, weights: Floats, groups: Indices) -> "Cut":
        rounding = self.rounding + _rounding_of_sums(self.adjacency)
        adjacency = contracted(self.adjacency, groups)
        adjacency.sum_duplicates()  # or SciPy would sort it later, when it may be read-only
        return replace(self, adjacency=adjacency, rounding=rounding)

    def guide(self, weights: Floats) -> Floats:
        """Random coordinates, which are then averaged over neighbours a few times."""
        degrees = self.adjacency.sum(axis=1)[:, None]
        degrees[degrees == 0] = 1
        coordinates = np.random.default_rng(0).standard_normal((len(weights), GUIDE_COLUMNS))
        for _ in range(GUIDE_STEPS):
            coordinates = (coordinates + self.adjacency @ coordinates / degrees) / 2
        return coordinates

    def cheapest_clusters(self, weights: Floats, labels: Indices, weightless: Indices) -> Indices:
        """An isolated vertex costs nothing anywhere, so it joins the heaviest cluster."""
        return np.full(len(weightless), np.bincount(labels, weights).argmax())

    def _leaving(self, labels: Indices) -> Floats:
        """Return the weight of each vertex's edges to other clusters."""
        graph = self.adjacency
        is_cut = np.repeat(labels, np.diff(graph.indptr)) != labels[graph.indices]
        places = np.flatnonzero(is_cut)
        owners = np.searchsorted(graph.indptr, places, side="right") - 1
        return np.bincount(owners, graph.data[places], len(labels)).astype(np.float64)


def contracted(adjacency: csr_array, groups: Indices) -> csr_array:
    """Return the graph of the groups, without the edges inside them."""
    n = len(groups)
    membership = csr_array((np.ones(n), groups.astype(np.int32), np.arange(n + 1, dtype=np.int32)))
    graph = csr_array(membership.T) @ (adjacency @ membership)
    owners = np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))
    graph.data[owners == graph.indices] = 0
    graph.eliminate_zeros()
    return graph


def edge_table(adjacency: csr_array) -> Floats:
    """Return a row (i, j, weight) with i < j for each edge, in rising order."""
    upper = triu(adjacency, format="csr").sorted_indices().tocoo()
    return np.column_stack([upper.row, upper.col, upper.data])


def _rounding_of_sums(adjacency: csr_array) -> float:
    """No term is negative, and a sum over the edges is taken as n sums of at most n terms."""
    return 4 * EPSILON * (adjacency.shape[0] + 8)
