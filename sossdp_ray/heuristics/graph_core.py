"""Shrink a graph of cannot-links to a core that can be coloured exactly if the whole can.

A point with fewer than k neighbours can always be coloured last. So can a *dominated* one, whose
neighbours are all neighbours of some other point too: it takes that one's colour. Far pairs have
many of those, so their core is usually tiny.
"""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.heuristics.colouring import Graph, repair
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.system import stopping


@dataclass(frozen=True)
class Core:
    graph: Graph
    k: int
    points: list[int]
    removed: list[int]  # in this order
    dominators: dict[int, int]  # of those that were dominated

    @classmethod
    def of(cls, graph: Graph, k: int) -> "Core":
        removed, points = graph.peel(k, graph.linked)
        if len(points) > params.dominance_up_to:
            return cls(graph, k, points, removed, {})
        dominators: dict[int, int] = {}
        left = np.array(points, np.int64)
        adjacent = np.zeros((len(left), len(left)), np.float32)
        for row, point in zip(adjacent, points, strict=True):
            row[:] = np.isin(left, graph.around(point), kind="table")
        while len(left) and not stopping.is_requested():
            degrees = adjacent.sum(axis=1)
            ranks = degrees * np.float64(len(left)) + np.arange(len(left))  # which breaks ties
            if not (is_spare := degrees < k).any():
                # The highest point that dominates another is itself dominated by none.
                highest = np.where(adjacent @ adjacent == degrees[:, None], ranks, -1).argmax(
                    axis=1
                )
                is_spare = highest != np.arange(len(left))
                dominators |= zip(
                    left[is_spare].tolist(), left[highest[is_spare]].tolist(), strict=True
                )
            if not is_spare.any():
                break
            removed += left[is_spare].tolist()
            left = left[~is_spare]
            adjacent = adjacent[~is_spare][:, ~is_spare]
        return cls(graph, k, left.tolist(), removed, dominators)

    def coloured(self, rng: np.random.Generator) -> Indices | None:
        """Return a colouring of the whole graph, or None if a tabu search fails on the core."""
        size = len(self.graph.starts) - 1
        labels = rng.integers(self.k, size=size)
        if self.points:
            pairs = np.column_stack(
                [np.arange(size).repeat(np.diff(self.graph.starts)), self.graph.neighbours]
            )
            inner = Graph.of(
                size, pairs[np.isin(pairs, self.points).all(axis=1) & (pairs[:, 0] < pairs[:, 1])]
            )
            if not repair(inner, labels, rng.random((len(inner.linked), self.k)), rng):
                return None
        labels[self.removed] = -1
        for point in reversed(self.removed):
            if point in self.dominators:
                labels[point] = labels[self.dominators[point]]
            else:
                labels[point] = min(
                    set(range(self.k)) - set(labels[self.graph.around(point)].tolist())
                )
        return labels
