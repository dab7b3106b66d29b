"""The bound of subsets among which each point's weight is split."""

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Arrays
from sossdp_ray.certificate.sdp import WEIGHT, leaf_bytes, sdp_bound

WEIGHT_TOLERANCE = 1e-9  # relative; an excess within it is taken off the bound


def subsets_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The sum of the subsets' bounds."""
    m = len(points)
    costs = points.pair_costs
    require(costs is None or costs.is_semidefinite, "its objective is not bounded by subsets")
    members = arrays.indices("subset_points", (-1,), 0, m)
    weights = arrays.reals("subset_weights", (len(members),), WEIGHT)
    sizes = arrays.indices("subset_sizes", (-1,), 0, m + 1)
    require(sizes.sum() == len(members), "its subsets are malformed")
    totals = np.bincount(members, weights, m)
    heavy = points.weights > 0
    is_split = np.abs(totals - points.weights) <= WEIGHT_TOLERANCE * points.weights
    require(
        is_split.all(), f"the subset weights of point {is_split.argmin()} do not sum to its own"
    )
    bound = np.float64(0)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    for number in np.unique(arrays.indices("witnessed", (-1,), 0, len(sizes))).tolist():
        span = slice(starts[number], starts[number + 1])
        with arrays.leaf(number, leaf_bytes(int(sizes[number]))) as leaf:
            require((np.diff(members[span]) > 0).all(), "its points are not in rising order")
            bound += sdp_bound(points.part(members[span], weights[span]), k, leaf)
    excess = (totals[heavy] / points.weights[heavy]).max(initial=1.0)
    terms = len(sizes) + np.bincount(members).max(initial=0)
    return float(bound / excess * (1 - 4 * EPS * (terms + 8)))
