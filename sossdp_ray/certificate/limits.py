"""The limits of a certificate's problem: read them, and check the labels against them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.ranges import Array, Arrays, Range
from sossdp_ray.certificate.sizes import Sizes, are_whole, load_rounding

LOAD = Range(1e-30, 1e30, also=0)
LIMIT = Range(0, 1e145, also=math.inf)
SHORTEST = 1e-125  # of a diameter or split above 0, whose square must not underflow
TOLERANCE = 1e-9  # relative. A pair is linked beyond it, and labels may go twice as far.
BLOCK = 1 << 20  # distances at once


@dataclass(frozen=True)
class Diameter:
    rows: Array
    owners: Array  # the point that each row is part of
    limit: float

    def merged(self, groups: Array) -> "Diameter":
        return Diameter(self.rows, groups[self.owners], self.limit)

    def far_pairs(self, among: Array) -> Array:
        """Of the points `among`: those that have two rows too far apart."""
        members = np.flatnonzero(np.isin(self.owners, among))
        count = self.owners.max() + 1
        keys = [np.empty(0, np.int64)]
        for first, second in _far(self.rows[members], self.limit * (1 + TOLERANCE)):
            keys.append(
                np.unique(self.owners[members[first]] * count + self.owners[members[second]])
            )
        pairs = np.column_stack(np.divmod(np.unique(np.concatenate(keys)), count))
        return pairs[pairs[:, 0] != pairs[:, 1]]


@dataclass(frozen=True)
class Limits:
    """As they were stated, with 0 or infinity for those that were not."""

    size_min: float = 0.0
    size_max: float = math.inf
    max_diameter: float = math.inf
    min_split: float = 0.0
    loads: Array | None = None

    @classmethod
    def read(cls, arrays: Arrays, n: int) -> "Limits":
        if "limits" not in arrays:
            return cls()
        least, most, diameter, split = arrays.reals("limits", (4,), LIMIT).tolist()
        require(math.isfinite(least + split), "a lower limit is infinite")
        require(all(each >= SHORTEST for each in (diameter, split) if each), "a limit is too small")
        has_sizes = least > 0 or most < math.inf
        loads = arrays.reals("loads", (n,), LOAD) if has_sizes else None
        return cls(least, most, diameter, split, loads)

    def stated(self) -> dict[str, Any]:
        """As a `Verification` has them."""
        return {
            "size_min": self.size_min or None,
            "size_max": self.size_max if self.size_max < math.inf else None,
            "loads": self.loads,
            "max_diameter": self.max_diameter if self.max_diameter < math.inf else None,
            "min_split": self.min_split or None,
        }

    def sizes(self, arrays: Arrays, k: int) -> Sizes | None:
        """None if the bounds make no use of the limits on load."""
        if self.loads is None or "load_range" not in arrays:
            return None
        return Sizes.read(arrays, self.loads, self.size_min, self.size_max, k)

    def diameter(self, rows: Array) -> Diameter | None:
        limit = self.max_diameter
        return Diameter(rows, np.arange(len(rows)), limit) if limit < math.inf else None

    def near_links(self, arrays: Arrays, rows: Array) -> Array:
        """Pairs that the split keeps together."""
        if not self.min_split:
            return np.empty((0, 2), np.int64)
        pairs = arrays.indices("near_links", (-1, 2), 0, len(rows))
        lengths = np.linalg.norm(rows[pairs[:, 0]] - rows[pairs[:, 1]], axis=1)
        is_near = lengths < self.min_split * (1 - TOLERANCE / 2)
        require(is_near.all(), "it links rows that its least split lets part")
        return pairs

    def check(self, labels: Array, rows: Array) -> None:
        """The `labels` use each number from 0 to their largest."""
        if self.loads is not None:
            self._check_loads(labels, self.loads)
        if self.max_diameter < math.inf:
            self._check_diameters(labels, rows)
        if self.min_split:
            self._check_split(labels, rows)

    def _check_diameters(self, labels: Array, rows: Array) -> None:
        for label in range(labels.max() + 1):
            far = _far(rows[labels == label], self.max_diameter * (1 + 2 * TOLERANCE))
            require(not any(len(first) for first, _ in far), "its labels make a cluster too wide")

    def _check_split(self, labels: Array, rows: Array) -> None:
        """Any two labels differ in some bit."""
        reach = self.min_split * (1 - 2 * TOLERANCE)
        for bit in range(int(labels.max()).bit_length()):
            side = (labels >> bit) % 2 == 1
            nearest = KDTree(rows[side]).query(rows[~side], distance_upper_bound=reach)[0]
            require(nearest.min() >= reach, "its labels part rows that are too near")

    def _check_loads(self, labels: Array, loads: Array) -> None:
        held = np.bincount(labels, loads)
        share = 0.0 if are_whole(loads) else 2 * TOLERANCE + 4 * len(held) * load_rounding(loads)
        require(held.min() >= self.size_min * (1 - share), "its labels make a cluster too small")
        require(held.max() <= self.size_max * (1 + share), "its labels make a cluster too large")


def _far(rows: Array, limit: float) -> Iterator[tuple[Array, Array]]:
    """The pairs beyond `limit`, in blocks. Rows near the middle can be in none."""
    radii = np.linalg.norm(rows - rows[0] - (rows - rows[0]).mean(axis=0), axis=1)
    outer = np.flatnonzero((radii + radii.max()) * (1 + TOLERANCE) >= limit)
    step = 1 + BLOCK // (1 + len(outer))
    for start in range(0, len(outer), step):
        first, second = np.nonzero(
            cdist(rows[outer[start : start + step]], rows[outer[start:]]) > limit
        )
        yield outer[start + first], outer[start + second]
