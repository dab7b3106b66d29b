"""What the searches work on: weighted points, and the primitives that the constraints became."""

from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices, unique_pairs
from sossdp_ray.problem.cluster_limits import ClusterLimits
from sossdp_ray.problem.clusters import spread
from sossdp_ray.problem.far_pairs import FarPairs
from sossdp_ray.problem.leaving_out import LeavingOut
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.problem.objectives.base import Geometry, PairCosts
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.problem.support import Support


class Primitive(Enum):
    """The terms in which constraints reach a search. The values are for messages."""

    CANNOT_LINKS = "cannot-links"
    FAR_PAIRS = "limits on distance"
    LINEAR_LIMIT = "limits on load"
    CLUSTER_LIMITS = "limits for each cluster"
    FIXED_CENTRES = "fixed centres"
    LEAVING_OUT = "outliers"
    SUPPORT = "a least density"
    NEAR_PAIRS = "a least split beside outliers"


BASIC = {Primitive.CANNOT_LINKS, Primitive.FAR_PAIRS, Primitive.LINEAR_LIMIT}


@dataclass(frozen=True)
class Instance:
    """Partition `points` into at most `k` clusters, with each `apart` pair separated.

    In one that `is_general`, only clusters with a fixed centre may be empty. With `pair_costs`
    none may, and the points only guide the heuristics.
    """

    points: Floats  # n x d
    weights: Floats  # n; only constrained points may weigh 0
    apart: Indices  # pairs (i, j) with i < j, each once, in rising order
    k: int
    load_limit: LinearLimit | None = None
    far_pairs: FarPairs | None = None
    cluster_limits: ClusterLimits | None = None  # which then imply the `load_limit`
    fixed_centres: Floats = field(default_factory=lambda: np.empty((0, 0)))  # of the first clusters
    leaving_out: LeavingOut | None = None  # under the label k
    supports: tuple[Support, ...] = ()
    # Each of these pairs is together, unless one of its points is left out.
    near_pairs: Indices = field(default_factory=lambda: NO_PAIRS)
    pair_costs: PairCosts | None = None
    medoids: MedoidCosts | None = None  # then a clustering's labels only mark its medoids

    def __len__(self) -> int:
        return len(self.points)

    @property
    def geometry(self) -> Geometry:
        costs = self.pair_costs or self.medoids
        return costs.geometry if costs else Geometry.COORDINATES

    @property
    def primitives(self) -> set[Primitive]:
        """Those that this instance has. A search applies only if its `Scope` names them all."""
        is_present = {
            Primitive.CANNOT_LINKS: len(self.apart) > 0,
            Primitive.FAR_PAIRS: self.far_pairs is not None,
            Primitive.LINEAR_LIMIT: self.load_limit is not None,
            Primitive.CLUSTER_LIMITS: self.cluster_limits is not None,
            Primitive.FIXED_CENTRES: len(self.fixed_centres) > 0,
            Primitive.LEAVING_OUT: self.leaving_out is not None,
            Primitive.SUPPORT: len(self.supports) > 0,
            Primitive.NEAR_PAIRS: len(self.near_pairs) > 0,
        }
        return {primitive for primitive in Primitive if is_present[primitive]}

    @property
    def is_constrained(self) -> bool:
        return bool(self.primitives)

    @cached_property
    def is_general(self) -> bool:
        """Whether the clusters' numbers may matter, and splitting one may break a constraint."""
        return not self.primitives <= BASIC

    @property
    def label_count(self) -> int:
        return 2 if self.medoids else self.k + (self.leaving_out is not None)

    @cached_property
    def label_limits(self) -> ClusterLimits:
        """The linear limits for each label. The last one counts the rows that are left out."""
        limits = self.cluster_limits or ClusterLimits(
            np.empty((len(self), 0)), np.empty((self.k, 0))
        )
        if not self.leaving_out:
            return limits
        most = np.pad(limits.most, ((0, 1), (0, 1)), constant_values=np.inf)
        most[-1, -1] = self.leaving_out.most
        return ClusterLimits(np.column_stack([limits.loads, self.leaving_out.rows]), most)

    @cached_property
    def types(self) -> Indices:
        """For each label, the first that it could be exchanged with."""
        types = np.arange(self.label_count)
        free = types[len(self.fixed_centres) : self.k]
        most = self.label_limits.most[free]
        if len(free):
            types[free] = free[(most[:, None] == most).all(axis=2).argmax(axis=1)]
        return types

    def basic(self) -> "Instance":
        """Return it with only the basic primitives. With outliers, that is no relaxation."""
        limits = self.load_limit, self.far_pairs
        return Instance(
            self.points, self.weights, self.apart, self.k, *limits, pair_costs=self.pair_costs
        )

    def errors(self, labels: Indices) -> Floats:
        """Return each point's squared distance from the mean of its cluster."""
        if self.pair_costs:
            return self.pair_costs.errors(self.weights, labels)
        return spread(self.points, self.weights, labels).errors

    def cost_of_singletons(self) -> float:
        """Return the cost with each point in a cluster of its own."""
        return self.cost(np.arange(len(self))) if self.pair_costs else 0.0

    def cost(self, labels: Indices) -> float:
        """The weighted sum of squares of a clustering, plus what its outliers cost."""
        if self.medoids:
            return self.medoids.cost(self.weights, np.flatnonzero(labels))
        if self.pair_costs:
            return self.pair_costs.cost(self.weights, labels)
        errors = self.errors(labels)
        if fixed := len(self.fixed_centres):
            offsets = self.points[labels < fixed] - self.fixed_centres[labels[labels < fixed]]
            errors[labels < fixed] = np.square(offsets).sum(axis=1)
        if not self.leaving_out:
            return float(self.weights @ errors)
        errors[labels == self.k] = self.leaving_out.cost
        return float(self.weights @ errors + self.leaving_out.scatters[labels < self.k].sum())

    def centres(self, labels: Indices) -> Floats:
        """Return the centres of the k clusters, by their labels."""
        means = spread(self.points, self.weights, labels).means
        centres = np.resize(means, (self.k, self.points.shape[1]))
        if len(self.fixed_centres):
            centres[: len(self.fixed_centres)] = self.fixed_centres
        return centres

    def label_costs(self, centres: Floats) -> Floats:
        """Return what each point costs under each label, given the k clusters' centres."""
        costs = cdist(self.points, centres, "sqeuclidean") * self.weights[:, None]
        if not self.leaving_out:
            return costs
        costs += self.leaving_out.scatters[:, None]
        return np.column_stack([costs, self.leaving_out.cost * self.weights])

    def allows(self, labels: Indices) -> bool:
        """Whether `labels` keeps every primitive."""
        if self.medoids:
            return bool(np.count_nonzero(labels) == self.k and labels[self.medoids.fixed].all())
        if len(self.clashes(labels)):
            return False
        if self.pair_costs and not np.bincount(labels, self.weights, self.k).all():
            return False
        if self.load_limit and not self.load_limit.allows(labels, self.k):
            return False
        if self.is_general and not self._keeps_general(labels):
            return False
        return not self.far_pairs or self.far_pairs.allows(self.with_outliers_marked(labels))

    def clashes(self, labels: Indices) -> Indices:
        """Return the cannot-links that are broken."""
        ones, others = labels[self.apart].T
        return self.apart[(ones == others) & (ones != self.k)]

    def parted(self, labels: Indices) -> Indices:
        """Return the near pairs that lie in two clusters."""
        ones, others = labels[self.near_pairs].T
        return self.near_pairs[(ones != others) & (np.maximum(ones, others) < self.k)]

    def with_outliers_marked(self, labels: Indices) -> Indices:
        """Return the labels with -1 for an outlier, which `FarPairs` passes over."""
        return np.where(labels == self.k, -1, labels) if self.leaving_out else labels

    def _keeps_general(self, labels: Indices) -> bool:
        sizes = np.bincount(labels, minlength=self.label_count)
        if len(sizes) > self.label_count or not sizes[len(self.fixed_centres) : self.k].all():
            return False
        if len(self.parted(labels)) or not self.label_limits.allows(labels):
            return False
        return not any(len(support.lacking(labels, self.k)) for support in self.supports)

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
        costs = self.pair_costs and self.pair_costs.select(members)
        return Instance(self.points[members], weights, pairs, self.k, pair_costs=costs)
