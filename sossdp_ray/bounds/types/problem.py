"""The instance in a frame, as the price bound with types sees it."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.prices.binding import minor_scatters
from sossdp_ray.bounds.prices.frame import Frame
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.profits import NO_LIMIT
from sossdp_ray.problem.arrays import EPSILON, NO_PAIRS, Floats, Indices
from sossdp_ray.problem.instance import Instance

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
    """Its weights sum to 1, and the sizes of each limit's loads to at most that."""

    frame: Frame
    points: Floats  # n x axes; 0 for a point with no weight
    weights: Floats
    scatters: Floats  # what each point costs in any cluster with a mean, beside its distance
    loads: Floats  # limits x n
    load_units: Floats  # by limit: what its loads were divided by
    types: list[ClusterType]
    fixed_costs: Floats  # for each cluster with no mean to fit, what each point costs there
    fixed_most: Floats  # for each of those, by limit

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
        return cls(
            frame=frame,
            points=np.where(instance.weights[:, None] > 0, frame.turn(instance.points), 0.0),
            weights=instance.weights / frame.weight,
            scatters=scale * scatters,
            loads=np.ascontiguousarray((limits.loads / units).T),
            load_units=units,
            types=[ClusterType(free[kinds == kind], most[kind]) for kind in np.unique(kinds)],
            fixed_costs=np.ascontiguousarray(scale * instance.label_costs(centres)[:, fixed].T),
            fixed_most=most[fixed],
        )

    @property
    def box(self) -> Floats:
        """The two corners of a box that holds the points, however they are rounded."""
        padding = PADDING * (1 + np.abs(self.points).max())
        return np.array([self.points.min(axis=0) - padding, self.points.max(axis=0) + padding])

    @property
    def cluster_count(self) -> int:
        return sum(len(kind.labels) for kind in self.types) + len(self.fixed_costs)
