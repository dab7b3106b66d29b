"""Maranzana's alternation: serve each row by its cheapest medoid, and move each to its best member.

It takes time near linear in the rows, so it finishes what swaps among some rows have begun.
"""

import numpy as np

from sossdp_ray.bounds.medoids.lists import pair_work
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.system import stopping


def recentred(
    costs: MedoidCosts, weights: Floats, medoids: Indices, rng: np.random.Generator
) -> tuple[Indices, float]:
    """Return medoids that cost no more, and the work. The fixed ones come first, and stay."""
    medoids = medoids.copy()
    pairs = 0
    for _ in range(params.most_alternations):
        before = medoids.copy()
        nearest = costs.nearest(medoids)
        own = nearest.costs[:, 0]
        nearest.places[costs.left_out(weights, own)] = -1
        pairs += len(weights) * len(medoids)
        for place in range(len(costs.fixed), len(medoids)):
            members = np.flatnonzero(nearest.places == place)
            central = members[np.argsort(own[members])[: params.central_members]]
            central = central[np.isin(central, medoids, invert=True)]
            sample = rng.permutation(members)[: params.central_members]
            rough = costs.columns(central, sample) @ weights[sample]
            tried = np.append(medoids[place], central[np.argsort(rough)[: params.tried_members]])
            medoids[place] = tried[np.argmin(costs.columns(tried, members) @ weights[members])]
            pairs += len(central) * len(sample) + len(tried) * len(members)
        if np.array_equal(medoids, before) or stopping.is_requested():
            break
    return medoids, pair_work(costs) * pairs
