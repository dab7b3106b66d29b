"""A pass that gives each row to its nearest centre, and gathers what the next steps need."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.sparse import csc_array

from sossdp_ray.bounds.lattice.corners import Lattice
from sossdp_ray.heuristics import hartigan
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.streaming.moments import Moments
from sossdp_ray.streaming.reader import Block


def assigned(points: Floats, centres: Floats) -> tuple[Indices, Floats]:
    """Return each point's nearest centre, and its squared distance."""
    labels = np.empty(len(points), np.int64)
    errors = np.empty(len(points))
    points = np.require(points, np.float64, ["C", "W"])
    hartigan.assign(points, np.array(centres, np.float64, order="C"), labels, errors)
    return labels, errors


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What a pass works out, beyond the sums by cluster."""

    centres: Floats
    exponent: int | None = None  # of a lattice
    origin: Floats | None = None  # of the moments
    # A row joins the sample with a chance of its weight times (per_error × its error + per_weight).
    per_error: float = 0.0
    per_weight: float = 0.0
    seed: int = 0


@dataclass(frozen=True)
class Assignment:
    cost: float
    sizes: Indices  # by cluster, as are the next two
    weights: Floats
    sums: Floats
    sample: Block  # which misses neither outliers nor small clusters
    moments: Moments | None
    lattice: Lattice | None

    @classmethod
    def of(cls, wanted: Wanted, block: Block) -> "Assignment":
        k = len(wanted.centres)
        labels, errors = assigned(block.points, wanted.centres)
        membership = csc_array((block.weights, labels, np.arange(len(block) + 1)), (k, len(block)))
        exponent = wanted.exponent
        return cls(
            cost=float(block.weights @ errors),
            sizes=np.bincount(labels, minlength=k),
            weights=np.bincount(labels, block.weights, k).astype(np.float64),
            sums=membership @ block.points,
            sample=_drawn(block, errors, wanted),
            moments=None if wanted.origin is None else Moments.of(block, wanted.origin, k),
            lattice=None if exponent is None else Lattice.of(block.points, block.weights, exponent),
        )

    @classmethod
    def total(cls, parts: Iterable["Assignment"]) -> "Assignment":
        return reduce(cls._and_also, parts)

    def _and_also(self, other: "Assignment") -> "Assignment":
        return Assignment(
            cost=self.cost + other.cost,
            sizes=self.sizes + other.sizes,
            weights=self.weights + other.weights,
            sums=self.sums + other.sums,
            sample=Block.joined([self.sample, other.sample]),
            moments=self.moments and other.moments and self.moments + other.moments,
            lattice=self.lattice and other.lattice and Lattice.total([self.lattice, other.lattice]),
        )

    def means(self, centres: Floats) -> Floats:
        """Return Lloyd's next centres. That of an empty cluster stays."""
        weights = self.weights[:, None]
        return np.divide(self.sums, weights, out=centres.copy(), where=weights > 0)


def _drawn(block: Block, errors: Floats, wanted: Wanted) -> Block:
    if not (wanted.per_weight and len(block)):
        return block.take(slice(0))
    chances = np.minimum(block.weights * (wanted.per_error * errors + wanted.per_weight), 1)
    rng = np.random.default_rng([wanted.seed, block.positions[0], 1])
    rows = np.flatnonzero(rng.random(len(block)) < chances)
    return Block(block.points[rows], block.weights[rows] / chances[rows], block.positions[rows])
