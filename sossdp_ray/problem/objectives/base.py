"""An objective that is given by a cost for each pair of points.

With a symmetric matrix D of *squares*, a cluster of weight W costs

    sum_ij w_i w_j D_ij / (2 W).

If D holds squared distances, that is the cluster's sum of squares. Here D may be any matrix, so
splitting a cluster may raise the cost, and a clustering must have exactly k clusters.
"""

from abc import ABC, abstractmethod
from enum import Enum
from typing import Any

from sossdp_ray.problem.arrays import Floats, Indices


class Geometry(Enum):
    """What a search may assume of the costs. The values are for messages."""

    COORDINATES = "coordinates"
    FEATURE_SPACE = "a kernel"  # the squares are squared distances of points that we do not have
    INDEFINITE = "a kernel that may not be positive semidefinite"
    GRAPH = "a graph"
    MEDOIDS = "k-medoids"


class PairCosts(ABC):
    """The squares of an instance's points. Each method is given those points' weights."""

    geometry: Geometry
    rounding: float  # at least the relative error of a square, and of a cost
    error: float = 0.0  # at least any further absolute error of a square
    added: float = 0.0  # to every square of the user's objective, so that none is negative

    @abstractmethod
    def stated(self) -> dict[str, Any]:
        """Return the objective's `name` and parameters, as a certificate's manifest has them."""

    @abstractmethod
    def squares(self, weights: Floats) -> Floats:
        """Return D, as a new n x n array."""

    @abstractmethod
    def errors(self, weights: Floats, labels: Indices) -> Floats:
        """Return what takes the place of each point's squared distance from its cluster's mean."""

    def cost(self, weights: Floats, labels: Indices) -> float:
        return float(weights @ self.errors(weights, labels))

    @abstractmethod
    def merged(self, weights: Floats, groups: Indices) -> "PairCosts":
        """Return the costs of the groups, each of which has weight. No clustering's changes."""

    @abstractmethod
    def guide(self, weights: Floats) -> Floats:
        """Return coordinates that roughly follow the costs. They only steer heuristics."""

    @abstractmethod
    def cheapest_clusters(self, weights: Floats, labels: Indices, weightless: Indices) -> Indices:
        """Return a cluster of `labels` for each of the `weightless` points."""

    def select(self, members: Indices) -> "PairCosts":
        """Return the costs of some of the points, for the bound of subsets."""
        raise NotImplementedError(f"the subsets of {self.geometry.value} bound nothing")

    def never_negative(self) -> "PairCosts":
        """Return these costs, with as much `added` as keeps every clustering's at 0 or more."""
        return self
