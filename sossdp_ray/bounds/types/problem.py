"""The instance in a frame, as the price bound with types sees it."""

from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.bounds.prices.binding import minor_scatters
from sossdp_ray.bounds.prices.frame import Frame
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.profits import NO_LIMIT
from sossdp_ray.problem.arrays import EPSILON, NO_PAIRS, Floats, Indices
from sossdp_ray.problem.duplicates import first_equal_rows
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.leaving_out import LeavingOut

PADDING = 1e-6  # relative


def frame_for(instance: Instance, cost: float, gap: float) -> Frame | None:
    """Return one in which the incumbent's `cost` is 1, or None if that is out of range."""
    axes = np.count_nonzero(minor_scatters(instance) > params.negligible_share * gap * cost)
    kept = axes if axes <= params.most_axes else params.axes_of_wide_data
    return Frame.of(instance, cost, NO_PAIRS, max(int(kept), 1))


@dataclass(frozen=True)
class ClusterType:
    """Clusters with a mean to fit, and the same limits."""

    labels: Indices
    most: Floats  # by limit


@dataclass(frozen=True)
class TypedProblem:
    """Its weights sum to 1, and the sizes of each limit's loads to at most that.

    Points of the instance that are alike in everything are one point here, and share its price.
    That changes no bound, since a cluster's profit may take any share of a point.
    """

    frame: Frame
    owners: Indices  # for each point of the instance, its point here
    points: Floats  # n x axes; 0 for a point with no weight
    weights: Floats
    scatters: Floats  # what each point costs in any cluster with a mean, beside its distance
    loads: Floats  # limits x n
    load_units: Floats  # by limit: what its loads were divided by
    types: list[ClusterType]
    fixed_costs: Floats  # for each cluster with no mean to fit, what each point costs there
    fixed_most: Floats  # for each of those, by limit
    leaving_out: LeavingOut | None  # the outliers are the last of those
    # By knapsack cut: the number of rows that a cluster should hold, in the units of its loads.
    # These are the last of the limits.
    quotas: Floats

    @classmethod
    def of(cls, instance: Instance, frame: Frame, centres: Floats) -> "TypedProblem":
        """Only the fixed ones of the k `centres` matter."""
        scale = frame.stretch / frame.weight * (1 - EPSILON * (instance.points.shape[1] + 8))
        limits = instance.label_limits
        units = limits.units * len(instance)
        most = np.minimum(limits.most / units, NO_LIMIT)
        free = np.arange(len(instance.fixed_centres), instance.k)
        fixed = np.setdiff1d(np.arange(instance.label_count), free)
        kinds = instance.types[free]
        scatters = (
            instance.leaving_out.scatters if instance.leaving_out else np.zeros(len(instance))
        )
        points = np.where(instance.weights[:, None] > 0, frame.turn(instance.points), 0.0)
        fixed_costs = scale * instance.label_costs(centres)[:, fixed]
        traits = np.column_stack([points, instance.weights, scatters, limits.loads, fixed_costs])
        firsts, owners = np.unique(first_equal_rows(traits), return_inverse=True)
        copies = np.bincount(owners)
        leaving_out = instance.leaving_out
        return cls(
            frame=frame,
            owners=owners,
            points=points[firsts],
            weights=copies * instance.weights[firsts] / frame.weight,
            scatters=copies * scale * scatters[firsts],
            loads=np.ascontiguousarray(copies * (limits.loads[firsts] / units).T),
            load_units=units,
            types=[ClusterType(free[kinds == kind], most[kind]) for kind in np.unique(kinds)],
            fixed_costs=np.ascontiguousarray(copies * fixed_costs[firsts].T),
            fixed_most=most[fixed],
            leaving_out=leaving_out and leaving_out.merged(owners, np.zeros(len(firsts))),
            quotas=np.empty(0),
        )

    def with_knapsack(self, members: Indices) -> "TypedProblem":
        """Return it with one more knapsack cut, on these points."""
        assert self.leaving_out is not None
        rows = np.zeros(len(self.weights))
        rows[members] = self.leaving_out.rows[members]
        unit = rows.sum()
        quota = (unit - self.leaving_out.most) / unit
        fixed_most = np.append(np.full(len(self.fixed_most) - 1, -quota), NO_LIMIT)
        return replace(
            self,
            loads=np.vstack([self.loads, -rows / unit]),
            load_units=np.append(self.load_units, unit),
            types=[replace(kind, most=np.append(kind.most, -quota)) for kind in self.types],
            fixed_most=np.column_stack([self.fixed_most, fixed_most]),
            quotas=np.append(self.quotas, quota),
        )

    @property
    def knapsacks(self) -> slice:
        """The limits that belong to knapsack cuts."""
        return slice(len(self.loads) - len(self.quotas), None)

    @property
    def most_shortfall(self) -> int:
        """Of all the clusters together, as a multiple of a knapsack cut's quota."""
        k = self.cluster_count - 1  # without the outliers
        return k - 1

    @property
    def box(self) -> Floats:
        """The two corners of a box that holds the points, however they are rounded."""
        padding = PADDING * (1 + np.abs(self.points).max())
        return np.array([self.points.min(axis=0) - padding, self.points.max(axis=0) + padding])

    @property
    def cluster_count(self) -> int:
        return sum(len(kind.labels) for kind in self.types) + len(self.fixed_costs)
