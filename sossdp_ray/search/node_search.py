"""What the searches share that run one task at a time on each node of a branching tree."""

from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.branching_tree import Node, Tree
from sossdp_ray.search.contract import NO_TASK, Search, Summary


class NodeSearch(Search):
    """A task may pause. A later one goes on from its warm start, and so do the node's children."""

    def __init__(self, instance: Instance, tree: Tree) -> None:
        self.instance = instance
        self.tree = tree
        self._running: dict[int, Node] = {}  # by task
        self._paused: list[Node] = []  # these go on before any other node starts
        self._warm_from: dict[int, int] = {}  # node -> task

    def drop(self, task: int, again: bool) -> None:
        node = self._running.pop(task)
        if again:
            self.tree.push(node)

    def key(self, task: int) -> int:
        return self._running[task].id

    @property
    def _waiting(self) -> int:
        return self.tree.waiting + len(self._paused)

    def _start(self, task: int, below: float) -> Node | None:
        """Give this task a paused node, or else the next leaf whose bound is `below` that."""
        node = self._paused.pop() if self._paused else self.tree.pop(below)
        if node:
            self._running[task] = node
        return node

    def _take_warm_start(self, node: Node) -> int:
        return self._warm_from.pop(node.id, NO_TASK)

    def _pause(self, node: Node, task: int) -> None:
        self._paused.append(node)
        self._warm_from[node.id] = task

    def _branch(self, node: Node, task: int) -> None:
        for child in self.tree.branch(node):
            self._warm_from[child.id] = task

    def _summary(self, node: Node, rounds: int) -> Summary:
        return Summary(
            kind=self.method,
            node=node.id,
            size=len(self.instance),
            parent=node.parent,
            depth=node.depth,
            bound=node.bound,
            rounds=rounds,
        )
