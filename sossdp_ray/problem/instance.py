"""What the searches work on: weighted points, and the primitives that the constraints became."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices, unique_pairs
from sossdp_ray.problem.clusters import spread
from sossdp_ray.problem.far_pairs import FarPairs
from sossdp_ray.problem.linear_limit import LinearLimit


class Primitive(Enum):
    """The terms in which constraints reach a search. The values are for messages."""

    CANNOT_LINKS = "cannot-links"
    FAR_PAIRS = "limits on distance"
    LINEAR_LIMIT = "limits on load"


@dataclass(frozen=True)
class Instance:
    """Partition `points` into at most `k` clusters, with each `apart` pair separated."""

    points: Floats  # n x d
    weights: Floats  # n; only constrained points may weigh 0
    apart: Indices  # pairs (i, j) with i < j, each once, in rising order
    k: int
    load_limit: LinearLimit | None = None
    far_pairs: FarPairs | None = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def primitives(self) -> set[Primitive]:
        """Those that this instance has. A search applies only if its `Scope` names them all."""
        is_present = {
            Primitive.CANNOT_LINKS: len(self.apart) > 0,
            Primitive.FAR_PAIRS: self.far_pairs is not None,
            Primitive.LINEAR_LIMIT: self.load_limit is not None,
        }
        return {primitive for primitive in Primitive if is_present[primitive]}

    @property
    def is_constrained(self) -> bool:
        return bool(self.primitives)

    def cost(self, labels: Indices) -> float:
        """The weighted sum of squares of a clustering."""
        return float(self.weights @ spread(self.points, self.weights, labels).errors)

    def allows(self, labels: Indices) -> bool:
        """Whether `labels` keeps every cannot-link and limit."""
        if np.any(labels[self.apart[:, 0]] == labels[self.apart[:, 1]]):
            return False
        if self.load_limit and not self.load_limit.allows(labels, self.k):
            return False
        return not self.far_pairs or self.far_pairs.allows(labels)

    def with_far_pairs(self, most_rows: int | None = None) -> "Instance":
        """With cannot-links in place of its far pairs: all, or those among `most_rows` rows."""
        if not self.far_pairs:
            return self
        pairs = np.concatenate([self.apart, self.far_pairs.listed(most_rows)])
        return replace(self, apart=unique_pairs(pairs), far_pairs=None)

    def with_weight(self) -> "Instance":
        """The points that have weight, and what the limits on load say of them."""
        if len(heavy := np.flatnonzero(self.weights > 0)) == len(self):
            return self
        return replace(
            self.select(heavy), load_limit=self.load_limit and self.load_limit.among(heavy)
        )

    def select(self, members: Indices, weights: Floats | None = None) -> "Instance":
        """Return some of the points, with the cannot-links that lie wholly among them.

        All else is dropped, so a search that bounds the result must say that it relaxes it.
        """
        pairs = NO_PAIRS
        if len(self.apart):  # only the members' own links are read, as there are many subsets
            low, high = np.searchsorted(self.apart[:, 0], [members, members + 1])
            begun = self.apart[np.concatenate([low[:0], *map(np.arange, low, high)])]
            inside = begun[np.isin(begun[:, 1], members)]
            order = np.argsort(members)
            pairs = unique_pairs(order[np.searchsorted(members, inside, sorter=order)])
        weights = self.weights[members] if weights is None else weights
        return Instance(self.points[members], weights, pairs, self.k)
