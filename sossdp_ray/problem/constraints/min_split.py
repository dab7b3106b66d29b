"""The least split between clusters, as must-links. Finding them can take time quadratic in n."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sossdp_ray.problem.arrays import (
    EPSILON,
    NO_PAIRS,
    Floats,
    Indices,
    components,
    row_blocks,
    unique_pairs,
)
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.outliers import Outliers
from sossdp_ray.problem.constraints.values import LENGTHS, checked_number
from sossdp_ray.problem.far_pairs import TOLERANCE
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.support import pairs_within
from sossdp_ray.system import stopping

TREE_COLUMNS = 10  # in more columns, a k-d tree is slower than comparing all pairs
BLOCK_ROWS = 1024  # that are compared or looked up between two checks for a stop


@dataclass(frozen=True)
class MinSplit(Constraint):
    """Any two `rows` that are less than `limit` apart share a cluster."""

    rows: Floats
    limit: float

    @property
    def title(self) -> str:
        return "min_split"

    @classmethod
    def of(cls, rows: Floats, min_split: Any) -> "MinSplit | None":
        """Validate the user's option. Return None if it sets no limit."""
        limit = checked_number("min_split", min_split, LENGTHS)
        return cls(rows, limit) if limit else None

    def beside(self, others: list[Constraint]) -> Constraint:
        has_outliers = any(isinstance(each, Outliers) for each in others)
        return SplitBesideOutliers(self.limit) if has_outliers else self

    @property
    def chain_name(self) -> str:
        return f"min_split {self.limit:g}, by the chain"

    def together(self) -> Indices:
        return self.links

    def stored(self, k: int) -> dict[str, Any]:
        return {"min_split": self.limit, "near_links": self.links}

    @cached_property
    def links(self) -> Indices:
        """Enough near pairs to connect all that near pairs do. A sweep finds them only once."""
        find = _links_by_trees if self.rows.shape[1] <= TREE_COLUMNS else _links_by_products
        return find(self.rows, self.limit * (1 - TOLERANCE))


@dataclass(frozen=True)
class SplitBesideOutliers(Constraint):
    """Two near rows are then no must-link, since either may be left out alone."""

    limit: float

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        pairs = pairs_within(rows.points, self.limit * (1 - TOLERANCE), "min_split beside outliers")
        return replace(rows, near_pairs=pairs)

    def stored(self, k: int) -> dict[str, Any]:
        return {"min_split": self.limit}


class _Forest:
    """A spanning forest of the near pairs that have been found so far."""

    def __init__(self, size: int) -> None:
        self.groups: Indices = np.arange(size)  # each row's component
        self._links = [NO_PAIRS]

    @property
    def links(self) -> Indices:
        return unique_pairs(np.concatenate(self._links))

    def add(self, pairs: Indices) -> None:
        """Join the components of these pairs, each of which lies in two different ones."""
        count = int(self.groups.max()) + 1
        ends = self.groups[pairs]
        firsts = np.unique(ends @ (count, 1), return_index=True)[1]
        # Each edge's weight is its place in `pairs`, counted from 1 as 0 would mean no edge.
        graph = coo_array((firsts + 1.0, tuple(ends[firsts].T.astype(np.int32))), (count, count))
        kept = minimum_spanning_tree(graph).data.astype(np.int64) - 1
        self._links.append(pairs[kept])
        self.groups = components(count, ends[kept])[self.groups]


def _links_by_trees(rows: Floats, reach: float) -> Indices:
    """Boruvka's method. Two components differ in some bit, so each bit's two sides are searched."""
    forest = _Forest(len(rows))
    bit = 0
    for _ in stopping.interruptible(itertools.count()):
        if 1 << bit > forest.groups.max():
            break
        pairs = _nearest_across(rows, (forest.groups >> bit) & 1 == 1, reach)
        bit += 1
        if len(pairs):
            forest.add(pairs)
            bit = 0
    return forest.links


def _nearest_across(rows: Floats, is_second: NDArray[np.bool_], reach: float) -> Indices:
    """Each row of the first side with the nearest of the second, if that is within `reach`."""
    firsts = np.flatnonzero(~is_second)
    seconds = np.flatnonzero(is_second)
    tree = KDTree(rows[seconds], balanced_tree=False)
    pairs = [NO_PAIRS]
    for block in stopping.interruptible(row_blocks(len(firsts), 1, BLOCK_ROWS)):
        distances, nearest = tree.query(rows[firsts[block]], distance_upper_bound=reach)
        is_near = distances < reach
        pairs.append(np.column_stack([firsts[block][is_near], seconds[nearest[is_near]]]))
    return np.concatenate(pairs)


def _links_by_products(rows: Floats, reach: float) -> Indices:
    """Compare all pairs by matrix products, and measure directly those that may be near."""
    forest = _Forest(len(rows))
    offsets = rows - rows.mean(axis=0)
    rounding = 4 * (rows.shape[1] + 4) * EPSILON
    squares = np.einsum("ij,ij->i", offsets, offsets) * (1 - rounding) - reach**2 / 2
    # Each product of a left and a right row is at most a squared distance, less reach².
    left = np.column_stack([-2 * offsets, squares, np.ones(len(rows))])
    right = np.column_stack([offsets, np.ones(len(rows)), squares])
    tiles = itertools.combinations_with_replacement(row_blocks(len(rows), 1, BLOCK_ROWS), 2)
    for first, second in stopping.interruptible(tiles):
        may_join = left[first] @ right[second].T <= 0
        may_join &= forest.groups[first, None] != forest.groups[second]
        ones = np.flatnonzero(may_join.any(axis=1)) + first.start
        others = np.flatnonzero(may_join.any(axis=0)) + second.start
        joins = cdist(rows[ones], rows[others]) < reach
        i, j = np.nonzero(joins & (forest.groups[ones, None] != forest.groups[others]))
        if len(i):
            forest.add(np.column_stack([ones[i], others[j]]))
    return forest.links
