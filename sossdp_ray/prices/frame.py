"""The points on their principal axes, where a few coordinates say most about a centre."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sossdp_ray.model.instance import EPSILON, Floats, Indices, Instance
from sossdp_ray.model.saved import Saved
from sossdp_ray.prices.limited import NO_LIMIT, LoadLimit
from sossdp_ray.system.archive import Arrays

MAX_COLUMNS = 128  # turning takes n d^2 time in every task, and many columns seldom allow a cover
LARGEST = 1e150  # of the basis and its inverse, whose squares must stay in range
FARTHEST = 1e8  # a mapped coordinate, past which the prices would be lost in rounding
LIGHTEST = 1e-25  # a share of the weight, below which a point is left out as float32 would lose it


@dataclass(frozen=True)
class Frame:
    """The map from x to (x - origin) basis. Any such map gives a valid bound, through `lift`."""

    origin: Floats
    basis: Floats  # d x `columns`, with the widest axis first
    weight: float  # about that of all the points, by which each one's is divided
    drift: float  # at least the weighted norm of the rounding errors of `turn`
    pairs: Indices  # the cannot-links that the bound keeps; no point is in two
    tilt: float | None = None  # see `limited`; None if the bound drops any limits on load

    @classmethod
    def of(
        cls, instance: Instance, cost: float, pairs: Indices, columns: int | None = None
    ) -> "Frame | None":
        """Scaled so that this `cost` is a mean squared error of 1; None if that is out of range.

        It keeps the widest `columns` axes, or all.
        """
        weight = float(instance.weights.sum())
        shares = instance.weights / weight
        origin = shares @ instance.points
        offsets = instance.points - origin
        axes = np.linalg.eigh((offsets.T * shares) @ offsets)[1][:, ::-1]
        basis = axes[:, :columns] * math.sqrt(weight) / math.sqrt(cost)
        if not 1 / LARGEST < np.abs(basis).max() < LARGEST:
            return None
        sizes = np.abs(offsets[shares > 0]) @ np.abs(basis)
        if not sizes.max() < FARTHEST:
            return None
        squares = instance.weights[shares > 0] @ np.einsum("ij,ij->i", sizes, sizes)
        drift = (len(basis) + 4) * EPSILON * math.sqrt(squares)
        return cls(origin, basis, weight, drift, pairs[(shares[pairs] >= LIGHTEST).all(axis=1)])

    @property
    def columns(self) -> int:
        return int(self.basis.shape[1])

    def arrays(self) -> Arrays:
        scalars = np.array([self.weight, self.drift])
        arrays = {
            "origin": self.origin,
            "basis": self.basis,
            "scalars": scalars,
            "pairs": self.pairs,
        }
        return arrays | ({} if self.tilt is None else {"tilt": np.array([self.tilt])})

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "Frame":
        (n, d), (weight, drift) = (
            instance.points.shape,
            saved.reals("scalars", (2,), low=0).tolist(),
        )
        saved.require("scalars", math.isclose(weight, instance.weights.sum()))
        basis, pairs = (
            saved.reals("basis", (d, -1), -LARGEST, LARGEST),
            saved.indices("pairs", (-1, 2), end=n),
        )
        saved.require("basis", 0 < basis.shape[1] <= d and np.abs(basis).max() > 1 / LARGEST)
        is_linked = np.isin(pairs @ (n, 1), instance.apart @ (n, 1)).all()
        saved.require("pairs", is_linked and len(np.unique(pairs)) == pairs.size)
        tilt = float(saved.reals("tilt", (1,), 0, 1e30)[0]) if "tilt" in saved else None
        saved.require("tilt", tilt is None or (instance.sizes and not len(pairs)))
        return cls(saved.reals("origin", (d,)), basis, weight, drift, pairs, tilt)

    def turn(self, points: Floats) -> Floats:
        """With no BLAS, so that every machine rounds them alike."""
        turned = np.zeros((self.columns, len(points)))
        for row, column, origin in zip(self.basis, points.T, self.origin, strict=True):
            turned += row[:, None] * (column - origin)
        return np.ascontiguousarray(turned.T)

    def turn_back(self, points: Floats) -> Floats:
        return points @ self.basis.T / self.stretch + self.origin

    @cached_property
    def stretch(self) -> float:
        """At least the factor by which the map raises any squared distance."""
        rounding = 4 * EPSILON * (len(self.basis) + 4) ** 2
        return float(np.abs(self.basis.T @ self.basis).sum(axis=1).max()) * (1 + rounding)

    def lift(self, bound: float) -> float:
        """Turn a lower bound for the mapped points into one for the points themselves."""
        return max(0.0, math.sqrt(max(bound, 0.0) * self.weight) - self.drift) ** 2 / self.stretch

    def lower(self, bound: float) -> float:
        """The bound for the mapped points that `lift` takes to this one."""
        return (math.sqrt(max(bound, 0.0) * self.stretch) + self.drift) ** 2 / self.weight


def members_of(instance: Instance, frame: Frame) -> Indices:
    """The numbers in the instance of the mapped points."""
    is_single = instance.weights >= LIGHTEST * frame.weight
    is_single[frame.pairs] = False
    return np.concatenate([frame.pairs.ravel(), np.flatnonzero(is_single)])


@dataclass(frozen=True)
class Mapped:
    """The points that have weight, in a frame. Their weights sum to about 1."""

    points: Floats  # the two of each pair come first
    weights: Floats
    pair_count: int
    k: int
    limit: LoadLimit = NO_LIMIT

    @classmethod
    def of(cls, instance: Instance, frame: Frame) -> "Mapped":
        points, weights = instance.points, instance.weights
        if len(members := members_of(instance, frame)) < len(instance) or len(frame.pairs):
            points, weights = points[members], weights[members]
        weights, limit = weights / frame.weight, NO_LIMIT
        if instance.sizes and frame.tilt is not None:
            sizes, total = instance.sizes.among(members), float(instance.sizes.loads.sum())
            ratios, tilt = sizes.loads / total / weights, frame.tilt if sizes.low else 0.0
            limit = LoadLimit(ratios, sizes.low / total, sizes.high / total, tilt)
        return cls(frame.turn(points), weights, len(frame.pairs), instance.k, limit)

    @property
    def is_limited(self) -> bool:
        return bool(len(self.limit.ratios))

    @property
    def tilting(self) -> float:
        """What the tilt takes off the bound."""
        return self.limit.tilt * (1 - self.k * self.limit.low)

    @property
    def pairs(self) -> Indices:
        return np.arange(2 * self.pair_count).reshape(-1, 2)
