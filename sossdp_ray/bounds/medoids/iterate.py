"""The state of the ascent at a node, and how it adapts from round to round."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.medoids.bound import Priced, highest_prices
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.objectives.medoids import MedoidCosts


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """What one task of a node leaves for the next, and for its children. Arrays are by row."""

    prices: Floats
    scales: Floats  # about the range of each price
    direction: Floats
    masses: Floats  # the fractional solution
    profits: Floats  # at the prices; estimates, if the candidates were screened
    step: float
    averaging: float  # a new subgradient's share in the direction
    reach: float  # in a round, a price may rise by this share of its scale
    entries: float  # that the lists may hold
    best: Priced | None = None  # for this node
    estimates: tuple[float, ...] = ()  # of the bound, after each of its rounds

    @classmethod
    def first(cls, costs: MedoidCosts, weights: Floats, medoids: Indices) -> "Iterate":
        """Start a little above each row's cost at these medoids."""
        own, second = costs.nearest(medoids, ranks=2).costs.T
        marks = costs.marks(medoids).astype(np.float64)
        capped = np.minimum(own, highest_prices(costs, weights, own))
        usual = np.average(capped, weights=weights)
        scales = np.minimum(second, 2 * capped + 2 * usual) + usual / 100
        return cls(
            prices=np.minimum(capped + params.first_markup * scales, np.maximum(second, capped)),
            scales=scales,
            direction=np.zeros(len(own)),
            masses=marks,
            profits=marks,
            step=params.first_step,
            averaging=params.first_averaging,
            reach=params.first_reach,
            entries=max(params.first_entries, params.first_entries_per_row * len(own)),
        )

    @property
    def nbytes(self) -> int:
        return 7 * self.prices.nbytes

    @property
    def caps(self) -> Floats:
        return self.prices + self.reach * self.scales

    def with_longer_lists(self) -> "Iterate":
        """Return the state after a round that lost much to the candidates that it left out."""
        return replace(
            self,
            entries=min(self.entries * params.entries_growth, params.most_entries),
            reach=max(self.reach * params.reach_decay, params.least_reach),
        )

    def with_more_room(self, is_capped: NDArray[np.bool_]) -> "Iterate":
        """Return the state after a round whose lists were enough, but stopped these prices."""
        return replace(self, scales=np.where(is_capped, params.scale_growth, 1) * self.scales)

    def with_longer_memory(self) -> "Iterate":
        """Return the state after a round that gained little."""
        averaging = max(self.averaging * params.averaging_decay, params.least_averaging)
        return replace(self, averaging=averaging)

    def for_children(self) -> "Iterate":
        return replace(
            self,
            prices=self.best.prices if self.best else self.prices,
            averaging=params.child_averaging,
            best=None,
            estimates=(),
        )
