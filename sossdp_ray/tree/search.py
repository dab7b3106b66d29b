"""The tree as a search: it hands out its open nodes, and branches those that stay open."""

from typing import ClassVar

import numpy as np

from sossdp_ray.model.contract import NO_TASK, Finished, Proved, Summary, Task
from sossdp_ray.model.instance import Indices, Instance
from sossdp_ray.model.saved import Saved
from sossdp_ray.model.tree import Node, Tree
from sossdp_ray.system.archive import Arrays
from sossdp_ray.tree.branching import Branchings, NodeOutcome
from sossdp_ray.tree.feasibility import ColouringTask
from sossdp_ray.tree.task import NodeTask

NO_PAIR = (-1, -1)


class TreeSearch:
    """Branch and cut or, with no clustering known, branching on the cannot-links alone."""

    method: ClassVar[str] = "tree"

    def __init__(self, instance: Instance, tree: Tree, for_feasibility: bool) -> None:
        self.instance, self.tree, self.for_feasibility = instance, tree, for_feasibility
        self._pairs: dict[int, tuple[int, int]] = {}  # node -> the pair its first child merges
        self._running: dict[int, Node] = {}  # by task
        self._warm_from: dict[int, int] = {}  # node -> task

    @property
    def bound(self) -> float:
        return self.tree.bound

    @property
    def waiting(self) -> int:
        return self.tree.waiting

    @property
    def size(self) -> int:
        return 0 if self.for_feasibility else len(self.instance)

    def next_task(self, number: int, labels: Indices | None, target: float) -> Task | None:
        node = self.tree.pop(target)
        if node is None:
            return None
        self._running[number] = node
        path, size = self._branchings(node), len(self.instance) - node.merges
        if labels is None:
            return ColouringTask(id=number, size=0, node=node.id, path=path)
        warm_from = self._warm_from.pop(node.id, NO_TASK)
        return NodeTask(
            id=number, size=size, warm_from=warm_from, node=node.id, path=path, labels=labels
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        self.tree.raise_bound(self._running[proved.task], proved.bound, evidence)

    def finish(self, finished: Finished[NodeOutcome], target: float) -> Summary:
        task, outcome = finished.proved.task, finished.outcome
        node = self._running.pop(task)
        node.final = outcome.final
        is_open = node.bound < target and not node.final
        if is_open and outcome.pair:
            self._pairs[node.id] = outcome.pair
            for child in self.tree.branch(node):
                self._warm_from[child.id] = task
        elif is_open:  # it was stopped
            self.tree.push(node)
        return Summary(
            kind="feasibility" if self.for_feasibility else "tree",
            node=node.id,
            size=len(self.instance) - node.merges,
            parent=node.parent,
            depth=node.depth,
            bound=finished.proved.bound,
            rounds=outcome.rounds,
            cuts=outcome.cuts,
            pair=self._pairs.get(node.id),
        )

    def drop(self, task: int, again: bool) -> None:
        node = self._running.pop(task)
        if again:
            self.tree.push(node)

    def key(self, task: int) -> int:
        return self._running[task].id

    def evidence(self) -> Indices:
        return self.tree.needed_evidence()

    def proof(self) -> Arrays:
        pairs = [self._pairs.get(node.id, NO_PAIR) for node in self.tree.nodes]
        return {"pairs": np.array(pairs, np.int64), "first_children": self.tree.first_children()}

    def arrays(self) -> Arrays:
        return {**self.tree.arrays(), **self.proof()}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "TreeSearch":
        tree = Tree.restored(saved.order if saved.has_incumbent else "depth", saved)
        search = cls(instance, tree, for_feasibility=not saved.has_incumbent)
        pairs = saved.indices("pairs", (len(tree.nodes), 2), -1, len(instance))
        for node in np.flatnonzero(tree.first_children() >= 0).tolist():
            i, j = search._pairs[node] = tuple(pairs[node].tolist())
            saved.require("pairs", i != j and min(i, j) >= 0)
        return search

    def _branchings(self, node: Node) -> Branchings:
        steps = self.tree.path(node)
        return Branchings(
            pairs=np.array([self._pairs[above] for above, _ in steps], np.int64).reshape(-1, 2),
            is_together=np.array([is_first for _, is_first in steps], bool),
        )
