"""Choose the box to branch on: the one whose fractional mass is dearest to make whole."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.bounds.prices.rules import Box
from sossdp_ray.problem.arrays import Floats

RADII = np.geomspace(0.03, 3, 28)  # half sides, in root mean squared errors
ENDLESS = 1e20  # in place of a face


@dataclass(frozen=True)
class FractionalSolution:
    """Centres with masses that sum to k: a fractional clustering."""

    centres: Floats
    masses: Floats
    paying: Floats  # by centre: the weight that pays it
    gap: float  # by how much it costs less than the incumbent
    blur: float  # about what smoothing lets each centre's mass stray, as a cost


class _Face(NamedTuple):
    score: float
    radius: float
    whole: int  # the mass inside, rounded down


class ScoredBox(NamedTuple):
    box: Box | None  # unless no mass is fractional
    score: float


def best_box(fractional: FractionalSolution, axes: int, rng: np.random.Generator) -> ScoredBox:
    """Return the best of some cubes and random boxes.

    It has faces on only the first `axes`, so that a cover can leave the others free.
    """
    used = fractional.masses > params.box_least_mass
    free = (0, fractional.centres.shape[1] - axes)
    if not used.any():
        return ScoredBox(None, 0.0)
    fractional = replace(
        fractional,
        centres=fractional.centres[used, :axes],
        masses=fractional.masses[used] * (fractional.masses.sum() / fractional.masses[used].sum()),
        paying=fractional.paying[used],
    )
    reached = np.cumsum(fractional.masses * np.maximum(1 - fractional.masses, 0) + 1e-9)
    picks = np.unique(
        np.searchsorted(
            reached, reached[-1] * np.arange(params.box_candidates) / params.box_candidates
        )
    )
    # Each box grows evenly from a core, which for a cube is one point.
    middles = fractional.centres[picks]
    repeated = fractional.centres[picks.repeat(params.box_shapes)]
    lows = np.vstack([middles, repeated - _lengthenings(repeated.shape, rng)])
    highs = np.vstack([middles, repeated + _lengthenings(repeated.shape, rng)])
    faces = [
        _best_face(
            fractional, np.maximum(low - fractional.centres, fractional.centres - high).max(axis=1)
        )
        for low, high in zip(lows, highs, strict=True)
    ]
    best = int(np.argmax([face.score for face in faces]))
    face = faces[best]
    low = np.pad(lows[best] - face.radius, free, constant_values=-ENDLESS)
    high = np.pad(highs[best] + face.radius, free, constant_values=ENDLESS)
    return ScoredBox(Box(low, high, face.whole) if face.score > 0 else None, face.score)


def _lengthenings(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """By how much each face lies farther out than a cube's."""
    draws = rng.random(shape)
    lengths = np.where(
        draws < params.open_face_chance + params.moved_face_chance, RADII[-1] * rng.random(shape), 0
    )
    return np.where(draws < params.open_face_chance, ENDLESS, lengths)


def _best_face(fractional: FractionalSolution, places: Floats) -> _Face:
    """The best of the boxes around a core from which the centres lie at these `places`.

    The mass in a box is made whole by taking some out, or some in. Moving it costs the squared
    distance to the face, times the weight that pays it. Mixing in other centres is taken to
    cost a few gaps times the square of that mass.
    """
    order = np.argsort(places)
    places = places[order]
    own = fractional.masses[order]
    ends = np.cumsum(own)
    counts = np.append(0, ends)[np.searchsorted(places, RADII)][:, None]  # radii x 1
    whole = np.floor(counts)
    leaving = np.minimum(ends, counts) - np.maximum(ends - own, whole)
    entering = np.minimum(ends, whole + 1) - np.maximum(ends - own, counts)
    moving = fractional.paying[order] * np.square(places - RADII[:, None])

    def cost(shifted: Floats) -> Floats:
        shifted = np.maximum(shifted, 0)
        moving_cost = params.box_gain_scale * fractional.gap * np.square(shifted.sum(axis=1))
        cheaper = np.minimum((shifted * moving).sum(axis=1), moving_cost)
        return np.minimum(cheaper, params.box_most_gain * fractional.gap)

    out = cost(leaving)
    into = cost(entering)
    scores = np.minimum(out, into) ** 2 * np.maximum(out, into)
    scores[np.minimum(out, into) < fractional.blur] = 0
    best = scores.argmax()
    return _Face(float(scores[best]), float(RADII[best]), int(whole[best, 0]))
