"""Which pair of points to branch on, and what branching does to the points."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.tree.parameters import params
from sossdp_ray.heuristics.colouring import Graph
from sossdp_ray.problem.arrays import BLOCK_CELLS, Indices, Singles, components
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.shrinking import Shrunk, shrink
from sossdp_ray.search.contract import CutCounts


@dataclass(frozen=True)
class Branchings:
    """The way from the root to a node."""

    pairs: Indices  # depth x 2
    is_together: NDArray[np.bool_]  # for each pair; else it is apart

    def __len__(self) -> int:
        return len(self.pairs)

    def of_parent(self) -> "Branchings":
        return Branchings(self.pairs[:-1], self.is_together[:-1])

    def applied_to(self, instance: Instance) -> Shrunk:
        groups = components(len(instance), self.pairs[self.is_together])
        return shrink(instance, groups, self.pairs[~self.is_together])


@dataclass(frozen=True)
class NodeOutcome:
    pair: tuple[int, int] | None = None  # to branch on, unless the bound is enough
    final: bool = False  # no work can raise this node's bound
    estimate: float = 0.0  # of the bound, if the task paused
    rounds: int = 0
    cuts: CutCounts = CutCounts()


def fractional_pair(instance: Instance, factor: Singles) -> tuple[int, int] | None:
    """The paper's rule: the pair with the largest min(Z_ij, |Z_i - Z_j|²), given Y's factor.

    Rows are compared with their weights, as they would be if a weight were repeated points.
    Both terms are scaled by the weight of the lighter point, so that light points, which can
    hardly move the bound, come last. None if every pair is cannot-linked.
    """
    n = len(instance)
    weights = instance.weights
    y = np.nan_to_num(factor.astype(np.float64), posinf=0, neginf=0)
    z = y / np.sqrt(weights)[:, None]
    turned = z @ (y.T @ y)
    lengths = np.einsum("ij,ij->i", turned, z)
    relative_weights = np.minimum(weights / np.median(weights), 1)
    best = -np.inf
    pair = None
    step = max(1, BLOCK_CELLS // n)
    for low in range(0, n, step):
        rows = slice(low, low + step)
        unlike = lengths[rows, None] + lengths - 2 * turned[rows] @ z.T
        score = np.minimum(z[rows] @ z.T, unlike) * np.minimum(
            relative_weights[rows, None], relative_weights
        )
        score[np.arange(n)[rows, None] >= np.arange(n)] = -np.inf
        apart = instance.apart[(instance.apart[:, 0] >= low) & (instance.apart[:, 0] < low + step)]
        score[apart[:, 0] - low, apart[:, 1]] = -np.inf
        i, j = divmod(int(score.argmax()), n)
        if score[i, j] > best:
            best = score[i, j]
            pair = (low + i, j)
    return pair


@dataclass(frozen=True)
class Conflict:
    """The hardest part of a cannot-link graph: k + 1 points all apart, or a pair to branch on."""

    clique: list[int] | None = None
    pair: tuple[int, int] | None = None


def find_conflict(graph: Graph, points: list[int], k: int) -> Conflict:
    """Look among more than k `points`, as DSATUR would.

    Grow a clique, and offer the point that is barred from most of it a place that is left.
    """
    if len(points) > params.clique_most_points + k:
        most_linked_first = sorted(points, key=lambda point: -len(graph.around(point)))
        points = most_linked_first[: params.clique_most_points + k]
    among = set(points)
    around = {point: among.intersection(graph.around(point).tolist()) for point in points}

    def degree(point: int) -> tuple[int, int]:
        return len(around[point]), -point

    largest: list[int] = []
    for first in sorted(points, key=degree, reverse=True)[: params.clique_starts]:
        clique = [first]
        common = around[first]
        while common and len(clique) <= k:
            likely = sorted(common, key=degree, reverse=True)[: params.clique_lookahead]
            clique.append(max(likely, key=lambda p: (len(around[p] & common), degree(p))))
            common = common & around[clique[-1]]
        largest = max(largest, clique, key=len)
    if len(largest) > k:
        return Conflict(clique=largest)
    outside = among.difference(largest)
    point = max(outside, key=lambda p: (len(around[p].intersection(largest)), degree(p)))
    for partner in largest:
        if partner not in around[point]:
            return Conflict(pair=(point, partner))
    raise AssertionError("a clique is grown until no point is linked to all of it")


def heaviest_conflict(instance: Instance) -> Conflict:
    """Among more than k points: the two heaviest that may yet share a cluster."""
    loads = instance.load_limit.loads if instance.load_limit else instance.weights
    graph = Graph.of(len(instance), instance.apart)
    order = np.argsort(-loads)
    for at in range(1, instance.k + 1):
        if len(free := order[:at][~np.isin(order[:at], graph.around(order[at]))]):
            return Conflict(pair=(int(free[0]), int(order[at])))
    return Conflict(clique=order[: instance.k + 1].tolist())
