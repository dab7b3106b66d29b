"""The rules of a node: limits on the number of centres in a box."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Floats

INSET = 1e-6  # how far from a face a centre is put that must stay on its side


@dataclass(frozen=True)
class BoxRules:
    """Rule r counts the clusters whose means have `lows[r] <= mean < highs[r]` on every axis."""

    lows: Floats  # rules x d
    highs: Floats
    signs: Floats  # 1 for at most `counts[r]`, and -1 for at least
    counts: Floats

    @classmethod
    def none(cls, d: int) -> "BoxRules":
        return cls(np.empty((0, d)), np.empty((0, d)), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.signs)

    def and_also(self, box: "Box", is_at_most: bool) -> "BoxRules":
        return BoxRules(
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

    def faced_axes(self, low: Floats, high: Floats) -> int:
        """The number of axes up to the last on which some box has a face between these corners."""
        faces = np.vstack([self.lows, self.highs])
        has_face = ((low < faces) & (faces < high)).any(axis=0)
        return int(np.flatnonzero(has_face).max(initial=-1)) + 1

    def held_back(self, before: Floats, moved: Floats) -> Floats:
        """`moved`, with the centres that have crossed a face put back just on their own side."""
        was_inside = self.inside(before)
        is_crossed = self.inside(moved) != was_inside
        crossing = np.flatnonzero(is_crossed.any(axis=0))
        moved = moved.copy()
        placed = moved[crossing]
        was_inside = was_inside[:, crossing]
        for rule in np.flatnonzero(is_crossed.any(axis=1)).tolist():
            placed = self._placed(placed, rule, was_inside[rule] > 0)
        has_crossed = (self.inside(placed) != was_inside).any(axis=0)
        moved[crossing] = np.where(has_crossed[:, None], before[crossing], placed)
        return moved

    def across_the_last(self, centres: Floats) -> Floats:
        """The nearest places on the other side of the last box's faces."""
        return self._placed(centres, len(self) - 1, self.inside(centres)[-1] == 0)

    def _placed(self, centres: Floats, rule: int, goes_inside: NDArray[np.bool_]) -> Floats:
        low = self.lows[rule]
        high = self.highs[rule]
        placed = centres.copy()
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
