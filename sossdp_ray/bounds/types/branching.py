"""What the fractional solution suggests: a box to branch on, and centres to try."""

import numpy as np

from sossdp_ray.bounds.prices.branching import FractionalSolution, best_box
from sossdp_ray.bounds.types.fitting import Fit
from sossdp_ray.bounds.types.rules import ALL_TYPES, TypedBox
from sossdp_ray.problem.arrays import Floats

LEAST_LEFT = 1e-9  # of a centre's mass, which is left when all is taken


def best_typed_box(fit: Fit, gap: float) -> TypedBox | None:
    """Return the box whose mass, of one type or of all, seems dearest to make whole."""
    choices = {ALL_TYPES: fit.pools} if fit.pools else {}
    if len(fit.pools) > 1:
        choices |= {pool.number: [pool] for pool in fit.pools}
    best = None
    best_score = 0.0
    for kind, pools in choices.items():
        fractional = FractionalSolution(
            centres=np.vstack([pool.centres for pool in pools]),
            masses=np.concatenate([pool.masses for pool in pools]),
            paying=np.concatenate([pool.paying for pool in pools]),
            gap=gap,
            blur=fit.temperature / fit.problem.cluster_count,
        )
        box, score = best_box(fractional, fractional.centres.shape[1], fit.rng)
        if box and score > best_score:
            best = TypedBox(box, kind)
            best_score = score
    return best


def drawn_centres(fit: Fit, centres: Floats) -> Floats:
    """Return the `centres` with each free one drawn by the masses of its type.

    Each draw takes away the unit of mass that is nearest to it, of whatever type.
    """
    places = np.vstack([pool.centres for pool in fit.pools])
    kinds = np.concatenate([np.full(len(pool.masses), pool.number) for pool in fit.pools])
    left = np.concatenate([pool.masses for pool in fit.pools]) + LEAST_LEFT
    slots = [(label, pool.number) for pool in fit.pools for label in pool.kind.labels]
    centres = centres.copy()
    for label, kind in fit.rng.permutation(slots):
        chances = left * (kinds == kind)
        chosen = places[fit.rng.choice(len(places), p=chances / chances.sum())]
        centres[label] = fit.problem.frame.turn_back(chosen)
        nearest = np.argsort(np.square(places - chosen).sum(axis=1))
        left[nearest] = np.clip(np.cumsum(left[nearest]) - 1, LEAST_LEFT, left[nearest])
    return centres
