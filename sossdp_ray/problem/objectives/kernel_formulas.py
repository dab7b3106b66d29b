"""Squared distances in a kernel's feature space, K_ii + K_jj - 2 K_ij, with bounds on their errors.

The names and defaults are those of scikit-learn's `pairwise_kernels`. Its values are not used,
since it expands squares, and so loses digits far from the origin.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.problem.arrays import EPSILON, Floats

LEAST_ERROR = 1e-200  # more than underflow can add to a square


@dataclass(frozen=True)
class Formula:
    squares: Callable[[Floats, Floats, float], Floats]  # of two blocks of points, given gamma
    # Given the points and gamma: the size of the terms that cancel in a square, if any do.
    cancelling: Callable[[Floats, float], float] = lambda points, gamma: 0.0
    prepared: Callable[[Floats], Floats] = lambda points: points
    default_gamma: Callable[[int], float] | None = None  # by the columns; None if it has no gamma
    is_semidefinite: bool = True
    needs_positive_data: bool = False

    def error(self, points: Floats, gamma: float) -> float:
        """Return at least the absolute error of a square, beyond its relative one."""
        return 64 * EPSILON * (points.shape[1] + 5) * self.cancelling(points, gamma) + LEAST_ERROR


def _euclidean(ones: Floats, others: Floats, gamma: float = 0.0) -> Floats:
    return cdist(ones, others, "sqeuclidean")


def _manhattan(ones: Floats, others: Floats) -> Floats:
    return cdist(ones, others, "cityblock")


def _chi_squared(ones: Floats, others: Floats) -> Floats:
    total = np.zeros((len(ones), len(others)))
    for one, other in zip(ones.T, others.T, strict=True):
        sums = one[:, None] + other
        steps = one[:, None] - other
        total += steps * np.divide(steps, sums, out=sums, where=sums > 0)
    return total


def _exponential(
    distance: Callable[[Floats, Floats], Floats],
) -> Callable[[Floats, Floats, float], Floats]:
    """Return the squares of the kernel exp(-gamma distance)."""

    def squares(ones: Floats, others: Floats, gamma: float) -> Floats:
        values = distance(ones, others)
        values *= -gamma
        np.expm1(values, out=values)
        values *= -2
        return values

    return squares


def _of_products(function: Callable[[Floats], Floats]) -> Callable[[Floats, Floats, float], Floats]:
    """Return the squares of the kernel function(gamma x'y + 1). Equal rows give exactly 0."""

    def squares(ones: Floats, others: Floats, gamma: float) -> Floats:
        origin = np.zeros((1, ones.shape[1]))
        own = _euclidean(ones, origin)
        theirs = _euclidean(origin, others)
        products = (own + theirs - _euclidean(ones, others)) / 2
        diagonal = function(gamma * own + 1) + function(gamma * theirs + 1)
        return diagonal - 2 * function(gamma * products + 1)

    return squares


def _largest_argument(points: Floats, gamma: float) -> float:
    return min(gamma * float(np.einsum("ij,ij->i", points, points).max()) + 1, 1e100)


def _unit_vectors(points: Floats) -> Floats:
    """A row of zeros stays as it is."""
    largest = np.abs(points).max(axis=1, keepdims=True)
    scaled = points / np.where(largest > 0, largest, 1)
    return scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1)


def _per_column(columns: int) -> float:
    return 1 / columns


_POLYNOMIAL = Formula(
    _of_products(lambda values: values * values * values),
    cancelling=lambda points, gamma: _largest_argument(points, gamma) ** 3,
    default_gamma=_per_column,
)
FORMULAS = {
    "rbf": Formula(_exponential(_euclidean), default_gamma=_per_column),
    "laplacian": Formula(_exponential(_manhattan), default_gamma=_per_column),
    "poly": _POLYNOMIAL,
    "polynomial": _POLYNOMIAL,
    "sigmoid": Formula(
        _of_products(np.tanh),
        cancelling=_largest_argument,
        default_gamma=_per_column,
        is_semidefinite=False,
    ),
    "linear": Formula(_euclidean),
    "cosine": Formula(_euclidean, cancelling=lambda points, gamma: 1.0, prepared=_unit_vectors),
    "chi2": Formula(
        _exponential(_chi_squared), default_gamma=lambda columns: 1.0, needs_positive_data=True
    ),
    "additive_chi2": Formula(
        lambda ones, others, gamma: 2 * _chi_squared(ones, others), needs_positive_data=True
    ),
}
