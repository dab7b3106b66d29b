"""The rules of a node: limits on the number of means in a box, of one type or of all."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.prices.rules import Box, BoxRules
from sossdp_ray.problem.arrays import Floats, Indices

ALL_TYPES = -1


@dataclass(frozen=True)
class TypedBox:
    box: Box
    kind: int  # the number of the type that it counts, or ALL_TYPES


@dataclass(frozen=True)
class TypedRules:
    """Each rule has a *shift*, by which a cluster that it counts may earn more than the level."""

    boxes: BoxRules
    kinds: Indices

    @classmethod
    def none(cls, axes: int) -> "TypedRules":
        return cls(BoxRules.none(axes), np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.kinds)

    def and_also(self, typed: TypedBox, is_at_most: bool) -> "TypedRules":
        boxes = self.boxes.and_also(typed.box, is_at_most)
        return TypedRules(boxes, np.append(self.kinds, typed.kind))

    def counts_type(self, kind: int) -> Floats:
        """Return 1 for each rule that counts the clusters of this type, and else 0."""
        return np.isin(self.kinds, (kind, ALL_TYPES)).astype(float)

    def counted(self, kind: int, centres: Floats) -> Floats:
        """Return rules x centres: 1 where the rule counts a cluster of this type."""
        return self.boxes.inside(centres) * self.counts_type(kind)[:, None]
