"""Replace groups of points that share a cluster by their weighted means."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sossdp_ray.problem.arrays import EPSILON, NO_PAIRS, UNDERFLOW, Indices, unique_pairs
from sossdp_ray.problem.bound_map import BoundMap
from sossdp_ray.problem.clusters import Spread, spread
from sossdp_ray.problem.instance import Instance


@dataclass(frozen=True)
class Shrunk:
    """An instance with groups of points replaced by their means."""

    instance: Instance
    groups: Indices  # the group of each original point
    scatter: float  # the sum of squares inside the groups, if every clustering costs that
    drift: float  # at least the weighted norm of the means' rounding errors
    underflow: float  # at least the root of all that underflow can add to a sum of squares

    @cached_property
    def firsts(self) -> Indices:
        """The first original point of each group."""
        return np.unique(self.groups, return_index=True)[1]

    @cached_property
    def bounds(self) -> BoundMap:
        """The map of a bound for the means to one for the original points."""
        if costs := self.instance.pair_costs:
            return BoundMap(rounding=costs.rounding)
        return BoundMap(
            offset=self.scatter,
            drift=self.drift + self.underflow,
            rounding=4 * EPSILON * (len(self.groups) + self.instance.points.shape[1] + 8),
            error=self.underflow**2,
        )


def shrink(instance: Instance, groups: Indices, apart: Indices = NO_PAIRS) -> Shrunk:
    """Merge each of `groups` (numbered from 0), and add the cannot-links `apart`."""
    merged = Spread(instance.points, instance.weights, np.zeros(len(groups)))
    costs = instance.pair_costs
    if not np.array_equal(groups, np.arange(len(groups))):
        merged = spread(instance.points, instance.weights, groups)
        costs = costs and costs.merged(instance.weights, groups)
    if costs:  # they keep what the groups cost inside
        merged = replace(merged, errors=np.zeros(len(groups)))
    pairs = unique_pairs(groups[np.concatenate([instance.apart, apart])])
    scatters = np.bincount(groups, instance.weights * merged.errors).astype(np.float64)
    rounded = scatters > 0  # the mean of equal points is exact
    sizes = np.bincount(groups)[rounded]
    storing = merged.weights[rounded] @ np.square(EPSILON * merged.means[rounded]).sum(axis=1)
    summing = np.square(4 * EPSILON * sizes) * (sizes + 1) @ scatters[rounded]
    drift = math.sqrt(storing) + math.sqrt(summing)
    leaving_out = instance.leaving_out and instance.leaving_out.merged(groups, scatters)
    means = replace(
        instance,
        points=merged.means,
        weights=merged.weights,
        apart=pairs,
        load_limit=instance.load_limit and instance.load_limit.merged(groups),
        far_pairs=instance.far_pairs and instance.far_pairs.merged(groups),
        cluster_limits=instance.cluster_limits and instance.cluster_limits.merged(groups),
        leaving_out=leaving_out,
        supports=tuple(support.merged(groups) for support in instance.supports),
        near_pairs=groups[instance.near_pairs],
        pair_costs=costs,
    )
    terms = (instance.weights.sum() + len(instance)) * instance.points.shape[1]
    scatter = 0.0 if leaving_out else float(scatters.sum())
    return Shrunk(means, groups, scatter, drift, UNDERFLOW * math.sqrt(terms))
