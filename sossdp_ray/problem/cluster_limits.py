"""Linear limits that may differ from one cluster to the next."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from sossdp_ray.problem.arrays import Floats, Indices


@dataclass(frozen=True)
class ClusterLimits:
    """Over the points of cluster c, column j of the `loads` sums to at most `most[c, j]`.

    Loads may be negative, so a lower limit is an upper one on negated loads.
    """

    loads: Floats  # points x limits
    most: Floats  # clusters x limits; infinite where a cluster has no such limit

    def and_also(self, other: "ClusterLimits | None") -> "ClusterLimits":
        """Return the limits of the `other`, followed by these."""
        if other is None:
            return self
        loads = np.hstack([other.loads, self.loads])
        return ClusterLimits(loads, np.hstack([other.most, self.most]))

    def merged(self, groups: Indices) -> "ClusterLimits":
        return replace(self, loads=summed_by(groups, self.loads, int(groups.max()) + 1))

    def held(self, labels: Indices) -> Floats:
        """Return each cluster's sum of each column."""
        return summed_by(labels, self.loads, len(self.most))

    def allows(self, labels: Indices) -> bool:
        return bool((self.held(labels) <= self.most).all())

    def normalised(self) -> "ClusterLimits":
        """Return the same limits, with a mean load of about 1 in each column."""
        return ClusterLimits(self.loads / self.units, self.most / self.units)

    @property
    def units(self) -> Floats:
        """By column, a power of two near the mean size of its loads."""
        sizes = np.abs(self.loads).mean(axis=0)
        return 2.0 ** np.ceil(np.log2(np.where(sizes > 0, sizes, 1.0)))


def summed_by(labels: Indices, rows: Floats, count: int) -> Floats:
    """Return the sum of the `rows` with each of `count` labels."""
    n = len(labels)
    return csr_array((np.ones(n), (labels, np.arange(n))), (count, n)) @ rows
