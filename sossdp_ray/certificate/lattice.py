"""The bound of a lattice's corners. docs/certificates.md has the mathematics."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.prices import prices_bound
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range

MOST_COLUMNS = 3
FARTHEST_PLACE = 2**52  # in steps from the origin
WEIGHT = Range(1e-30, 1e45)
BLOCK = 1 << 20  # rows at once
WEIGHT_TOLERANCE = 1e-5  # relative; an excess within it is taken off the bound


@dataclass(frozen=True)
class Shares:
    """What some rows give to the corners."""

    table: pa.Table  # with a column for each axis, and one of weights
    spread: float  # in squared steps
    rows: int

    @classmethod
    def of(cls, coordinates: Array, weights: Array, exponent: int) -> "Shares":
        starts = range(0, max(len(weights), 1), BLOCK)
        blocks = (slice(low, low + BLOCK) for low in starts)
        return cls.total(_shares(np.ldexp(coordinates[b], -exponent), weights[b]) for b in blocks)

    @classmethod
    def total(cls, parts: Iterable["Shares"]) -> "Shares":
        tables = []
        spread = 0.0
        rows = 0
        for part in parts:
            tables.append(part.table)
            spread += part.spread
            rows += part.rows
            if sum(map(len, tables[1:])) > BLOCK:
                tables = [_summed(tables)]
        return cls(_summed(tables), spread, rows)


@dataclass(frozen=True)
class Corners:
    """The weighted points that a certificate bounds in place of the rows."""

    exponent: int
    places: Array
    weights: Array

    @classmethod
    def read(cls, arrays: Arrays, columns: int) -> "Corners":
        require(columns <= MOST_COLUMNS, "it has a lattice in too many columns")
        roomy = arrays.up_to(1 << 28)
        places = roomy.indices("corners", (-1, columns), -FARTHEST_PLACE, FARTHEST_PLACE)
        exponent = int(arrays.indices("step_exponent", (1,), -450, 400)[0])
        return cls(exponent, places, roomy.reals("corner_weights", (len(places),), WEIGHT))

    @property
    def coordinates(self) -> Array:
        return np.ldexp(self.places, self.exponent)

    def bound(self, for_corners: float, shares: Shares) -> float:
        """Turn a bound for these corners into one for the rows that give those `shares`."""
        claimed = _summed([_table(self.places, self.weights)])
        axes = claimed.column_names[:-1]
        paired = claimed.join(shares.table, axes, join_type="left outer", right_suffix=" given")
        given = paired["weight given"].fill_null(0.0).to_numpy()
        covered = float((given / paired["weight"].to_numpy()).min(initial=1.0))
        require(covered >= 1 - WEIGHT_TOLERANCE, "its corners weigh more than the rows give them")
        slip = 2 * EPS * (shares.rows + len(self.weights) + 16)
        spread = math.ldexp(shares.spread, 2 * self.exponent) * (1 + slip)
        total = float(shares.table["weight"].to_numpy().sum())
        moved = math.ldexp(EPS * math.sqrt(total * len(axes)), self.exponent)
        root = math.sqrt(max(for_corners * covered * (1 - slip) - spread, 0.0))
        return max(root - moved, 0.0) ** 2 * (1 - 8 * EPS)


def lattice_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The corners are bounded by prices, with no constraint."""
    corners = Corners.read(arrays, points.coordinates.shape[1])
    bound = prices_bound(Points(corners.coordinates, corners.weights, points.apart[:0]), k, arrays)
    return corners.bound(bound, Shares.of(points.coordinates, points.weights, corners.exponent))


def _shares(scaled: Array, weights: Array) -> Shares:
    """The t-th corner of a row's simplex is one step up on its t axes of greatest fraction."""
    require((np.abs(scaled) < FARTHEST_PLACE).all(), "its lattice is too fine for float64")
    floors = np.floor(scaled)
    fractions = scaled - floors
    cubes = floors.astype(np.int64)
    ranks = np.zeros(scaled.shape, np.int8)  # how many axes come before each
    for later in range(scaled.shape[1]):
        for earlier in range(later):
            is_ahead = fractions[:, earlier] >= fractions[:, later]
            ranks[:, later] += is_ahead
            ranks[:, earlier] += ~is_ahead
    tables = []
    above = np.ones(len(scaled))
    for steps in range(scaled.shape[1] + 1):
        below = np.einsum("ij,ij->i", fractions, ranks == steps)
        tables.append(_table(cubes + (ranks < steps), weights * (above - below)))
        above = below
    spread = float(weights @ np.einsum("ij,ij->i", fractions, 1 - fractions))
    return Shares(_summed(tables), spread, len(scaled))


def _table(places: Array, weights: Array) -> pa.Table:
    return pa.table({**{str(axis): own for axis, own in enumerate(places.T)}, "weight": weights})


def _summed(tables: list[pa.Table]) -> pa.Table:
    """Return each corner once, with the sum of its weights."""
    names = tables[0].column_names
    groups = pa.concat_tables(tables).group_by(names[:-1], use_threads=False)
    sums = groups.aggregate([("weight", "sum")])
    return sums.select([*names[:-1], "weight_sum"]).rename_columns(names)
