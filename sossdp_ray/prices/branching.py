"""Which box to branch on: the one whose mass in the blend is dearest to make whole."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sossdp_ray.model.instance import Floats
from sossdp_ray.prices.rules import Box

CANDIDATES = 60  # centres of the blend that boxes are tried around
RADII = np.geomspace(0.03, 3, 28)  # half sides, in root mean squared errors
ENDLESS = 1e20  # in place of a face
LEAST_MASS = 1e-3
REBLENDING, MOST_GAIN = 50.0, 8.0  # gaps
SHAPES = 2  # random ones that are tried around each, beside the cube
ENDLESS_CHANCE, LONGER_CHANCE = 0.3, 0.4  # that a face of one is left out, or moved out


@dataclass(frozen=True)
class Blend:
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


def best_box(blend: Blend, axes: int, rng: np.random.Generator) -> Box | None:
    """Of some cubes, and some boxes of random shapes; None if the blend is one clustering.

    It has faces on only the first `axes`, so that a cover can leave the others free.
    """
    used, free = blend.masses > LEAST_MASS, (0, blend.centres.shape[1] - axes)
    if not used.any():
        return None
    blend = replace(
        blend,
        centres=blend.centres[used, :axes],
        masses=blend.masses[used] * (blend.masses.sum() / blend.masses[used].sum()),
        paying=blend.paying[used],
    )
    reached = np.cumsum(blend.masses * np.maximum(1 - blend.masses, 0) + 1e-9)
    picks = np.unique(np.searchsorted(reached, reached[-1] * np.arange(CANDIDATES) / CANDIDATES))
    # Each box grows evenly from a core, which for a cube is one point.
    middles, repeated = blend.centres[picks], blend.centres[picks.repeat(SHAPES)]
    lows = np.vstack([middles, repeated - _lengthenings(repeated.shape, rng)])
    highs = np.vstack([middles, repeated + _lengthenings(repeated.shape, rng)])
    faces = [
        _best_face(blend, np.maximum(low - blend.centres, blend.centres - high).max(axis=1))
        for low, high in zip(lows, highs, strict=True)
    ]
    best = int(np.argmax([face.score for face in faces]))
    face = faces[best]
    low = np.pad(lows[best] - face.radius, free, constant_values=-ENDLESS)
    high = np.pad(highs[best] + face.radius, free, constant_values=ENDLESS)
    return Box(low, high, face.whole) if face.score > 0 else None


def _lengthenings(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """By how much each face lies farther out than a cube's."""
    draws = rng.random(shape)
    lengths = np.where(draws < ENDLESS_CHANCE + LONGER_CHANCE, RADII[-1] * rng.random(shape), 0)
    return np.where(draws < ENDLESS_CHANCE, ENDLESS, lengths)


def _best_face(blend: Blend, places: Floats) -> _Face:
    """The best of the boxes around a core from which the centres lie at these `places`.

    The mass in a box is made whole by taking some out, or some in. Moving it costs the squared
    distance to the face, times the weight that pays it. Blending other centres instead is taken to
    cost a few gaps times the square of that mass.
    """
    order = np.argsort(places)
    places, own = places[order], blend.masses[order]
    ends = np.cumsum(own)
    counts = np.append(0, ends)[np.searchsorted(places, RADII)][:, None]  # radii x 1
    whole = np.floor(counts)
    leaving = np.minimum(ends, counts) - np.maximum(ends - own, whole)
    entering = np.minimum(ends, whole + 1) - np.maximum(ends - own, counts)
    moving = blend.paying[order] * np.square(places - RADII[:, None])

    def cost(shifted: Floats) -> Floats:
        shifted = np.maximum(shifted, 0)
        reblending = REBLENDING * blend.gap * np.square(shifted.sum(axis=1))
        cheaper = np.minimum((shifted * moving).sum(axis=1), reblending)
        return np.minimum(cheaper, MOST_GAIN * blend.gap)

    out, into = cost(leaving), cost(entering)
    scores = np.minimum(out, into) ** 2 * np.maximum(out, into)
    scores[np.minimum(out, into) < blend.blur] = 0
    best = scores.argmax()
    return _Face(float(scores[best]), float(RADII[best]), int(whole[best, 0]))
