"""Partition crossover: take from a rival set of medoids only the regions in which it is better.

Each row ties its medoid in one set to its medoid in the other. Medoids that only one set has fall
into regions that no row joins, and any choice of regions can be exchanged if the count stays k.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sossdp_ray.bounds.medoids.bound import highest_prices
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.objectives.medoids import MedoidCosts

MOST_SURPLUS = 32  # medoids more or fewer than k, while the regions are chosen one by one


def recombined(costs: MedoidCosts, weights: Floats, ours: Indices, rival: Indices) -> Indices:
    n = len(weights)
    at_ours = costs.nearest(ours)
    at_rival = costs.nearest(rival)
    surplus = costs.marks(rival) - costs.marks(ours)  # by row, and 0 for a medoid of both
    our_medoid = ours[at_ours.places]
    rival_medoid = rival[at_rival.places]
    # A medoid of both stays in any case, so it ties nothing together.
    one_end = np.where(surplus[our_medoid] != 0, our_medoid, rival_medoid)
    other_end = np.where(surplus[rival_medoid] != 0, rival_medoid, one_end)
    ties = sparse.coo_array((np.ones(n), (one_end, other_end)), shape=(n, n))
    count, regions = connected_components(ties, directed=False)
    most = highest_prices(costs, weights, at_ours.costs[:, 0])
    row_changes = np.minimum(at_rival.costs[:, 0], most) - np.minimum(at_ours.costs[:, 0], most)
    changes = np.bincount(regions[one_end], weights * row_changes, count)
    surpluses = np.bincount(regions, surplus, count).astype(np.int64)
    is_taken = np.zeros(count, bool)
    differing = np.unique(regions[surplus != 0])
    is_taken[differing] = _best_choice(changes[differing], surpluses[differing])
    return np.flatnonzero(costs.marks(ours) + surplus * is_taken[regions])


def _best_choice(changes: Floats, surpluses: Indices) -> list[bool]:
    """Return which to take, for the least sum of changes with surpluses that sum to 0."""
    sums = np.arange(-MOST_SURPLUS, MOST_SURPLUS + 1)
    least = np.where(sums == 0, 0.0, np.inf)  # by the sum of the surpluses so far
    is_better = []
    for change, surplus in zip(changes, surpluses, strict=True):
        is_in_range = np.abs(sums - surplus) <= MOST_SURPLUS
        with_it = np.where(is_in_range, np.roll(least, surplus) + change, np.inf)
        is_better.append(with_it < least)
        least = np.minimum(least, with_it)
    taken = []
    at = MOST_SURPLUS
    for better, surplus in zip(is_better[::-1], surpluses[::-1], strict=True):
        taken.append(bool(better[at]))
        at -= surplus * better[at]
    return taken[::-1]
