"""Check a certificate of k-medoids. docs/certificates.md has the mathematics."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range
from sossdp_ray.certificate.tree import parents_of

PRICE = Range(0, 1e210)
DISSIMILARITY = Range(-1e-12, 1e200)
OUTLIER_LIMITS = Range(0, 1e250, also=math.inf)
EARTH_DIAMETER = 2 * 6371.0088
BLOCK = 1 << 19  # dissimilarities at once


@dataclass(frozen=True)
class Medoids:
    """The problem, as a certificate states it."""

    data: Array
    metric: str
    weights: Array
    k: int
    fixed: Array
    outliers: int
    outlier_cost: float

    @classmethod
    def read(
        cls, data: Array, weights: Array, k: int, stated: dict[str, Any], arrays: Arrays
    ) -> "Medoids":
        n = len(data)
        fixed = stated["fixed"]
        are_rows = all(type(row) is int and 0 <= row < n for row in fixed)
        require(are_rows and len(set(fixed)) == len(fixed) <= k, "its fixed medoids are malformed")
        require(type(stated["metric"]) is str, "its metric is not a name")
        require(
            stated["metric"] != "precomputed" or data.shape == (n, n), "its matrix is not square"
        )
        count = cost = 0.0
        if "outliers" in arrays:
            count, cost = arrays.reals("outliers", (2,), OUTLIER_LIMITS).tolist()
        require(math.isfinite(cost), "its outliers have no cost")
        return cls(
            data, stated["metric"], weights, k, np.array(fixed, int), int(min(count, n)), cost
        )

    def stated(self) -> tuple[dict[str, Any], ...]:
        """Return the constraints, as a `Verification` has them."""
        stated: list[dict[str, Any]] = []
        if len(self.fixed):
            stated.append({"kind": "fixed_medoids", "rows": self.fixed})
        if self.outliers:
            stated.append({"kind": "Outliers", "count": self.outliers, "cost": self.outlier_cost})
        return tuple(stated)

    def cost(self, medoids: Array, labels: Array) -> float:
        require(len(set(medoids.tolist())) == self.k, "its medoids are not k different rows")
        require(np.isin(self.fixed, medoids).all(), "its medoids lack a fixed one")
        require(np.count_nonzero(labels < 0) <= self.outliers, "its labels have too many outliers")
        costs = np.full(len(labels), self.outlier_cost)
        for label, medoid in enumerate(medoids):
            members = labels == label
            costs[members] = self._costs_at(medoid[None])[0, members]
        return float(self.weights @ costs)

    def bound(self, arrays: Arrays) -> float:
        """Return the least bound of a leaf, or of a candidate that some node closed."""
        n = len(self.weights)
        roomy = arrays.up_to(1 << 30)
        firsts = arrays.indices("first_children", (-1,), -1, 1 << 40)
        parents_of(firsts)  # which checks that it is a tree
        inner = np.flatnonzero(firsts >= 0).tolist()
        pivots = dict(zip(inner, arrays.indices("pivots", (len(inner),), 0, n), strict=True))
        ends = np.cumsum(arrays.indices("closed_counts", (len(inner),), 0, n))
        closed = dict(
            zip(inner, np.split(roomy.indices("closed", (-1,), 0, n), ends), strict=False)
        )
        witnessed = set(arrays.indices("witnessed", (-1,), 0, len(firsts)).tolist())
        least = math.inf
        waiting = [(0, self.fixed, np.setdiff1d(np.arange(n), self.fixed), 0.0)]
        while waiting:
            node, opened, free, bound = waiting.pop()
            if not len(opened) <= self.k <= len(opened) + len(free):
                continue
            with_each = np.full(len(free), bound)  # the bound if that row is a medoid too
            if node in witnessed:
                with arrays.leaf(node, (1 << 16) + 8 * n) as leaf:
                    own, surcharges = self._priced(leaf.reals("prices", (n,), PRICE), opened, free)
                bound = max(bound, own)
                with_each = np.maximum(bound, own + surcharges)
            if firsts[node] < 0:
                least = min(least, bound)
                continue
            is_closed = np.isin(free, closed[node])
            least = min(least, with_each[is_closed].min(initial=math.inf))
            require(pivots[node] in free[~is_closed], "a node branches on a row that is settled")
            left = free[~is_closed & (free != pivots[node])]
            waiting.append((firsts[node], np.append(opened, pivots[node]), left, bound))
            waiting.append((firsts[node] + 1, opened, left, bound))
        return float(least)

    def _priced(self, prices: Array, opened: Array, free: Array) -> tuple[float, Array]:
        """Return the bound, and what it rises by if each free row is a medoid."""
        wanted = self.k - len(opened)
        profits = self._profits(prices, free) if wanted else np.zeros(len(free))
        best = -np.sort(-profits)[:wanted]
        savings = -np.sort(-self.weights * np.maximum(prices - self.outlier_cost, 0))
        earned = self._profits(prices, opened).sum() + best.sum() + savings[: self.outliers].sum()
        paid = self.weights @ prices
        margin = 4 * EPS * (sum(self.data.shape) + 16) * (paid + earned)
        surcharges = np.maximum(best[-1] - profits, 0) if wanted else np.full(len(free), math.inf)
        return float(paid - earned - margin), surcharges

    def _profits(self, prices: Array, candidates: Array) -> Array:
        profits = np.zeros(len(candidates))
        step = max(BLOCK // len(prices), 1)
        for low in range(0, len(candidates), step):
            gains = self._costs_at(candidates[low : low + step])
            np.subtract(prices, gains, out=gains)
            profits[low : low + step] = np.maximum(gains, 0, out=gains) @ self.weights
        return profits

    def _costs_at(self, medoids: Array) -> Array:
        """Return a new array, with a row for each medoid."""
        if self.metric == "precomputed":
            costs = self.data[:, medoids].T
        elif self.metric == "great_circle":
            chords = cdist(self.data[medoids], self.data) / EARTH_DIAMETER
            costs = EARTH_DIAMETER * np.arcsin(np.minimum(chords, 1))
        else:
            costs = cdist(self.data[medoids], self.data, self.metric, **self._metric_parameters())
        DISSIMILARITY.check("a dissimilarity", np.array([costs.min(), costs.max()]))
        return np.maximum(costs, 0, out=costs)

    def _metric_parameters(self) -> dict[str, Array]:
        """Return those that SciPy takes from all the data."""
        if self.metric.lower() in ("seuclidean", "se", "s"):
            return {"V": np.var(self.data, axis=0, ddof=min(len(self.data) - 1, 1))}
        if self.metric.lower() in ("mahalanobis", "mahal", "mah"):
            return {"VI": np.linalg.inv(np.atleast_2d(np.cov(self.data.T))).T}
        return {}
