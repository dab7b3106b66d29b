"""The map of a price bound, and what it costs. docs/certificates.md has the mathematics."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range

ORIGIN = Range.within(1e146)
BASIS = Range(1e-150, 1e150)  # its largest entry, in size
MAPPED = Range.within(1e30)
UNDERFLOW = 1e-60  # for each unit of weight; more than underflow can add to a cluster's profit


@dataclass(frozen=True)
class Mapped:
    """The points that have weight, under the certificate's map."""

    x: Array  # m x the axes of the basis
    w: Array  # m
    stretch: float  # at least the factor by which the map raises a squared distance
    moved: float  # at least the weighted norm of the map's rounding errors

    @classmethod
    def of(cls, points: Points, arrays: Arrays) -> "Mapped":
        d = points.coordinates.shape[1]
        heavy = points.weights > 0
        offsets = points.coordinates[heavy] - arrays.reals("origin", (d,), ORIGIN)
        basis = arrays.reals("basis", (d, -1), Range.within(BASIS.high))
        require(0 < basis.shape[1] <= d, "its basis has no axis, or more than the data")
        BASIS.check("its basis", np.abs(basis).max())
        sizes = np.abs(offsets) @ np.abs(basis)
        MAPPED.check("the mapped data", sizes)
        weights = points.weights[heavy]
        stretch = np.abs(basis.T @ basis).sum(axis=1).max() * (1 + 2 * EPS * (d + 4) ** 2)
        moved = (d + 4) * EPS * np.sqrt(weights @ np.square(sizes).sum(axis=1))
        return cls(x=offsets @ basis, w=weights, stretch=stretch, moved=moved)

    def bound(self, for_mapped: float, k: int) -> float:
        """Turn a bound for the mapped points into one for the points themselves."""
        total = np.maximum(for_mapped - k * UNDERFLOW * self.w.sum(), 0)
        root = np.maximum(np.sqrt(total) - self.moved, 0)
        return float(root * root / self.stretch * (1 - 8 * EPS))
