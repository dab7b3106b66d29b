"""The points on their principal axes, where a few coordinates say most about a centre."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sossdp_ray.bounds.prices.limited import NO_LIMIT, LoadLimit
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.bound_map import BoundMap
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.saved import Saved
from sossdp_ray.system.archive import Arrays

MAX_COLUMNS = 128  # turning takes n d^2 time in every task, and many columns seldom allow a cover
LARGEST = 1e150  # of the basis and its inverse, whose squares must stay in range
FARTHEST = 1e8  # a mapped coordinate, past which the prices would be lost in rounding
LIGHTEST = 1e-25  # a share of the weight, below which a point is left out as float32 would lose it


@dataclass(frozen=True)
class Frame:
    """The map from x to (x - origin) basis. Any such map gives a valid bound, through `bounds`."""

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
        (n, d) = instance.points.shape
        (weight, drift) = saved.reals("scalars", (2,), low=0).tolist()
        saved.require("scalars", math.isclose(weight, instance.weights.sum()))
        basis = saved.reals("basis", (d, -1), -LARGEST, LARGEST)
        pairs = saved.indices("pairs", (-1, 2), end=n)
        saved.require("basis", 0 < basis.shape[1] <= d and np.abs(basis).max() > 1 / LARGEST)
        is_linked = np.isin(pairs @ (n, 1), instance.apart @ (n, 1)).all()
        saved.require("pairs", is_linked and len(np.unique(pairs)) == pairs.size)
        tilt = float(saved.reals("tilt", (1,), 0, 1e30)[0]) if "tilt" in saved else None
        saved.require("tilt", tilt is None or (instance.load_limit and not len(pairs)))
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

    @cached_property
    def bounds(self) -> BoundMap:
        """The map of a bound for the mapped points to one for the points themselves."""
        return BoundMap(scale=self.weight, drift=self.drift, stretch=self.stretch)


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
        points = instance.points
        weights = instance.weights
        if len(members := members_of(instance, frame)) < len(instance) or len(frame.pairs):
            points = points[members]
            weights = weights[members]
        weights = weights / frame.weight
        limit = NO_LIMIT
        if instance.load_limit and frame.tilt is not None:
            load_limit = instance.load_limit.among(members)
            total = float(instance.load_limit.loads.sum())
            ratios = load_limit.loads / total / weights
            tilt = frame.tilt if load_limit.low else 0.0
            limit = LoadLimit(ratios, load_limit.low / total, load_limit.high / total, tilt)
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
