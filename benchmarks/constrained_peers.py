"""The usual heuristics for constrained k-means. Each returns the least cost that it finds."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import cdist
from sklearn.cluster import kmeans_plusplus

from sossdp_ray import Balance, FixedCenters, Outliers, Sizes

TRIMMED_STARTS = 500
LLOYD_STARTS = 10
LEAST_GAIN = 1e-6  # of a step of Lloyd's method, as a share of the cost
WHOLE_SECONDS = 5.0  # for the last assignment of a start, in which no row is split


def trimmed_k_means(points: Any, k: int, count: int) -> float:
    rng = np.random.default_rng(0)
    best = np.inf
    for _ in range(TRIMMED_STARTS):
        centres = points[rng.choice(len(points), k, replace=False)]
        cost = np.inf
        while True:
            squares = cdist(points, centres, "sqeuclidean")
            labels = squares.argmin(axis=1)
            errors = squares.min(axis=1)
            kept = np.argpartition(errors, -count)[:-count]
            if not errors[kept].sum() < cost * (1 - LEAST_GAIN):
                break
            cost = errors[kept].sum()
            for c in np.unique(labels[kept]):
                centres[c] = points[kept[labels[kept] == c]].mean(axis=0)
        best = min(best, cost)
    return float(best)


def lloyd_with_lp(points: Any, k: int, constraints: list[Any]) -> float:
    """Alternate an assignment LP with the means, from starts of k-means++."""
    assignment = _Assignment(points, k, constraints)
    best = np.inf
    for start in range(LLOYD_STARTS):
        centres = kmeans_plusplus(points, k, random_state=start)[0]
        centres[: len(assignment.fixed)] = assignment.fixed
        cost = np.inf
        while (lower := assignment.step(centres, is_whole=False)) < cost * (1 - LEAST_GAIN):
            cost = lower
        if cost < best:
            best = min(best, assignment.step(centres, is_whole=True))
    return float(best)


class _Assignment:
    """Its variable i k + c is the part of row i that lies in cluster c. Outliers cost nothing."""

    def __init__(self, points: Any, k: int, constraints: list[Any]) -> None:
        n = len(points)
        self.points = points
        self.k = k
        self.fixed = points[:0]
        self.rows: list[LinearConstraint] = []
        outliers = 0
        for each in constraints:
            if isinstance(each, FixedCenters):
                self.fixed = each.centers
            elif isinstance(each, Outliers):
                outliers = each.count or 0
            elif isinstance(each, Sizes):
                loads = np.ones(n) if each.loads is None else each.loads
                self._limit(loads, 0 if each.min is None else each.min, each.max)
            elif isinstance(each, Balance):
                is_member = each.groups == each.groups[0]  # there are two groups
                self._limit(is_member - (is_member.mean() + each.within), -np.inf, 0)
                self._limit(is_member - (is_member.mean() - each.within), 0, np.inf)
        by_row = sparse.kron(sparse.eye(n), np.ones((1, k)))
        self.rows.append(LinearConstraint(by_row, 0 if outliers else 1, 1))
        self.rows.append(LinearConstraint(np.ones((1, n * k)), n - outliers, n))

    def step(self, centres: Any, is_whole: bool) -> float:
        """Assign the rows, move the `centres` to their means, and return the cost."""
        squares = cdist(self.points, centres, "sqeuclidean")
        solved = milp(
            squares.ravel() / squares.mean(),
            constraints=self.rows,
            integrality=int(is_whole),
            bounds=Bounds(0, 1),
            options={"time_limit": WHOLE_SECONDS} if is_whole else {},
        )
        if solved.x is None:
            return np.inf
        parts = (solved.x.round() if is_whole else solved.x).reshape(-1, self.k)
        for c in range(len(self.fixed), self.k):
            if parts[:, c].sum() > 0:
                centres[c] = np.average(self.points, axis=0, weights=parts[:, c])
        return float((parts * cdist(self.points, centres, "sqeuclidean")).sum())

    def _limit(self, loads: Any, least: Any, most: Any) -> None:
        by_cluster = sparse.kron(loads[None], sparse.eye(self.k))
        self.rows.append(LinearConstraint(by_cluster, least, most))
