"""Inequalities on single rows: each needs some of its neighbours in its own cluster."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from sossdp_ray.problem.arrays import Floats, Indices

MOST_NEAR_PAIRS = 10_000_000  # since they are all listed
SAMPLED_ROWS = 500  # from which the number of near pairs is estimated


@dataclass(frozen=True)
class Support:
    """Row r has `neighbours[r, p]` neighbours in point p, and needs `least` in its cluster."""

    neighbours: Any  # a sparse matrix of rows x points
    owners: Indices  # the point that each row is part of
    least: int

    def merged(self, groups: Indices) -> "Support":
        n = len(groups)
        merging = csr_array((np.ones(n), (np.arange(n), groups)))
        return replace(self, neighbours=self.neighbours @ merging, owners=groups[self.owners])

    def lacking(self, labels: Indices, k: int) -> Indices:
        """Return the rows of the first k clusters that have too few neighbours there."""
        own = labels[self.owners]
        rows = np.repeat(np.arange(len(own)), np.diff(self.neighbours.indptr))
        is_beside = labels[self.neighbours.indices] == own[rows]
        counts = np.bincount(rows, self.neighbours.data * is_beside, len(own))
        return np.flatnonzero((counts < self.least) & (own < k))


def pairs_within(rows: Floats, reach: float, option: str) -> Indices:
    """Return the pairs of rows that are at most `reach` apart, unless they are far too many."""
    tree = KDTree(rows)
    sample = rows[:: 1 + len(rows) // SAMPLED_ROWS]
    count = tree.query_ball_point(sample, reach, return_length=True).mean() * len(rows) / 2
    if count > MOST_NEAR_PAIRS:
        raise ValueError(
            f"{option} puts about {count:,.0f} pairs of rows within reach of each other, and the "
            f"most is {MOST_NEAR_PAIRS:,}"
        )
    return tree.query_pairs(reach, output_type="ndarray").astype(np.int64)
