"""The greatest diameter of a cluster, kept as a rule, and the least split, as must-links."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sossdp_ray.model.instance import (
    BLOCK_CELLS,
    NO_PAIRS,
    Floats,
    Indices,
    components,
    unique_pairs,
)

TOLERANCE = 1e-9  # relative; a distance this near its limit keeps it


@dataclass(frozen=True)
class Diameter:
    """No two `rows` that are more than `limit` apart share a cluster."""

    rows: Floats  # of the problem
    owners: Indices  # the point that each is part of
    limit: float

    def merged(self, groups: Indices) -> "Diameter":
        return replace(self, owners=groups[self.owners])

    def allows(self, labels: Indices) -> bool:
        return next(self.breaches(labels), None) is None

    def breaches(self, labels: Indices) -> Iterator[Indices]:
        """Pairs of rows, in batches: each with the farthest of its cluster, if that is too far."""
        of_rows = labels[self.owners]
        order, sizes = np.argsort(of_rows, kind="stable"), np.bincount(of_rows)
        ends = np.cumsum(sizes)
        for end, size in zip(ends[sizes > 1].tolist(), sizes[sizes > 1].tolist(), strict=True):
            outer = self._outer(order[end - size : end])
            for block, distances in self._blocks(outer):
                is_far = distances.max(axis=1) > self.limit * (1 + TOLERANCE)
                if is_far.any():
                    yield np.column_stack([block, outer[distances.argmax(axis=1)]])[is_far]

    def far_pairs(self, most_rows: int | None = None) -> Indices:
        """As cannot-links of points: all, or those among that many evenly taken rows."""
        outer = self._outer(np.arange(len(self.rows)))
        outer = outer[:: 1 + len(outer) // most_rows] if most_rows else outer
        pairs = [NO_PAIRS]
        for block, distances in self._blocks(outer):
            i, j = np.nonzero((distances > self.limit * (1 + TOLERANCE)) & (block[:, None] < outer))
            pairs.append(self.owners[np.column_stack([block[i], outer[j]])])
        return unique_pairs(np.concatenate(pairs))

    def _outer(self, members: Indices) -> Indices:
        """Those far enough from their middle to be too far from another."""
        rows = self.rows[members]
        radii = cdist(rows, [rows.min(axis=0) / 2 + rows.max(axis=0) / 2])[:, 0]
        return members[radii + radii.max() > self.limit]

    def _blocks(self, members: Indices) -> Iterator[tuple[Indices, Floats]]:
        rows, step = self.rows[members], 1 + BLOCK_CELLS // (len(members) + 1)
        for start in range(0, len(members), step):
            yield members[start : start + step], cdist(rows[start : start + step], rows)


def near_links(points: Floats, split: float) -> Indices:
    """Pairs closer than `split`, enough to connect all that such pairs do (Boruvka's way).

    Two components differ in some bit of their numbers, so each bit's two sides are searched.
    """
    links, groups, reach = [NO_PAIRS], np.arange(len(points)), split * (1 - TOLERANCE)
    bit = 0
    while 1 << bit <= groups.max():
        is_set = (groups >> bit) & 1 == 1
        ones, zeros = np.flatnonzero(is_set), np.flatnonzero(~is_set)
        distances, nearest = KDTree(points[ones]).query(points[zeros], distance_upper_bound=reach)
        is_near = distances < reach
        pairs = np.column_stack([zeros[is_near], ones[nearest[is_near]]])
        bit += 1
        if len(pairs):
            joined, firsts = np.unique(groups[pairs], axis=0, return_index=True)
            links.append(pairs[firsts])
            groups, bit = components(int(groups.max()) + 1, joined)[groups], 0
    return unique_pairs(np.concatenate(links))
