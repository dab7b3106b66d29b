"""The points on their principal axes, where a few coordinates say most about a centre."""

import math
from dataclasses import dataclass

import numpy as np

from sossdp_ray.model.instance import EPSILON, Floats, Instance

MAX_COLUMNS = 128  # turning takes n d^2 time in every task, and many columns seldom allow a cover
LARGEST = 1e150  # of the basis and its inverse, whose squares must stay in range


@dataclass(frozen=True)
class Frame:
    """The map from x to (x - origin) basis. Any such map gives a valid bound, through `lift`."""

    origin: Floats
    basis: Floats  # d x d, with the widest axis first

    @classmethod
    def of(cls, instance: Instance, cost: float) -> "Frame":
        """Scaled so that a clustering of this `cost` has a mean squared error of 1."""
        shares = instance.weights / instance.weights.sum()
        origin = shares @ instance.points
        offsets = (instance.points - origin) * np.sqrt(shares)[:, None]
        axes = np.linalg.eigh(offsets.T @ offsets)[1][:, ::-1]
        return cls(origin, axes * math.sqrt(instance.weights.sum()) / math.sqrt(cost))

    @property
    def is_in_range(self) -> bool:
        """Whether a certificate can hold it."""
        return bool(1 / LARGEST < np.abs(self.basis).max() < LARGEST)

    def turn(self, points: Floats) -> Floats:
        """The turned points, d x n. With no BLAS, so that every machine rounds them alike."""
        turned = np.zeros(points.shape[::-1])
        for row, column, origin in zip(self.basis, points.T, self.origin, strict=True):
            turned += row[:, None] * (column - origin)
        return turned

    def turn_back(self, points: Floats) -> Floats:
        return points @ self.basis.T / self.stretch + self.origin

    @property
    def stretch(self) -> float:
        """At least the factor by which the map raises any squared distance."""
        rounding = 4 * EPSILON * (len(self.basis) + 4) ** 2
        return float(np.abs(self.basis.T @ self.basis).sum(axis=1).max()) * (1 + rounding)

    def drift(self, instance: Instance) -> float:
        """At least the weighted norm of the rounding errors of `turn`."""
        sizes = np.abs(instance.points - self.origin) @ np.abs(self.basis)
        squares = np.einsum("ij,ij->i", sizes, sizes)
        return (len(self.basis) + 4) * EPSILON * math.sqrt(instance.weights @ squares)

    def lift(self, bound: float, drift: float) -> float:
        """Turn a lower bound for the turned points into one for the points themselves."""
        return max(0.0, math.sqrt(max(bound, 0.0)) - drift) ** 2 / self.stretch
