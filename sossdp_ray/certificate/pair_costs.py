"""The checker's own kernels and cuts. docs/certificates.md has the mathematics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.spatial.distance import cdist

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.ranges import EPS, Array, Range

GAMMA = Range(1e-100, 1e100)
VALUE = Range.within(1e101)  # of a kernel, or of the terms in one
EDGE_WEIGHT = Range(1e-30, 1e20)
BLOCK = 1 << 20  # squares at once
UNDERFLOW = 1e-200  # more than underflow can add to a square


@dataclass(frozen=True)
class GraphCosts:
    adjacency: csr_array  # symmetric, with positive entries off its diagonal
    slip: float  # at least the relative error of a square, and of a cost

    is_semidefinite = False
    error = 0.0
    added = 0.0

    @classmethod
    def of(cls, n: int, edges: Array) -> "GraphCosts":
        EDGE_WEIGHT.check("the graph", edges[:, 2])
        upper = csr_array((edges[:, 2], edges[:, :2].T.astype(np.int64)), (n, n))
        return cls(upper + upper.T, 3 * EPS * (n + 8))

    def squares(self, weights: Array) -> Array:
        laplacian = np.diag(self.adjacency.sum(axis=1)) - self.adjacency.toarray()
        return 2 * laplacian / weights / weights[:, None]

    def cost(self, weights: Array, labels: Array) -> float:
        leaving = self.merged(weights, labels).adjacency.sum(axis=1)
        return float(np.sum(leaving / np.bincount(labels, weights)))

    def merged(self, weights: Array, groups: Array) -> "GraphCosts":
        n = len(groups)
        summing = csr_array((np.ones(n), (groups, np.arange(n))))
        sums = (summing @ self.adjacency @ summing.T).tocoo()
        is_between = sums.row != sums.col
        ends = sums.row[is_between], sums.col[is_between]
        adjacency = csr_array((sums.data[is_between], ends), sums.shape)
        return GraphCosts(adjacency, self.slip + 3 * EPS * (n + 8))

    def part(self, members: Array) -> "GraphCosts":
        is_whole = np.array_equal(members, np.arange(self.adjacency.shape[0]))
        require(is_whole, "it bounds a graph by its parts")
        return self


@dataclass(frozen=True)
class KernelCosts:
    """Each point is a mean of rows. The squares are raised by `added`, so that none is negative."""

    between: Callable[[Array, Array], Array]  # the squares of two lists of rows
    averaging: csr_array  # points x rows
    slip: float
    error: float  # at least any further absolute error of a square
    is_semidefinite: bool
    lowest: float = 0.0  # of the squares, unless it is within their error of 0
    added: float = 0.0

    @classmethod
    def of(cls, data: Array, kernel: Any, gamma: Any) -> "KernelCosts":
        n, columns = data.shape
        between, terms = _formula(data, kernel, gamma)
        VALUE.check("the kernel", terms)
        costs = cls(
            between=between,
            averaging=eye_array(n, format="csr"),
            slip=3 * EPS * (n + columns + 8),
            error=EPS * terms * (8 if kernel == "precomputed" else 32 * (columns + 5)) + UNDERFLOW,
            is_semidefinite=kernel not in ("precomputed", "sigmoid"),
        )
        if costs.is_semidefinite:
            return costs
        lowest = float(min(between(rows, np.arange(n)).min() for rows in _blocks(np.arange(n))))
        return replace(costs, lowest=lowest) if lowest < -costs.error else costs

    def squares(self, weights: Array) -> Array:
        used = np.unique(self.averaging.indices)
        by_row = csr_array(self.averaging[:, used].T)
        total = np.zeros((len(weights), len(weights)))
        for places in _blocks(np.arange(len(used))):
            shares = by_row[places]
            owners = np.unique(shares.indices)
            total[owners] += shares[:, owners].T @ (self._block(used[places], used) @ by_row)
        return total

    def cost(self, weights: Array, labels: Array) -> float:
        cost = 0.0
        for label in range(labels.max() + 1):
            held = np.where(labels == label, weights, 0) @ self.averaging
            members = np.flatnonzero(held)
            shares = held[members] / held.sum() / 2
            cost += sum(
                held[rows] @ self._block(rows, members) @ shares for rows in _blocks(members)
            )
        return float(cost)

    def merged(self, weights: Array, groups: Array) -> "KernelCosts":
        n = len(groups)
        shares = weights / np.bincount(groups, weights)[groups]
        averaging = csr_array((shares, (groups, np.arange(n)))) @ self.averaging
        return replace(self, averaging=averaging, slip=self.slip + 3 * EPS * (n + 8))

    def part(self, members: Array) -> "KernelCosts":
        return replace(self, averaging=self.averaging[members])

    def _block(self, ones: Array, others: Array) -> Array:
        return np.maximum(self.between(ones, others), self.lowest) + self.added


PairCosts = GraphCosts | KernelCosts


def _blocks(rows: Array) -> list[Array]:
    return np.array_split(rows, min(1 + len(rows) ** 2 // BLOCK, len(rows)))


def _formula(data: Array, kernel: Any, gamma: Any) -> tuple[Callable[[Array, Array], Array], float]:
    """Return the squares of lists of rows, and the size of any terms that cancel in them."""
    if kernel == "precomputed":
        require(data.shape[0] == data.shape[1], "its kernel matrix is not square")
        own = np.diagonal(data)

        def of_matrix(i: Array, j: Array) -> Array:
            return (own[i, None] - data[np.ix_(i, j)]) + (own[j] - data[np.ix_(j, i)].T)

        return of_matrix, float(np.abs(data).max())
    if kernel == "cosine":
        scaled = data / np.maximum(np.abs(data).max(axis=1, keepdims=True), 5e-324)
        units = scaled / np.sqrt(np.maximum(np.square(scaled).sum(axis=1, keepdims=True), 1))
        return lambda i, j: _squared_distances(units[i], units[j]), 1.0
    if kernel in ("chi2", "additive_chi2"):
        require((data >= 0).all(), "its kernel needs data that is not negative")
    if kernel == "linear":
        return lambda i, j: _squared_distances(data[i], data[j]), 0.0
    if kernel == "additive_chi2":
        return lambda i, j: 2 * _chi_squared(data[i], data[j]), 0.0
    require(type(gamma) is float, "its gamma is not a number")
    GAMMA.check("its gamma", gamma)
    if kernel in ("poly", "polynomial", "sigmoid"):
        return _of_products(data, gamma, np.tanh if kernel == "sigmoid" else _cube)
    distances = {"rbf": _squared_distances, "laplacian": _city_blocks, "chi2": _chi_squared}
    require(kernel in list(distances), "its kernel is unknown")
    return lambda i, j: -2 * np.expm1(-gamma * distances[kernel](data[i], data[j])), 0.0


def _of_products(
    data: Array, gamma: float, function: Callable[[Array], Array]
) -> tuple[Callable[[Array, Array], Array], float]:
    arguments = gamma * np.square(data).sum(axis=1) + 1
    own = function(arguments)

    def between(i: Array, j: Array) -> Array:
        squares = own[i, None] + own[j] - 2 * function(gamma * (data[i] @ data[j].T) + 1)
        return np.where(_city_blocks(data[i], data[j]) > 0, squares, 0)

    return between, float(max(arguments.max(), own.max()))


def _cube(values: Array) -> Array:
    return values**2 * values


def _squared_distances(ones: Array, others: Array) -> Array:
    return cdist(ones, others, "sqeuclidean")


def _city_blocks(ones: Array, others: Array) -> Array:
    return cdist(ones, others, "cityblock")


def _chi_squared(ones: Array, others: Array) -> Array:
    steps = (row - others for row in ones)
    sums = (np.maximum(row + others, 5e-324) for row in ones)
    return np.array([(a * (a / b)).sum(axis=1) for a, b in zip(steps, sums, strict=True)])
