"""k-medoids: each row pays its dissimilarity to the cheapest of k rows, or is left out.

A solution is a set of medoids. So the "labels" of such an instance are 1 for a medoid, and else 0.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.problem.arrays import Floats, Indices, row_blocks
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.problem.objectives.base import Geometry

EARTH_RADIUS = 6371.0088  # km
LARGEST = 1e200  # of a dissimilarity
ROUNDING = 1e-12  # by which a metric such as the cosine's may fall below 0


def dissimilarities(
    ones: Floats, others: Floats, metric: str, parameters: dict[str, Any]
) -> Floats:
    """Return SciPy's, or for "great_circle" the km between points in space on the Earth."""
    if metric == "great_circle":
        return 2 * EARTH_RADIUS * np.arcsin(np.minimum(cdist(ones, others) / (2 * EARTH_RADIUS), 1))
    return cdist(ones, others, metric, **parameters)


@dataclass(frozen=True)
class Nearest:
    places: Indices  # of each row's cheapest medoid, among those given
    costs: Floats  # rows x ranks: its least costs, rising, and infinite beyond the medoids


@dataclass(frozen=True, kw_only=True)
class MedoidCosts:
    data: Floats  # the points, or the matrix whose entry (i, j) is row i's cost at medoid j
    transposed: Floats | None = None  # of such a matrix, so that a medoid's costs lie together
    metric: str
    parameters: dict[str, Any] = field(default_factory=dict)  # which the metric takes from the data
    fixed: Indices  # rows that must be medoids
    outliers: int = 0  # the most rows that may be left out
    outlier_cost: float = 0.0

    geometry = Geometry.MEDOIDS

    def stated(self) -> dict[str, Any]:
        return {"name": "k-medoids", "metric": self.metric, "fixed": self.fixed.tolist()}

    def columns(self, medoids: Indices, rows: Indices | None = None) -> Floats:
        """Return medoids x rows costs, for all the rows or for some."""
        if self.transposed is not None:
            return self.transposed[medoids if rows is None else np.ix_(medoids, rows)]
        points = self.data if rows is None else self.data[rows]
        block = dissimilarities(self.data[medoids], points, self.metric, self.parameters)
        if block.size and not (block.min() >= -ROUNDING and block.max() <= LARGEST):
            at, row = np.argwhere(~((block >= -ROUNDING) & (block <= LARGEST)))[0]
            raise ValueError(
                f"the metric '{self.metric}' gives {block[at, row]:g} for rows {medoids[at]} and "
                f"{row if rows is None else rows[row]}, but must give 0 to {LARGEST:g}"
            )
        return np.maximum(block, 0, out=block)

    def among(self, rows: Indices) -> "MedoidCosts":
        """Return the costs of a sample of the rows, which begins with the fixed medoids."""
        transposed = None if self.transposed is None else self.columns(rows, rows)
        return replace(
            self,
            data=self.data[rows] if transposed is None else transposed.T,
            transposed=transposed,
            fixed=np.arange(len(self.fixed)),
            outliers=round(self.outliers * len(rows) / len(self.data)),
        )

    def nearest(self, medoids: Indices, ranks: int = 1) -> Nearest:
        n = len(self.data)
        places = np.zeros(n, np.int64)
        costs = np.full((ranks, n), np.inf)
        for part in row_blocks(len(medoids), n):
            block = self.columns(medoids[part])
            least = block.min(axis=0)
            cheaper = np.flatnonzero(least < costs[0])
            places[cheaper] = part.start + block[:, cheaper].argmin(axis=0)
            for column in block if ranks > 1 else [least]:
                for rank in costs:
                    lower = np.minimum(rank, column)
                    np.maximum(rank, column, out=column)
                    rank[:] = lower
        return Nearest(places, costs.T)

    def left_out(self, weights: Floats, costs: Floats) -> Indices:
        """Return the rows that it pays most to leave out, given their costs at the medoids."""
        savings = weights * (costs - self.outlier_cost)
        rows = (
            np.argsort(-savings, kind="stable")[: self.outliers] if self.outliers else np.arange(0)
        )
        return rows[savings[rows] > 0]

    def cost(self, weights: Floats, medoids: Indices) -> float:
        costs = self.nearest(medoids).costs[:, 0]
        costs[self.left_out(weights, costs)] = self.outlier_cost
        return float(weights @ costs)

    def labels(self, weights: Floats, medoids: Indices) -> Indices:
        """Return each row's place among the medoids. In a tie, a medoid is in its own cluster."""
        nearest = self.nearest(medoids)
        costs = nearest.costs[:, 0]
        own = np.array([self.columns(row[None], row[None]).item() for row in medoids])
        is_at_home = own <= costs[medoids]
        nearest.places[medoids[is_at_home]] = np.flatnonzero(is_at_home)
        nearest.places[self.left_out(weights, costs)] = OUTLIER
        return nearest.places

    def marks(self, medoids: Indices) -> Indices:
        """Return the instance's labels for these medoids."""
        return np.bincount(medoids, minlength=len(self.data))

    def seeded(self, weights: Floats, k: int, rng: np.random.Generator) -> Indices:
        """Return medoids that are drawn by their costs, as in k-means++."""
        n = len(weights)
        medoids = self.fixed.tolist() or [int(rng.choice(n, p=weights / weights.sum()))]
        costs = self.nearest(np.array(medoids)).costs[:, 0]
        is_free = np.isin(np.arange(n), medoids, invert=True)
        while len(medoids) < k:
            chances = np.cumsum(weights * costs * is_free)
            if not 0 < chances[-1] < math.inf:
                chances = np.cumsum(is_free, dtype=np.float64)
            medoids.append(int(np.searchsorted(chances, chances[-1] * (1 - rng.random()))))
            is_free[medoids[-1]] = False
            np.minimum(costs, self.columns(np.array(medoids[-1:]))[0], out=costs)
        return np.array(medoids)
