"""A tree that branches on the number of means in a box."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.ranges import Array, Arrays, Range
from sossdp_ray.certificate.tree import parents_of, path_to

CORNER = Range.within(1e30)
MOST_RULES = 128


@dataclass(frozen=True)
class Rules:
    """Rule r counts the clusters whose means have `boxes[r, 0] <= mean < boxes[r, 1]`."""

    numbers: Array  # of the boxes, among all those of the tree
    boxes: Array
    signs: Array  # 1 for at most `counts[r]`, and -1 for at least
    counts: Array

    def faced_axes(self, cell: Array) -> int:
        """The number of axes up to the last on which some box has a face inside the `cell`."""
        is_inside = (cell[0] < self.boxes) & (self.boxes < cell[1])
        return int(np.flatnonzero(is_inside.any(axis=(0, 1))).max(initial=-1)) + 1


def least_over_leaves(
    arrays: Arrays,
    axes: int,
    k: int,
    leaf_bytes: int,
    bounds_of: Callable[[Rules, Arrays], Any],
    count: int,
) -> Array:
    """Return the least over the leaves, of the best on their paths.

    `bounds_of` gives `count` numbers for a node, and this is done for each.
    """
    firsts = arrays.indices("first_children", (-1,), -1, 1 << 31)
    parents = parents_of(firsts)
    places = np.cumsum(firsts >= 0) - 1
    boxes = arrays.reals("boxes", (int(places[-1]) + 1, 2, axes), CORNER)
    counts = arrays.indices("counts", (len(boxes),), 0, k + 1)
    witnessed = set(arrays.indices("witnessed", (-1,), 0, len(firsts)).tolist())
    bounds = np.zeros((len(firsts), count))
    for node in range(len(firsts)):
        bounds[node] = bounds[parents[node]]
        if node in witnessed:
            steps = path_to(node, parents)
            above = places[parents[steps]]
            is_second = steps != firsts[parents[steps]]
            rules = Rules(
                above, boxes[above], np.where(is_second, -1, 1), counts[above] + is_second
            )
            with arrays.leaf(node, leaf_bytes) as leaf:
                require(len(steps) <= MOST_RULES, "it lies too deep in its tree")
                bounds[node] = np.maximum(bounds[node], bounds_of(rules, leaf))
    return bounds[firsts < 0].min(axis=0)
