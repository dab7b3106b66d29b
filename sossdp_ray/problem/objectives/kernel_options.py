"""From the arguments `kernel` and `gamma` to the costs that they mean."""

import numbers
from typing import Any

import numpy as np

from sossdp_ray.problem.arrays import EPSILON, Floats, row_blocks
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.problem.objectives.kernel_formulas import FORMULAS, LEAST_ERROR
from sossdp_ray.problem.objectives.kernels import Computed, KernelCosts, Tabulated
from sossdp_ray.problem.settings import KERNELS, refusal

MOST_ROWS = 50_000  # measuring one clustering compares all the pairs in each cluster
GAMMAS = (1e-100, 1e100)
LARGEST_VALUE = 1e100  # of a kernel
ASYMMETRY = 1e-6  # of the largest entry; a matrix in float32 may differ this much by rounding


def kernel_costs(points: Floats, kernel: Any, gamma: Any) -> KernelCosts | None:
    """Return None for plain k-means. Raises `ValueError` for bad arguments."""
    if kernel is not None and not (isinstance(kernel, str) and kernel in KERNELS):
        raise refusal("kernel", kernel, "one of " + ", ".join(KERNELS))
    n, columns = points.shape
    gamma = gamma_of(kernel, gamma, columns)
    if kernel is None:
        return None
    if n > MOST_ROWS:
        raise ValueError(
            f"the kernel matrix of {n:,} rows would take {8 * n * n / 1e9:,.0f} GB of memory, and "
            f"even in blocks kernel k-means takes at most {MOST_ROWS:,} rows: cluster a sample"
        )
    rows: Computed | Tabulated
    if kernel == "precomputed":
        rows = Tabulated(_squares_of_matrix(points))
        error = 8 * EPSILON * float(np.abs(points).max()) + LEAST_ERROR
        is_semidefinite = False
    else:
        formula = FORMULAS[kernel]
        check_suits(points, kernel, gamma)
        rows = Computed(kernel, gamma or 0.0, formula.prepared(points)).select(np.arange(n))
        error = formula.error(points, gamma or 0.0)
        is_semidefinite = formula.is_semidefinite
    return KernelCosts(
        kernel=kernel,
        gamma=gamma,
        geometry=Geometry.FEATURE_SPACE if is_semidefinite else Geometry.INDEFINITE,
        rows=rows,
        owners=np.arange(n),
        shares=np.ones(n),
        rounding=4 * EPSILON * (n + columns + 8),
        error=error,
        lowest=0.0 if is_semidefinite else _lowest_square(rows, n, error),
    )


def check_suits(points: Floats, kernel: str, gamma: float | None) -> None:
    """Refuse points for which the kernel is not defined, or would overflow."""
    formula = FORMULAS[kernel]
    if formula.needs_positive_data and len(bad := np.argwhere(points < 0)):
        row, column = bad[0]
        place = f"points at row {row}, column {column}"
        raise refusal(place, points[row, column], f"0 or more, for the kernel '{kernel}'")
    if formula.cancelling(points, gamma or 0.0) >= LARGEST_VALUE:
        raise ValueError(f"the kernel '{kernel}' overflows on these points: rescale the data")


def _lowest_square(rows: Computed | Tabulated, n: int, error: float) -> float:
    """One that is below 0 by no more than its `error` counts as 0."""
    everyone = np.arange(n)
    blocks = (rows.block(everyone[some], everyone[some.start :]) for some in row_blocks(n, n))
    lowest = float(min(block.min() for block in blocks))
    return lowest if lowest < -error else 0.0


def gamma_of(kernel: str | None, gamma: Any, columns: int) -> float | None:
    """Return the one given, or else the kernel's default, or None if it has no such parameter."""
    default = FORMULAS[kernel].default_gamma if kernel in FORMULAS else None
    if gamma is None:
        return default(columns) if default else None
    if not default:
        without = f"the kernel '{kernel}' has none" if kernel else "it is a parameter of a kernel"
        raise refusal("gamma", gamma, f"left out, as {without}")
    low, high = GAMMAS
    if isinstance(gamma, bool) or not (
        isinstance(gamma, numbers.Real) and low <= float(gamma) <= high
    ):
        raise refusal("gamma", gamma, f"a number from {low:g} to {high:g}")
    return float(gamma)


def _squares_of_matrix(matrix: Floats) -> Floats:
    if matrix.shape[0] != matrix.shape[1]:
        raise refusal("the shape of a precomputed kernel", matrix.shape, "square")
    largest = np.abs(matrix).max()
    if largest >= LARGEST_VALUE:
        raise refusal("the largest entry of the kernel", largest, f"below {LARGEST_VALUE:g}")
    if len(bad := np.argwhere(np.abs(matrix - matrix.T) > ASYMMETRY * largest)):
        i, j = bad[0]
        raise ValueError(
            f"the precomputed kernel is not symmetric: it has {matrix[i, j]:.9g} at ({i}, {j}), "
            f"and {matrix[j, i]:.9g} at ({j}, {i})"
        )
    halves = np.diagonal(matrix)[:, None] - matrix
    return halves + halves.T
