"""The branching tree, as a plain data structure. Every leaf keeps its bound, closed or not."""

import heapq
from dataclasses import dataclass

import numpy as np

from sossdp_ray.archive import Arrays
from sossdp_ray.instance import Indices

NO_EVIDENCE = -1


@dataclass
class Node:
    id: int
    parent: int  # -1 at the root
    depth: int
    merges: int  # must-links on its path
    bound: float
    source: int  # the node, this one or an ancestor, at which `bound` was proved
    evidence: int = NO_EVIDENCE  # for the bound proved at this node
    pair: tuple[int, int] = (-1, -1)
    first_child: int = -1  # has the pair together; the next node has it apart
    final: bool = False  # a leaf whose bound no work can raise


class Tree:
    """The leaves cover every clustering, so the least of their bounds is the global one."""

    def __init__(self, order: str, nodes: list[Node] | None = None) -> None:
        self.order = order
        self.nodes = nodes or [Node(0, -1, 0, 0, 0.0, 0)]
        self._leaves: list[
            tuple[float, int]
        ] = []  # a heap; entries that are out of date stay in it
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

    def push(self, node: Node) -> None:
        """Queue a leaf, for the first time or again."""
        rank = {"best": node.bound, "depth": -node.depth, "breadth": node.depth}[self.order]
        heapq.heappush(self._queue, (rank, node.id))

    def raise_bound(self, node: Node, bound: float, evidence: int) -> None:
        if bound > node.bound:
            node.bound, node.source, node.evidence = bound, node.id, evidence
            heapq.heappush(self._leaves, (bound, node.id))

    def branch(self, node: Node, pair: tuple[int, int]) -> list[Node]:
        node.pair, node.first_child = pair, len(self.nodes)
        for merges in (node.merges + 1, node.merges):
            child = Node(len(self.nodes), node.id, node.depth + 1, merges, node.bound, node.source)
            self.nodes.append(child)
            self._add_leaf(child)
        return self.nodes[-2:]

    def path(self, node: Node) -> Indices:
        """The branchings from the root down to `node`: rows of (i, j, 1 if together else 0)."""
        steps = []
        while node.parent >= 0:
            parent = self.nodes[node.parent]
            steps.append((*parent.pair, node.id == parent.first_child))
            node = parent
        return np.array(steps[::-1], np.int64).reshape(-1, 3)

    def needed_evidence(self) -> Indices:
        """For each node, its evidence if some leaf's bound rests on it."""
        needed = np.full(len(self.nodes), NO_EVIDENCE)
        for node in self.nodes:
            if node.first_child < 0:
                needed[node.source] = self.nodes[node.source].evidence
        return needed

    def arrays(self) -> Arrays:
        links = [(n.parent, n.depth, n.merges, n.source, n.final) for n in self.nodes]
        return {
            "links": np.array(links, np.int64),
            "pairs": np.array([node.pair for node in self.nodes], np.int64),
            "first_children": np.array([node.first_child for node in self.nodes], np.int64),
            "bounds": np.array([node.bound for node in self.nodes]),
            "evidence": self.needed_evidence(),
        }

    @classmethod
    def restored(cls, order: str, arrays: Arrays) -> "Tree":
        names = "links", "pairs", "first_children", "bounds", "evidence"
        columns = (arrays[name].tolist() for name in names)
        nodes: list[Node] = []
        for links, (i, j), child, bound, evidence in zip(*columns, strict=True):
            parent, depth, merges, source, final = links
            facts = bound, source, evidence, (i, j), child, bool(final)
            nodes.append(Node(len(nodes), parent, depth, merges, *facts))
        return cls(order, nodes)

    def _add_leaf(self, node: Node) -> None:
        heapq.heappush(self._leaves, (node.bound, node.id))
        if not node.final:
            self.push(node)
