"""Cannot-links as a graph: a feasible clustering is a colouring of it with k colours."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.heuristics.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system import stopping
from sossdp_ray.system.jit import kernel


@dataclass(frozen=True)
class Graph:
    """The neighbours of i are `neighbours[starts[i]:starts[i + 1]]`."""

    starts: Indices
    neighbours: Indices
    linked: Indices  # the points that have a neighbour

    @classmethod
    def of(cls, size: int, pairs: Indices) -> "Graph":
        both = np.concatenate([pairs, pairs[:, ::-1]])
        degrees = np.bincount(both[:, 0], minlength=size)
        starts = np.concatenate([[0], np.cumsum(degrees)])
        return cls(starts, both[np.argsort(both[:, 0], kind="stable"), 1], np.flatnonzero(degrees))

    def around(self, point: int) -> Indices:
        return self.neighbours[self.starts[point] : self.starts[point + 1]]

    def peel(self, k: int, candidates: Indices) -> tuple[list[int], list[int]]:
        """Remove candidates with under k neighbours left, again and again: (removed, remaining).

        Taken in reverse, the removed ones can be added to any colouring of the rest.
        """
        degrees = dict(
            zip(candidates.tolist(), np.diff(self.starts)[candidates].tolist(), strict=True)
        )
        removed = [point for point, degree in degrees.items() if degree < k]
        for point in removed:
            for other in self.around(point).tolist():
                if other in degrees:
                    degrees[other] -= 1
                    if degrees[other] == k - 1:
                        removed.append(other)
        return removed, [point for point, degree in degrees.items() if degree >= k]

    def extend(self, labels: Indices, removed: list[int], k: int) -> None:
        """Colour the points that `peel` removed, in place."""
        labels[removed] = -1
        for point in reversed(removed):
            labels[point] = min(set(range(k)) - set(labels[self.around(point)].tolist()))


def repair(graph: Graph, labels: Indices, prices: Floats, rng: np.random.Generator) -> bool:
    """Undo clashes in place by tabu search; False if some remain, which proves nothing.

    `prices[a, c]` is the cost of giving colour c to the point `graph.linked[a]`.
    """
    linked = graph.linked
    colours = labels[linked]
    starts = np.append(graph.starts[linked], len(graph.neighbours))
    scaled = prices / (4 * prices.max() + 1e-300)  # price only breaks ties between equal gains
    neighbours = np.searchsorted(linked, graph.neighbours)
    steps = int(
        min(
            params.tabu_steps_per_point * len(linked) + 100,
            params.tabu_lookups_per_call / len(linked) + len(linked),
        )
    )
    # Each step looks at every point.
    steps_per_call = int(params.tabu_lookups_per_call / len(linked)) + 1
    if steps_per_call < len(linked):
        _greedy_pass(starts, neighbours, colours, scaled)
    is_done = False
    for tenures in np.array_split(rng.integers(2, 12, steps), -(-steps // steps_per_call)):
        is_done = _tabu(starts, neighbours, colours, scaled, tenures)
        if is_done or stopping.is_requested():
            break
    labels[linked] = colours
    return is_done


@kernel
def _greedy_pass(starts: Indices, neighbours: Indices, colours: Indices, prices: Floats) -> None:
    """Give each point that clashes the cheapest of the colours with the fewest clashes."""
    for i in range(len(colours)):
        scores = prices[i].copy()
        for t in range(starts[i], starts[i + 1]):
            scores[colours[neighbours[t]]] += 1
        if scores[colours[i]] >= 1:
            colours[i] = scores.argmin()


@kernel
def _tabu(
    starts: Indices, neighbours: Indices, colours: Indices, prices: Floats, tenures: Indices
) -> bool:
    size, k = prices.shape
    clashes = np.zeros((size, k), np.int64)
    free_at = np.zeros((size, k), np.int64)
    for i in range(size):
        for t in range(starts[i], starts[i + 1]):
            clashes[i, colours[neighbours[t]]] += 1
    for step in range(len(tenures)):
        mover = -1
        colour = -1
        least = 1e18
        clashing = 0
        for i in range(size):
            own = colours[i]
            if clashes[i, own]:
                clashing += 1
                for c in range(k):
                    change = clashes[i, c] - clashes[i, own] + prices[i, c] - prices[i, own]
                    if c != own and free_at[i, c] <= step and change < least:
                        mover = i
                        colour = c
                        least = change
        if clashing == 0:
            return True
        if mover >= 0:
            for t in range(starts[mover], starts[mover + 1]):
                clashes[neighbours[t], colours[mover]] -= 1
                clashes[neighbours[t], colour] += 1
            free_at[mover, colours[mover]] = step + tenures[step] + clashing // 2
            colours[mover] = colour
    return False
