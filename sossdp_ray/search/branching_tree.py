"""A branching tree, as a plain data structure. Every leaf keeps its bound, closed or not."""

import heapq
from dataclasses import dataclass

import numpy as np

from sossdp_ray.problem.arrays import Indices
from sossdp_ray.search.contract import NO_EVIDENCE
from sossdp_ray.search.saved import Saved
from sossdp_ray.system.archive import Arrays

LINKS = ("parent", "depth", "merges", "source", "final")  # the columns of a checkpoint's "links"


@dataclass(kw_only=True)
class Node:
    id: int
    parent: int = -1
    depth: int = 0
    merges: int = 0  # first children on its path
    bound: float = 0.0
    source: int = 0  # the node, this one or an ancestor, at which `bound` was proved
    evidence: int = NO_EVIDENCE  # for the bound proved at this node
    first_child: int = -1  # the next node is the second
    final: bool = False  # a leaf whose bound no work can raise


class Tree:
    """The leaves cover every clustering, so the least of their bounds is the global one.

    What each node is branched on is its search's business.
    """

    def __init__(self, order: str, nodes: list[Node] | None = None) -> None:
        self.order = order
        self.nodes = nodes or [Node(id=0)]
        # Two heaps of (rank, node). Entries of the first that are out of date stay in it.
        self._leaves: list[tuple[float, int]] = []
        self._queue: list[tuple[float, int]] = []
        for node in self.nodes:
            if node.first_child < 0:
                self._add_leaf(node)

    @property
    def bound(self) -> float:
        while True:
            bound, number = self._leaves[0]
            if self.nodes[number].first_child < 0 and self.nodes[number].bound == bound:
                return bound
            heapq.heappop(self._leaves)

    @property
    def waiting(self) -> int:
        return len(self._queue)

    def pop(self, target: float) -> Node | None:
        """The next leaf whose bound is below `target`."""
        while self._queue:
            node = self.nodes[heapq.heappop(self._queue)[1]]
            if node.bound < target:
                return node
        return None

    def take(self, node: Node) -> bool:
        """Remove this leaf from the queue, if it is there."""
        before = len(self._queue)
        self._queue = [each for each in self._queue if each[1] != node.id]
        heapq.heapify(self._queue)
        return len(self._queue) < before

    def push(self, node: Node) -> None:
        """Queue a leaf, for the first time or again."""
        rank = {"best": node.bound, "depth": -node.depth, "breadth": node.depth}[self.order]
        heapq.heappush(self._queue, (rank, node.id))

    def raise_bound(self, node: Node, bound: float, evidence: int) -> None:
        if bound > node.bound:
            node.bound = bound
            node.source = node.id
            node.evidence = evidence
            heapq.heappush(self._leaves, (bound, node.id))

    def branch(self, node: Node) -> list[Node]:
        node.first_child = len(self.nodes)
        for merges in (node.merges + 1, node.merges):
            child = Node(
                id=len(self.nodes),
                parent=node.id,
                depth=node.depth + 1,
                merges=merges,
                bound=node.bound,
                source=node.source,
            )
            self.nodes.append(child)
            self._add_leaf(child)
        return self.nodes[-2:]

    def path(self, node: Node) -> list[tuple[int, bool]]:
        """From the root down to `node`: each ancestor, and whether its first child was taken."""
        steps = []
        while node.parent >= 0:
            parent = self.nodes[node.parent]
            steps.append((parent.id, node.id == parent.first_child))
            node = parent
        return steps[::-1]

    def first_children(self) -> Indices:
        return np.array([node.first_child for node in self.nodes], np.int64)

    def needed_evidence(self) -> Indices:
        """For each node, its evidence if some leaf's bound rests on it."""
        needed = np.full(len(self.nodes), NO_EVIDENCE)
        for node in self.nodes:
            if node.first_child < 0:
                needed[node.source] = self.nodes[node.source].evidence
        return needed

    def arrays(self) -> Arrays:
        links = [[getattr(node, name) for name in LINKS] for node in self.nodes]
        return {
            "links": np.array(links, np.int64),
            "first_children": self.first_children(),
            "bounds": np.array([node.bound for node in self.nodes]),
            "evidence": self.needed_evidence(),
        }

    @classmethod
    def restored(cls, order: str, saved: Saved) -> "Tree":
        bounds = saved.reals("bounds", (-1,), 0, np.inf).tolist()
        count = len(bounds)
        links = saved.indices("links", (count, len(LINKS)), -1, max(count, 2)).tolist()
        firsts = saved.indices("first_children", (count,), -1, count - 1).tolist()
        evidence = saved.indices("evidence", (count,), NO_EVIDENCE).tolist()
        nodes = [
            Node(
                id=at,
                bound=bounds[at],
                evidence=evidence[at],
                first_child=firsts[at],
                **dict(zip(LINKS, links[at], strict=True)),
            )
            for at in range(count)
        ]
        saved.require("links", nodes and _is_tree(nodes))
        return cls(order, nodes)

    def _add_leaf(self, node: Node) -> None:
        heapq.heappush(self._leaves, (node.bound, node.id))
        if not node.final:
            self.push(node)


def _is_tree(nodes: list[Node]) -> bool:
    inner = [node for node in nodes if node.first_child >= 0]
    by_parents = {(node.id, node.first_child + side) for node in inner for side in (0, 1)}
    by_children = {(node.parent, node.id) for node in nodes[1:]}
    is_ordered = all(node.parent < node.id and 0 <= node.source <= node.id for node in nodes)
    return is_ordered and by_parents == by_children
