"""Knapsack cuts, which keep the bound from leaving out a share of a set that is too large.

If a set has r more rows than may be left out, the k clusters hold r of them at least. A cluster's
*shortfall* is the number that it lacks of r, and the shortfalls sum to at most (k - 1) r. So each
cluster gets the limit "at least r rows of the set", which it may break for a penalty. That penalty
caps the limit's multiplier. docs/certificates.md has the proof.
"""

import numpy as np

from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.leaving_out import LeavingOut


def violated_set(
    leaving_out: LeavingOut, left_out: Floats, taken: Floats, masses: Floats
) -> Indices:
    """Return the points of the most violated cut, or none.

    In the fractional solution, the share `left_out` of each point is an outlier. The clusters have
    the `masses`, and each row of `taken` has a cluster's share of each point.
    """
    order = np.argsort(-left_out, kind="stable")
    order = order[left_out[order] > params.least_outlier_share]
    surpluses = np.cumsum(leaving_out.rows[order]) - leaving_out.most
    held = np.cumsum(taken[:, order] * leaving_out.rows[order], axis=1)
    violations = np.maximum(surpluses, 0) - masses @ np.clip(held, 0, np.maximum(surpluses, 0))
    if not (violations > params.least_violation).any():
        return order[:0]
    return order[: violations.argmax() + 1]
