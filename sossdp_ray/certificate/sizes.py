"""What limits on load imply. docs/certificates.md has the mathematics."""

import math
from dataclasses import dataclass

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range

LOAD_LIMIT = Range(1e-80, 1e45, also=0)
WEIGHT_MARGIN = 1e-9  # of the total weight, for each cluster


def are_whole(loads: Array) -> bool:
    """Whether every sum of these loads is a whole number that float64 holds exactly."""
    return bool(0 < loads.sum() < 2**53 and (loads % 1 == 0).all())


def load_rounding(loads: Array) -> float:
    """More than the relative error of any sum of these loads."""
    return 0.0 if are_whole(loads) else 2 * (len(loads) + 16) * EPS


@dataclass(frozen=True)
class Sizes:
    """However its sum is rounded, each of k clusters has a load from `low` to `high`."""

    loads: Array
    low: float
    high: float

    @classmethod
    def read(cls, arrays: Arrays, loads: Array, least: float, most: float, k: int) -> "Sizes":
        """The certificate's own `load_range`, which must follow from the `least` and the `most`."""
        low, high = arrays.reals("load_range", (2,), LOAD_LIMIT).tolist()
        total = float(loads.sum())
        most = min(most, total)
        if are_whole(loads):
            unit = int(np.gcd.reduce(loads.astype(np.int64)))
            least = math.ceil(least) + -math.ceil(least) % unit
            most = int(most) - int(most) % unit
        rounding = load_rounding(loads)
        highest_low = max(least * (1 - rounding), total - (k - 1) * most - rounding * total, 0)
        lowest_high = max(min(most, total - (k - 1) * least), 0) + rounding * total
        follows = low <= highest_low and high >= lowest_high and high > 0
        require(follows, "its range of loads is narrower than its limits allow")
        return cls(loads, low, high)

    def merged(self, groups: Array) -> "Sizes":
        return Sizes(np.bincount(groups, self.loads), self.low, self.high)

    def part(self, members: Array) -> "Sizes":
        """Points that are left out may have made up a cluster's least load."""
        loads = self.loads[members]
        is_all = np.count_nonzero(loads) == np.count_nonzero(self.loads)
        return Sizes(loads, self.low * is_all, self.high)

    def are_impossible(self, k: int) -> bool:
        loads = np.sort(self.loads)
        sums = np.concatenate([[0], np.cumsum(loads)])
        m = len(loads)
        fitting = np.searchsorted(sums, sums[:m] + self.high, side="right") - np.arange(1, m + 1)
        is_overfull = sums[m] > k * self.high or (np.arange(m, 0, -1) > k * fitting).any()
        if is_overfull or not self.low:
            return bool(is_overfull)
        light = loads[: np.searchsorted(loads, self.low)]
        company = 1 + np.count_nonzero(np.cumsum(light[::-1]) < self.low)
        filled = m - len(light) + min(len(light) // company, light.sum() // self.low)
        return bool(sums[m] < k * self.low or filled < k)

    def weight_range(self, leaf: Arrays, weights: Array, k: int) -> tuple[float, float]:
        """The leaf's least and most weight of a cluster, which must follow from the loads."""
        order = np.argsort(self.loads / weights)
        total = float(weights.sum())
        loads, sums = (
            np.concatenate([[0], np.cumsum(each[order])]) for each in (self.loads, weights)
        )

        def heaviest(load: float) -> float:
            """Of any fractional set of points with at most this load."""
            at = max(int(np.searchsorted(loads, load, side="right")), 1)
            if at == len(loads):
                return total
            share = max(load - loads[at - 1], 0) / (loads[at] - loads[at - 1] or math.inf)
            return float(sums[at - 1] + share * weights[order[at - 1]])

        lightest = total - heaviest(loads[-1] - self.low)
        most = heaviest(self.high)
        implied = max(lightest, total - (k - 1) * most), min(most, total - (k - 1) * lightest)
        least, most = leaf.reals("weight_range", (2,), Range(1e-80, 1e60, also=0)).tolist()
        margin = k * max(WEIGHT_MARGIN, 4 * len(weights) * EPS) * total
        follows = least <= max(implied[0] - margin, 0) and most >= max(implied[1], 0) + margin
        require(follows, "its range of weights is narrower than its limits allow")
        return least, most
