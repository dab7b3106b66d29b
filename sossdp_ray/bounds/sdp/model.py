"""A node's SDP, scaled so that it is blind to the data's origin and units.

With s = sqrt(w) and Y_ij = s_i s_j Z_ij, a clustering costs  w'r + scale * <C, Y>,  where

    C_ij = s_i s_j (|p_i - p_j|² - r_i - r_j) / (2 scale)

for any offsets r, because Y s = s. Offsets near each point's own error keep C small where Y is not.
An instance's pair costs take the place of the squared distances.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.problem.arrays import EPSILON, Floats, Singles
from sossdp_ray.problem.instance import Instance
from sossdp_ray.system.jit import kernel

FORBIDDEN = 1e20  # the cost of a cannot-linked pair, and the cap on all others
CANCELLED = 1e-2  # a distance below this share of the squared norms is taken the slow way


@dataclass(frozen=True)
class Model:
    """The data of the SDP, for an instance whose weights are all positive."""

    instance: Instance
    offsets: Floats
    scale: float
    cost: Floats  # n x n, never above the exact C, except FORBIDDEN on cannot-links
    rounding: float  # the share of its size by which each term of `cost` was lowered

    @property
    def roots(self) -> Floats:
        return np.sqrt(self.instance.weights)

    @property
    def unit(self) -> Floats:
        """u = s / |s|, the eigenvector that every Y has."""
        return np.sqrt(self.instance.weights / self.instance.weights.sum())

    @property
    def uncertainty(self) -> float:
        """At least the norm by which the absolute errors of pair costs set two C's apart."""
        costs = self.instance.pair_costs
        return costs.error * float(self.instance.weights.sum()) / self.scale if costs else 0.0

    @cached_property
    def weight_range(self) -> tuple[float, float] | None:
        """Of a cluster, under limits on load."""
        instance = self.instance
        return (
            instance.load_limit.weight_range(instance.weights, instance.k)
            if instance.load_limit
            else None
        )

    @property
    def entry_bounds(self) -> Floats:
        """The vector r with Y_ij <= r_i r_j. It is empty unless a cluster has a least weight."""
        least = self.weight_range[0] if self.weight_range else 0
        return np.sqrt(self.instance.weights / least) if least else np.empty(0)

    @property
    def has_even_sizes(self) -> bool:
        least = self.weight_range[0] if self.weight_range else 0.0
        return bool(
            self.instance.k * least >= params.even_sizes_share * self.instance.weights.sum()
        )

    def z_factor(self, factor: Singles) -> Singles:
        """The factor of Z that goes with this factor of Y."""
        return (factor / self.roots[:, None]).astype(np.float32)

    def unscaled(self, value: float) -> float:
        """The sum of squares that a value of <C, Y> stands for."""
        return float(self.instance.weights @ self.offsets) + self.scale * value


def build_model(
    instance: Instance, offsets: Floats, scale: float, last_squares: Floats | None = None
) -> Model:
    """`last_squares` take the place of the last point's squared distances.

    They may be negative, and must have been lowered by more than any rounding here.
    """
    points = instance.points
    n, columns = points.shape
    rounding = EPSILON * (2 * columns + n + 16)
    if instance.pair_costs:
        cost = instance.pair_costs.squares(instance.weights)
        rounding += instance.pair_costs.rounding
    elif columns < params.gram_from_columns:
        cost = np.empty((n, n))
        _distances(np.ascontiguousarray(points.T), cost)
    else:
        centred = points - points.mean(axis=0)
        cost = centred @ centred.T
        _distances_from_gram(points, np.diagonal(cost).copy(), cost)
        rounding += EPSILON * (2 * columns + 16) / CANCELLED
    if last_squares is not None:
        cost[-1] = cost[:, -1] = last_squares
    _scale(cost, np.sqrt(instance.weights / (2 * scale)), offsets, rounding)
    i, j = instance.apart.T
    cost[i, j] = cost[j, i] = FORBIDDEN
    return Model(instance, offsets, scale, cost, rounding)


@kernel
def _distances(columns: Floats, out: Floats) -> None:
    for i in range(len(out)):
        row = out[i]
        for j in range(len(row)):
            row[j] = 0
        for c in range(len(columns)):
            column = columns[c]
            own = columns[c, i]
            for j in range(len(row)):
                row[j] += (column[j] - own) ** 2


@kernel
def _distances_from_gram(points: Floats, norms: Floats, gram: Floats) -> None:
    for i in range(len(gram)):
        for j in range(i + 1):
            distance = norms[i] + norms[j] - 2 * gram[i, j]
            if distance < CANCELLED * (norms[i] + norms[j]):
                distance = 0.0
                for c in range(points.shape[1]):
                    distance += (points[i, c] - points[j, c]) ** 2
            gram[i, j] = gram[j, i] = distance


@kernel
def _scale(cost: Floats, roots: Floats, offsets: Floats, rounding: float) -> None:
    for i in range(len(cost)):
        for j in range(len(cost)):
            error = rounding * (abs(cost[i, j]) + abs(offsets[i]) + abs(offsets[j]))
            value = (cost[i, j] - offsets[i] - offsets[j] - error) * roots[i] * roots[j]
            cost[i, j] = min(value, FORBIDDEN)
