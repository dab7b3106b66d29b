"""Carry a lower bound from a reduced problem back to the problem that it was made from."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class BoundMap:
    """How the cost of any clustering relates to its cost c in a reduced problem.

    It is at least

        (offset + max(sqrt(scale c) - drift, 0)² / stretch) (1 - rounding) - error - added.

    That never falls as c rises, so it takes a lower bound to a lower bound.
    """

    offset: float = 0.0  # the cost that every clustering has, such as that inside merged groups
    scale: float = 1.0  # by which the weights were divided
    drift: float = 0.0  # at least the weighted norm of the errors in the reduced points
    stretch: float = 1.0  # at least the factor by which any squared distance was raised
    rounding: float = 0.0  # at least the relative error of the offset and of this formula
    error: float = 0.0  # at least any further absolute error in a cost
    added: float = 0.0  # to every cost of the reduced problem, so that none is negative

    def lift(self, bound: float) -> float:
        """Return a lower bound for the original problem, given one for the reduced problem."""
        root = max(math.sqrt(max(bound, 0.0) * self.scale) - self.drift, 0.0)
        least = (self.offset + root**2 / self.stretch) * (1 - self.rounding) - self.error
        return max(least, 0.0) - self.added

    def lower(self, target: float) -> float:
        """Return a bound for the reduced problem that `lift` takes to the `target`."""
        rest = (target + self.added + self.error) * (1 + 2 * self.rounding) - self.offset
        if rest <= 0:
            return 0.0
        return (math.sqrt(rest * self.stretch) + self.drift) ** 2 / self.scale
