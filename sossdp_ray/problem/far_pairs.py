"""Cannot-links that are too many to list: all far pairs. Checks can take time quadratic in n."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices, row_blocks, unique_pairs
from sossdp_ray.system import stopping

TOLERANCE = 1e-9  # relative; a distance this near its limit keeps it


@dataclass(frozen=True)
class FarPairs:
    """No two `rows` that are more than `limit` apart share a cluster.

    After a stop, any method that compares rows may raise `StoppedError`.
    """

    rows: Floats  # of the problem
    owners: Indices  # the point that each is part of
    limit: float

    def merged(self, groups: Indices) -> "FarPairs":
        return replace(self, owners=groups[self.owners])

    def allows(self, labels: Indices) -> bool:
        return next(self.breaches(labels), None) is None

    def breaches(self, labels: Indices) -> Iterator[Indices]:
        """Pairs of rows, in batches: each with the farthest of its cluster, if that is too far."""
        batches = (pairs for members in self._clusters(labels) for pairs in self._farthest(members))
        for pairs in stopping.interruptible(batches):
            lengths = np.linalg.norm(self.rows[pairs[:, 0]] - self.rows[pairs[:, 1]], axis=1)
            is_far = lengths > self.limit * (1 + TOLERANCE)
            if is_far.any():
                yield pairs[is_far]

    def listed(self, most_rows: int | None = None) -> Indices:
        """As cannot-links of points: all, or those among that many evenly taken rows."""
        radii = _radii(self.rows)
        outer = np.flatnonzero(radii + radii.max() > self.limit)
        if most_rows:
            outer = outer[:: 1 + len(outer) // most_rows]
        rows = self.rows[outer]
        pairs = [NO_PAIRS]
        for block in stopping.interruptible(row_blocks(len(outer), len(outer) + 1)):
            is_far = cdist(rows[block], rows) > self.limit * (1 + TOLERANCE)
            i, j = np.nonzero(is_far & (outer[block, None] < outer))
            pairs.append(self.owners[np.column_stack([outer[block][i], outer[j]])])
        return unique_pairs(np.concatenate(pairs))

    def _clusters(self, labels: Indices) -> Iterator[Indices]:
        """The rows of each cluster that has more than one. The label -1 is no cluster."""
        of_rows = labels[self.owners] + 1
        order = np.argsort(of_rows, kind="stable")
        sizes = np.bincount(of_rows)
        ends = np.cumsum(sizes)
        for cluster in (1 + np.flatnonzero(sizes[1:] > 1)).tolist():
            yield order[ends[cluster] - sizes[cluster] : ends[cluster]]

    def _farthest(self, members: Indices) -> Iterator[Indices]:
        """Batches of pairs: each member with the farthest of those that could be too far from it.

        Two rows can be too far apart only if their distances from the mean sum to above the limit.
        """
        radii = _radii(self.rows[members])
        outer = np.flatnonzero(radii + radii.max() > self.limit)
        outer = outer[np.argsort(-radii[outer], kind="stable")]
        radii = radii[outer]
        members = members[outer]
        offsets = self.rows[members] - self.rows[members[:1]]
        half_squares = np.einsum("ij,ij->i", offsets, offsets) / 2
        for block in row_blocks(len(members), len(members) + 1):
            partners = max(int(np.count_nonzero(radii + radii[block.start] > self.limit)), 1)
            nearness = offsets[block] @ offsets[:partners].T
            nearness -= half_squares[:partners]
            yield np.column_stack([members[block], members[nearness.argmin(axis=1)]])


def _radii(rows: Floats) -> Floats:
    """Each row's distance from the mean of all."""
    return cdist(rows, [rows.mean(axis=0)])[:, 0]
