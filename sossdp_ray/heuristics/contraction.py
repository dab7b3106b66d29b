"""A graph at one level of coarseness, and how it is contracted to the next."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from sossdp_ray.heuristics.pair_moves import PairMatrix, Rules
from sossdp_ray.heuristics.pair_search import pair_matrix, rules_of
from sossdp_ray.problem.arrays import Floats, Indices, unique_pairs
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.problem.objectives.cuts import contracted
from sossdp_ray.system.jit import kernel

RATING_NOISE = 0.3  # relative, so that each contraction differs


@dataclass(frozen=True)
class Level:
    adjacency: csr_array
    weights: Floats
    apart: Indices
    load_limit: LinearLimit | None
    is_coarse: bool = False  # so that its vertices may be too heavy to keep the limit exactly

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def matrix(self) -> PairMatrix:
        return pair_matrix(-self.adjacency, self.adjacency.sum(axis=1), self.weights)

    @cached_property
    def rules(self) -> Rules:
        return rules_of(len(self), self.apart, self.load_limit, leeway=float(self.is_coarse))

    def groups(self, parts: Indices, spared: int, rng: np.random.Generator) -> Indices:
        """Return groups of neighbours, none of which reaches into two `parts`.

        The `spared` vertices that would be the cheapest clusters stay alone, as do linked ones.
        """
        is_alone = np.zeros(len(self), np.bool_)
        is_alone[np.argpartition(self.matrix.diagonal / self.weights, spared)[:spared]] = True
        is_linked = np.zeros(len(self), np.bool_)
        is_linked[self.apart] = True
        order = rng.permutation(len(self))
        return _grouped(self.matrix, parts, is_alone, is_linked, order, int(rng.integers(1 << 31)))

    def contracted(self, groups: Indices) -> "Level":
        return Level(
            adjacency=contracted(self.adjacency, groups),
            weights=np.bincount(groups, self.weights).astype(np.float64),
            apart=unique_pairs(groups[self.apart]),
            load_limit=self.load_limit and self.load_limit.merged(groups),
            is_coarse=True,
        )


@kernel
def _grouped(
    matrix: PairMatrix,
    parts: Indices,
    is_alone: NDArray[np.bool_],
    is_linked: NDArray[np.bool_],
    order: Indices,
    seed: int,
) -> Indices:
    """Join each free vertex to the neighbour with the heaviest edge for the weight of its group.

    No group gets two vertices that have cannot-links. Groups are numbered by their first vertices.
    """
    np.random.seed(seed)
    leaders = np.arange(len(order))
    masses = matrix.weights.copy()  # by leader, as is `has_link`
    has_link = is_linked.copy()
    is_free = ~is_alone
    for i in order:
        if not is_free[i]:
            continue
        best = i
        highest = 0.0
        for at in range(matrix.starts[i], matrix.starts[i + 1]):
            leader = leaders[matrix.neighbours[at]]
            if parts[leader] != parts[i] or is_alone[leader] or (has_link[leader] and has_link[i]):
                continue
            rating = -matrix.values[at] * (1 / masses[leader] + 1 / masses[i])
            rating *= 1 + RATING_NOISE * np.random.random()
            if rating > highest:
                best = leader
                highest = rating
        if best != i:
            leaders[i] = best
            masses[best] += masses[i]
            has_link[best] |= has_link[i]
            is_free[i] = False
            is_free[best] = False
    numbers = np.full(len(order), -1)
    count = 0
    for i in range(len(order)):
        if numbers[leaders[i]] < 0:
            numbers[leaders[i]] = count
            count += 1
        leaders[i] = numbers[leaders[i]]
    return leaders
