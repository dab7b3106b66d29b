"""A linear limit: each cluster's *load*, the sum of what its points count, lies in a range."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices

LOAD_TOLERANCE = 1e-9  # relative; a load that misses a limit by more than this breaks it
WEIGHT_SLACK = 2e-9  # of the total weight, by which its range in a cluster is widened


def tolerance(loads: Floats, limit: float) -> float:
    """By how much a limit is widened: more than the rounding of any sum of loads that is near it.

    Whole loads are summed exactly, so that no cluster can then miss a limit by a whole unit.
    """
    rounding = _rounding(loads)
    widening = min(rounding * float(loads.sum()), (rounding + LOAD_TOLERANCE) * limit)
    return min(widening, 0.25) if _are_whole(loads) else widening


def _rounding(loads: Floats) -> float:
    """More than the relative error of any sum of these loads."""
    return 4 * (len(loads) + 16) * EPSILON


def _are_whole(loads: Floats) -> bool:
    return bool(loads.sum() < 2**53 and (loads == np.floor(loads)).all())


@dataclass(frozen=True)
class LinearLimit:
    """Each of the k clusters has a load from `low` to `high`. With `low` at 0 it may be empty."""

    loads: Floats  # by point
    low: float
    high: float

    @classmethod
    def tightened(cls, loads: Floats, low: float, high: float, k: int) -> "LinearLimit | None":
        """With what whole loads and the other clusters' limits imply. None if they cannot bind."""
        total = float(loads.sum())
        if low <= 0 and high >= total:
            return None
        high = min(high, total)
        if _are_whole(loads):
            unit = int(np.gcd.reduce(loads.astype(np.int64)))
            low = -(-math.ceil(low) // unit) * unit
            high = math.floor(high) // unit * unit
        # What the other clusters leave is a difference, which has the rounding of the total.
        of_total = tolerance(loads, total)
        least = max(low - tolerance(loads, low), total - (k - 1) * high - of_total, 0.0)
        most = max(min(high, total - (k - 1) * low), 0.0) + of_total
        return cls(loads, least, most)

    def allows(self, labels: Indices, k: int) -> bool:
        held = np.bincount(labels, self.loads, k)
        return bool(self.low <= held.min() and held.max() <= self.high)

    def merged(self, groups: Indices) -> "LinearLimit":
        return replace(self, loads=np.bincount(groups, self.loads).astype(np.float64))

    def among(self, members: Indices) -> "LinearLimit":
        """What still holds for these points alone."""
        is_whole = np.count_nonzero(self.loads[members]) == np.count_nonzero(self.loads)
        return LinearLimit(self.loads[members], self.low if is_whole else 0.0, self.high)

    def is_impossible(self, k: int) -> bool:
        """By counting alone. False proves nothing."""
        rising = np.sort(self.loads)
        sums = np.append(0, np.cumsum(rising))
        if not k * self.low <= sums[-1] <= k * self.high:
            return True
        # Of the points from each place on, no cluster holds more than of the lightest.
        places = np.arange(len(rising))
        most = np.searchsorted(sums, sums[:-1] + self.high, "right") - 1 - places
        if (k * most < len(rising) - places).any():
            return True
        # Points below the least load need company.
        light = rising[rising < self.low][::-1]
        if not len(light):
            return self.low > 0 and len(rising) < k
        fewest = np.searchsorted(np.cumsum(light), self.low) + 1
        return bool(
            len(rising) - len(light) + min(len(light) // fewest, light.sum() // self.low) < k
        )

    def weight_range(self, weights: Floats, k: int) -> tuple[float, float]:
        """The least and the most that a cluster can weigh, by fractional knapsacks."""
        order = np.argsort(self.loads / weights)
        total = float(weights.sum())
        loads = np.append(0, np.cumsum(self.loads[order]))
        sums = np.append(0, np.cumsum(weights[order]))
        most = float(np.interp(self.high, loads, sums))
        least = total - float(np.interp(loads[-1] - self.low, loads, sums))
        least, most = max(least, total - (k - 1) * most), min(most, total - (k - 1) * least)
        return max(least - k * WEIGHT_SLACK * total, 0.0), max(most, 0) + k * WEIGHT_SLACK * total

    def follows(self, weights: Floats) -> bool:
        """Whether the loads are in proportion to the weights, so `weight_range` says it all."""
        shares = weights * (self.loads.sum() / weights.sum())
        return bool(np.allclose(self.loads, shares, rtol=1e-9, atol=0))
