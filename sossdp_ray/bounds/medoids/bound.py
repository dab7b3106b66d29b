"""The bound of a node, and the candidates that it rules out.

For any prices y >= 0, a row pays at least y_i less what the medoids earn from it. So with the
profits p_j = sum_i w_i max(y_i - D_ij, 0), any medoids cost at least

    w'y - (their profits) - (the greatest w_i max(y_i - c, 0) of as many rows as may be left out).
"""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.objectives.medoids import MedoidCosts


@dataclass(frozen=True)
class Choices:
    """What is settled at a node. Any `wanted` of the `free` rows complete the medoids."""

    opened: Indices
    free: Indices
    wanted: int

    @property
    def candidates(self) -> Indices:
        return np.concatenate([self.opened, self.free])


@dataclass(frozen=True)
class Priced:
    """Prices, with the bound that they give."""

    prices: Floats
    bound: float
    surcharges: Floats  # by how much it rises if each free row must be a medoid

    @classmethod
    def of(
        cls, costs: MedoidCosts, weights: Floats, choices: Choices, prices: Floats, profits: Floats
    ) -> "Priced":
        """The `profits` are those of the node's `candidates`."""
        free = profits[len(choices.opened) :]
        greatest = np.sort(free)[len(free) - choices.wanted :]
        savings = np.sort(weights * np.maximum(prices - costs.outlier_cost, 0))
        earned = profits[: len(choices.opened)].sum() + greatest.sum()
        earned += savings[len(savings) - costs.outliers :].sum()
        paid = float(weights @ prices)
        margin = 8 * EPSILON * (len(prices) + costs.data.shape[1] + 16) * (paid + earned)
        last = greatest[0] if choices.wanted else np.inf
        return cls(prices, float(paid - earned - margin), np.maximum(last - free, 0))


def highest_prices(costs: MedoidCosts, weights: Floats, nearest: Floats) -> Floats:
    """Return the price at which each row would be left out, given the rows' costs at some medoids.

    If each row pays that or its cost, whichever is less, the bound of those medoids is their cost.
    """
    if not costs.outliers:
        return np.full(len(nearest), np.inf)
    left_out = costs.left_out(weights, nearest)
    savings = weights[left_out] * (nearest[left_out] - costs.outlier_cost)
    least = savings.min() if len(left_out) == costs.outliers else 0.0
    return costs.outlier_cost + least / np.where(weights > 0, weights, np.inf)
