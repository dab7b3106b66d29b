"""The problem of k-medoids."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import issymmetric

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.constraints.outliers import Outliers
from sossdp_ray.problem.objectives.medoids import EARTH_RADIUS, LARGEST, MedoidCosts
from sossdp_ray.problem.problem import Problem
from sossdp_ray.problem.settings import refusal
from sossdp_ray.problem.tables import as_floats


@dataclass(frozen=True)
class MedoidOptions:
    """As the user gave them."""

    metric: Any = "sqeuclidean"
    fixed: Any = None

    def __call__(self, problem: Problem) -> Problem:
        """Return the problem with medoids for centres, or refuse what does not go with them."""
        n = len(problem.points)
        if problem.pair_costs or problem.initial_labels is not None:
            raise ValueError("k-medoids takes neither a kernel nor initial labels")
        costs = MedoidCosts(
            data=problem.points,
            metric=self.metric,
            parameters=metric_parameters(problem.points, self.metric),
            fixed=_as_rows(self.fixed, n, problem.k),
        )
        for constraint in problem.constraints:
            if not isinstance(constraint, Outliers):
                raise ValueError(
                    f"{constraint.title} cannot be kept in k-medoids, which takes only weights, "
                    "fixed medoids and outliers"
                )
            count = n if constraint.count is None else min(constraint.count, n)
            costs = replace(costs, outliers=count, outlier_cost=constraint.cost)
        _check_costs(costs)
        if self.metric == "precomputed":
            matrix = costs.data
            transposed = matrix if issymmetric(matrix) else np.ascontiguousarray(matrix.T)
            costs = replace(costs, transposed=transposed)
        return replace(problem, medoids=costs)


def metric_parameters(points: Floats, metric: Any) -> dict[str, Any]:
    """Return what SciPy would otherwise take from each block of the points."""
    if not isinstance(metric, str):
        raise refusal("metric", metric, "the name of one of SciPy's `cdist`, or 'precomputed'")
    if metric.lower() in ("seuclidean", "se", "s"):
        return {"V": points.var(axis=0, ddof=min(len(points) - 1, 1))}
    if metric.lower() in ("mahalanobis", "mahal", "mah"):
        covariance = np.atleast_2d(np.cov(points.T)) if len(points) > 1 else np.zeros((1, 1))
        if np.linalg.matrix_rank(covariance) < points.shape[1]:
            raise ValueError("the metric 'mahalanobis' needs columns that are linearly independent")
        return {"VI": np.linalg.inv(covariance).T}
    return {}


def _as_rows(given: Any, n: int, k: int) -> Indices:
    rows = as_floats("fixed_medoids", [] if given is None else given).ravel()
    is_row = (rows >= 0) & (rows < n) & (rows % 1 == 0)
    if not is_row.all():
        row = rows[is_row.argmin()]
        raise ValueError(f"fixed_medoids names row {row:.15g}, but the rows are 0 to {n - 1}")
    distinct = list(dict.fromkeys(rows.tolist()))
    if len(distinct) > k:
        raise ValueError(f"fixed_medoids names {len(distinct)} rows, but k is {k}")
    return np.array(distinct, np.int64)


def _check_on_earth(points: Floats) -> None:
    """Degrees would otherwise be taken for km."""
    radii = np.linalg.norm(points, axis=1)
    if points.shape[1] != 3 or not np.allclose(radii, EARTH_RADIUS):
        raise ValueError(
            "the metric 'great_circle' comes with --latlon, which turns degrees into points in "
            "space: give that, or a precomputed matrix of distances"
        )


def _check_costs(costs: MedoidCosts) -> None:
    data = costs.data
    if costs.metric == "great_circle":
        _check_on_earth(data)
    elif costs.metric != "precomputed":
        try:
            costs.columns(np.arange(min(len(data), 2)))
        except ValueError as error:
            if "Unknown" not in str(error):
                raise
            raise refusal(
                "metric", costs.metric, "one of SciPy's `cdist`, or 'precomputed'"
            ) from None
    elif data.shape[0] != data.shape[1]:
        raise refusal("the shape of a precomputed matrix", data.shape, "square")
    elif data.min() < 0 or data.max() > LARGEST:
        row, column = np.argwhere((data < 0) | (data > LARGEST))[0]
        place = f"the matrix at row {row}, column {column}"
        raise refusal(place, data[row, column], f"from 0 to {LARGEST:g}")
