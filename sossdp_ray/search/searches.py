"""What the driver needs of a way to prove a bound, and the tree as one such way."""

from dataclasses import dataclass
from typing import Protocol

from sossdp_ray.archive import Arrays
from sossdp_ray.instance import Indices, Instance
from sossdp_ray.search.messages import Finished, NodeTask, Proved, Task
from sossdp_ray.search.tree import Tree


@dataclass(frozen=True)
class Place:
    """Where a finished task stood in its search, for the node log."""

    node: int
    parent: int
    kind: str
    depth: int
    pair: tuple[int, int] | None = None
    promising: bool = False  # its centres are worth trying on the whole problem


class Search(Protocol):
    """Turns finished tasks into a bound, and hands out more. All on the reduced instance."""

    method: str

    @property
    def bound(self) -> float: ...

    @property
    def waiting(self) -> int:
        """At most this many tasks are ready to be handed out."""

    @property
    def size(self) -> int:
        """About how many points the largest of them has."""

    def next_task(self, number: int, labels: Indices | None, target: float) -> Task | None: ...

    def improve(self, proved: Proved, evidence: int) -> None:
        """Take a bound for a task that was handed out."""

    def finish(self, finished: Finished, target: float) -> Place:
        """End a task, whose bound `improve` has been given."""

    def drop(self, task: int, again: bool) -> None:
        """Forget a task that was lost, and queue it `again` or not."""

    def key(self, task: int) -> int:
        """What stays the same when a task is handed out again."""

    def evidence(self) -> Indices:
        """The evidence that `bound` rests on, for each node or subset; negative for none."""

    def proof(self) -> Arrays:
        """How the pieces of `evidence` fit together, as a certificate has it."""

    def arrays(self) -> Arrays:
        """The state, as a checkpoint has it. Running tasks count as waiting."""


class TreeSearch:
    """Branch and cut or, with no clustering known, branching on the cannot-links alone."""

    method = "tree"

    def __init__(self, instance: Instance, tree: Tree, for_feasibility: bool) -> None:
        self.instance, self.tree, self.for_feasibility = instance, tree, for_feasibility
        self._running: dict[int, int] = {}  # task -> node
        self._parent_tasks: dict[int, int] = {}  # node -> task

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
        self._running[number] = node.id
        size, parent_task = len(self.instance) - node.merges, self._parent_tasks.pop(node.id, -1)
        return NodeTask(number, node.id, self.tree.path(node), size, labels, parent_task)

    def improve(self, proved: Proved, evidence: int) -> None:
        self.tree.raise_bound(self.tree.nodes[self._running[proved.task]], proved.bound, evidence)

    def finish(self, finished: Finished, target: float) -> Place:
        node, pair = self.tree.nodes[self._running.pop(finished.proved.task)], None
        node.final = finished.final
        if node.bound < target and not node.final:
            if pair := finished.pair:
                for child in self.tree.branch(node, pair):
                    self._parent_tasks[child.id] = finished.proved.task
            else:  # it was stopped
                self.tree.push(node)
        kind = "feasibility" if self.for_feasibility else "tree"
        return Place(node.id, node.parent, kind, node.depth, pair)

    def drop(self, task: int, again: bool) -> None:
        node = self.tree.nodes[self._running.pop(task)]
        if again:
            self.tree.push(node)

    def key(self, task: int) -> int:
        return self._running[task]

    def evidence(self) -> Indices:
        return self.tree.needed_evidence()

    def proof(self) -> Arrays:
        state = self.tree.arrays()
        return {"pairs": state["pairs"], "first_children": state["first_children"]}

    def arrays(self) -> Arrays:
        return self.tree.arrays()
