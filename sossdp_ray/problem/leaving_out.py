"""The cluster of the points that are left out. It has no mean, and keeps no other constraint."""

from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices

OUTLIER = -1  # the label that users see; inside the solver it is k


@dataclass(frozen=True)
class LeavingOut:
    """A point may be left out for `cost` times its weight. This *lowers* the optimum."""

    cost: float
    most: float  # rows in all
    rows: Floats  # by point: how many it stands for
    scatters: Floats  # by point: the scatter of those rows, which it costs unless it is left out

    def merged(self, groups: Indices, scatters: Floats) -> "LeavingOut":
        """`scatters` are those of the points inside each group."""
        rows = np.bincount(groups, self.rows).astype(np.float64)
        return replace(self, rows=rows, scatters=np.bincount(groups, self.scatters) + scatters)
