"""Spread each row's weight over the corners of its simplex, with barycentric shares.

For any centres, min |x - c|² - |x|² is concave in x. So the rows cost at least what the corners do,
less the *spread*: the weighted squared distance from the rows to their corners. Nothing is lost in
a simplex that lies within one cluster.

The step is a power of two and the origin is a corner, so each share is one subtraction from exact.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices, row_blocks
from sossdp_ray.problem.bound_map import BoundMap
from sossdp_ray.problem.problem import WEIGHT_SUMS
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.jit import exact_kernel

MOST_COLUMNS = 3  # the corners grow exponentially with them
PLACE_BITS = 52  # so that float64 holds the corners exactly
LEAST_SHARE = 1e-15  # of all the weight; a lighter corner is left out
PENDING_CORNERS = 2_000_000  # that may wait to be merged
MIXER = 0x5851F42D4C957F2D  # an odd multiplier, which hashes a cube's place


@dataclass(frozen=True)
class Lattice:
    exponent: int  # the step is 2 to this power
    places: Indices  # corners x d, in steps from the origin
    weights: Floats  # by corner
    spread: float
    rows: int

    @classmethod
    def of(cls, points: Floats, weights: Floats, exponent: int) -> "Lattice":
        blocks = row_blocks(len(points), 1) or [slice(0)]
        return cls.total(_of_block(points[rows], weights[rows], exponent) for rows in blocks)

    @classmethod
    def total(cls, parts: Iterable["Lattice"]) -> "Lattice":
        """Return the lattice of the rows of all the parts, of which there is at least one."""
        pending: list[Lattice] = []
        for part in parts:
            pending.append(part)
            if sum(len(each.weights) for each in pending[1:]) > PENDING_CORNERS:
                pending = [_merged(pending)]
        return _merged(pending)

    @property
    def corners(self) -> Floats:
        return np.ldexp(self.places, self.exponent)

    @property
    def bounds(self) -> "LatticeMap":
        rounding = 4 * EPSILON * (self.rows + 16)
        # A coordinate just below 0 is rounded as it is taken from its corner.
        moved = EPSILON * math.sqrt(2 * self.weights.sum() * self.places.shape[1])
        drift = math.ldexp(moved, self.exponent)
        return LatticeMap(
            self.spread * (1 + rounding), rounding, BoundMap(drift=drift, rounding=rounding)
        )

    def arrays(self) -> Arrays:
        return {
            "step_exponent": np.array([self.exponent]),
            "corners": self.places,
            "corner_weights": self.weights,
            "spread": np.array([self.spread]),
        }

    def trimmed(self) -> "Lattice":
        """Return it in order, and without corners too light for a solve. That raises no cost."""
        least = max(LEAST_SHARE * self.weights.sum(), WEIGHT_SUMS[0])
        kept = np.flatnonzero(self.weights >= least)
        kept = kept[np.lexsort(self.places[kept].T)]
        return Lattice(self.exponent, self.places[kept], self.weights[kept], self.spread, self.rows)


@dataclass(frozen=True)
class LatticeMap:
    """Carries a bound for the corners to the rows, as a `BoundMap` does."""

    spread: float
    rounding: float  # of the corners' weights
    rest: BoundMap

    def lift(self, bound: float) -> float:
        return self.rest.lift(bound * (1 - self.rounding) - self.spread)

    def lower(self, target: float) -> float:
        return (self.rest.lower(target) + self.spread) * (1 + 2 * self.rounding)


def least_exponent(largest: float) -> int:
    """Return that of the finest lattice for coordinates up to this size."""
    return math.frexp(largest)[1] - PLACE_BITS + 1


def cost_of(points: Floats, weights: Floats, centres: Floats) -> float:
    return float(weights @ np.square(KDTree(centres).query(points)[0]))


def exponent_for(points: Floats, weights: Floats, centres: Floats, loss: float, least: int) -> int:
    """Return the greatest from `least` up at which this sample loses that share of its cost."""
    cost = cost_of(points, weights, centres)
    scale = math.sqrt(cost / weights.sum()) or np.ptp(points)
    for exponent in range(math.frexp(scale)[1] - 1, least, -1):
        lattice = Lattice.of(points, weights, exponent)
        if cost_of(lattice.corners, lattice.weights, centres) - lattice.spread >= cost * (1 - loss):
            return exponent
    return least


def _merged(parts: list[Lattice]) -> Lattice:
    import pyarrow as pa  # which a small solve need not wait for

    places = np.concatenate([part.places for part in parts])
    axes = {f"axis {axis}": column for axis, column in enumerate(places.T)}
    table = pa.table({**axes, "weight": np.concatenate([part.weights for part in parts])})
    sums = table.group_by(list(axes), use_threads=False).aggregate([("weight", "sum")])
    return Lattice(
        exponent=parts[0].exponent,
        places=np.column_stack([sums[name].to_numpy() for name in axes]),
        weights=sums["weight_sum"].to_numpy().copy(),
        spread=math.fsum(part.spread for part in parts),
        rows=sum(part.rows for part in parts),
    )


def _of_block(points: Floats, weights: Floats, exponent: int) -> Lattice:
    """A corner is listed once for each cube that it has weight from."""
    n, d = points.shape
    cubes = np.empty((n, d), np.int64)
    held = np.empty((n, 1 << d))
    scaled = np.ascontiguousarray(np.ldexp(points, -exponent))
    count, spread = _spread_over_cubes(
        scaled, np.require(weights, np.float64, ["C", "W"]), cubes, held
    )
    cube, corner = np.nonzero(held[:count])
    places = cubes[cube] + (corner[:, None] >> np.arange(d) & 1)
    return Lattice(exponent, places, held[cube, corner], math.ldexp(spread, 2 * exponent), n)


@exact_kernel
def _spread_over_cubes(
    scaled: Floats, weights: Floats, cubes: Indices, held: Floats
) -> tuple[int, float]:
    """List the cubes in use, with the weight `held` by each of their corners, by its bits.

    Return their number and the spread. A simplex is a walk along the axes by falling fraction.
    """
    n, d = scaled.shape
    bits = int(np.log2(n + 1)) + 2
    slots = np.full(1 << bits, -1, np.int32)  # a hash table of the cubes
    fractions = np.empty(d)
    count = 0
    spread = 0.0
    for i in range(n):
        key = 0
        for axis in range(d):
            floor = np.floor(scaled[i, axis])
            cubes[count, axis] = floor
            fractions[axis] = scaled[i, axis] - floor
            spread += weights[i] * fractions[axis] * (1 - fractions[axis])
            key = (key + cubes[count, axis]) * MIXER
        slot = (key >> (64 - bits)) & (len(slots) - 1)
        while slots[slot] >= 0 and not _is_same_cube(cubes, slots[slot], count):
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = count
            for corner in range(held.shape[1]):
                held[count, corner] = 0
            count += 1
        cube = slots[slot]
        corner = 0
        last = 1.0
        for _ in range(d):
            axis = 0
            for other in range(1, d):
                axis = other if fractions[other] > fractions[axis] else axis
            held[cube, corner] += weights[i] * (last - fractions[axis])
            last = fractions[axis]
            fractions[axis] = -1
            corner |= 1 << axis
        held[cube, corner] += weights[i] * last
    return count, spread


@exact_kernel
def _is_same_cube(cubes: Indices, one: int, other: int) -> bool:
    is_same = True
    for axis in range(cubes.shape[1]):
        is_same &= cubes[one, axis] == cubes[other, axis]
    return is_same
