"""Branching on the number of centres in a box."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.model.instance import Floats

INSET = 1e-6  # how far from a face a centre is put that must stay on its side
CANDIDATES = 60  # centres of the blend that boxes are tried around
RADII = np.geomspace(0.03, 3, 28)  # half sides, in root mean squared errors
ENDLESS = 1e20  # in place of a face
LEAST_MASS = 1e-3
REBLENDING, MOST_GAIN = 50.0, 8.0  # gaps


@dataclass(frozen=True)
class Rules:
    """Rule r counts the clusters whose means have `lows[r] <= mean < highs[r]` on every axis."""

    lows: Floats  # rules x d
    highs: Floats
    signs: Floats  # 1 for at most `counts[r]`, and -1 for at least
    counts: Floats

    @classmethod
    def none(cls, d: int) -> "Rules":
        return cls(np.empty((0, d)), np.empty((0, d)), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.signs)

    def and_also(self, box: "Box", is_at_most: bool) -> "Rules":
        return Rules(
            lows=np.vstack([self.lows, box.low]),
            highs=np.vstack([self.highs, box.high]),
            signs=np.append(self.signs, 1 if is_at_most else -1),
            counts=np.append(self.counts, box.count + (not is_at_most)),
        )

    def inside(self, centres: Floats) -> Floats:
        """Rules x centres: 1 for a centre in the rule's box."""
        is_within = np.ones((len(self), len(centres)), bool)
        for axis, places in enumerate(centres.T if len(self) else ()):
            is_within &= (self.lows[:, axis, None] <= places) & (places < self.highs[:, axis, None])
        return is_within.astype(np.float64)

    def held_back(self, before: Floats, moved: Floats) -> Floats:
        """`moved`, with the centres that have crossed a face put back just on their own side."""
        was_inside = self.inside(before)
        is_crossed = self.inside(moved) != was_inside
        crossing, moved = np.flatnonzero(is_crossed.any(axis=0)), moved.copy()
        placed, was_inside = moved[crossing], was_inside[:, crossing]
        for rule in np.flatnonzero(is_crossed.any(axis=1)).tolist():
            placed = self._placed(placed, rule, was_inside[rule] > 0)
        has_crossed = (self.inside(placed) != was_inside).any(axis=0)
        moved[crossing] = np.where(has_crossed[:, None], before[crossing], placed)
        return moved

    def across_the_last(self, centres: Floats) -> Floats:
        """The nearest places on the other side of the last box's faces."""
        return self._placed(centres, len(self) - 1, self.inside(centres)[-1] == 0)

    def _placed(self, centres: Floats, rule: int, goes_inside: NDArray[np.bool_]) -> Floats:
        low, high, placed = self.lows[rule], self.highs[rule], centres.copy()
        placed[goes_inside] = np.clip(placed[goes_inside], low + INSET, high - INSET)
        leaving = np.flatnonzero(~goes_inside & ((low <= placed) & (placed < high)).all(axis=1))
        exits = np.hstack([low - INSET - placed[leaving], high + INSET - placed[leaving]])
        nearest = np.abs(exits).argmin(axis=1)
        placed[leaving, nearest % len(low)] += exits[np.arange(len(leaving)), nearest]
        return placed


@dataclass(frozen=True)
class Box:
    """One child has at most `count` centres in it, and the other has more."""

    low: Floats
    high: Floats
    count: int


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


def best_box(blend: Blend, axes: int) -> Box | None:
    """The cube whose mass seems dearest to make whole; None if the blend is one clustering.

    It has faces on only the first `axes`, so that a cover can leave the others free.
    """
    used, ends = blend.masses > LEAST_MASS, np.full(blend.centres.shape[1] - axes, ENDLESS)
    blend = replace(
        blend,
        centres=blend.centres[used, :axes],
        masses=blend.masses[used],
        paying=blend.paying[used],
    )
    reached = np.cumsum(blend.masses * np.maximum(1 - blend.masses, 0) + 1e-9)
    picks = np.unique(np.searchsorted(reached, reached[-1] * np.arange(CANDIDATES) / CANDIDATES))
    middles = blend.centres[picks]
    faces = [_best_face(blend, np.abs(blend.centres - middle).max(axis=1)) for middle in middles]
    face, middle = max(zip(faces, middles, strict=True), key=lambda each: each[0].score)
    low, high = np.append(middle - face.radius, -ends), np.append(middle + face.radius, ends)
    return Box(low, high, face.whole) if face.score > 0 else None


def _best_face(blend: Blend, places: Floats) -> _Face:
    """The best of the cubes around a middle from which the centres lie at these `places`.

    The mass in a cube is made whole by taking some out, or some in. Moving it costs the squared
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
