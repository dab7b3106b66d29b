"""The tree as a search: it hands out its open nodes, and branches those that stay open."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sossdp_ray.model.contract import NO_TASK, Finished, Outlook, Proved, Standing, Summary, Task
from sossdp_ray.model.instance import Indices, Instance
from sossdp_ray.model.records import relative_gap
from sossdp_ray.model.saved import Saved
from sossdp_ray.model.settings import Settings
from sossdp_ray.model.tree import Node, Tree
from sossdp_ray.sdp.admm import round_work
from sossdp_ray.system.archive import Arrays
from sossdp_ray.tree.branching import Branchings, NodeOutcome
from sossdp_ray.tree.feasibility import ColouringTask
from sossdp_ray.tree.task import NODE_WORK, NodeTask

NO_PAIR = (-1, -1)
USUAL_ROUNDS = 12  # that a root is expected to need, until it has shown otherwise
NO_BOUND = 0.5  # a gap, most of which one round closes
SLOW_ROUND, EASY_GAP = 1.0, 0.005  # work; and the gap beyond which such a root needs more rounds
LONG_ROWS_FACTOR = 1.6  # on the size of a node that lists far pairs, or has cuts on loads
PIECE_GROWTH = 0.2  # of a node's work so far, so that a large state seldom travels


@dataclass(frozen=True)
class _Begun:
    node: Node
    work: float  # with `seconds`, of its tasks that have paused
    seconds: float


class TreeSearch:
    """Branch and cut or, with no clustering known, branching on the constraints alone."""

    method: ClassVar[str] = "tree"

    def __init__(self, instance: Instance, tree: Tree, settings: Settings) -> None:
        self.instance, self.tree, self.settings = instance, tree, settings
        self._pairs: dict[int, tuple[int, int]] = {}  # node -> the pair its first child merges
        self._running: dict[int, _Begun] = {}  # by task
        self._paused: list[_Begun] = []  # these go on before any other node starts
        self._warm_from: dict[int, int] = {}  # node -> task
        self._for_feasibility = False
        self._estimate = 0.0  # of the root's bound
        self._round = round_work(len(instance), instance.k)
        has_loads = instance.sizes and not instance.sizes.follows(instance.weights)
        self._has_long_rows = bool(has_loads or instance.diameter)

    @classmethod
    def begun(cls, instance: Instance, settings: Settings) -> "TreeSearch | None":
        return cls(instance, Tree(settings.order), settings)

    @property
    def bound(self) -> float:
        return self.tree.bound

    def outlook(self, standing: Standing) -> Outlook | None:
        n, waiting = len(self.instance), self.tree.waiting + len(self._paused)
        if not waiting and not self._running:
            return None
        if standing.labels is None:
            colouring = Outlook(waiting=waiting, size=0, step=NODE_WORK, bound=math.inf)
            return colouring if self.instance.is_constrained else None
        is_wanted = self.settings.method in ("auto", self.method) or n <= self.instance.k
        size = n if not self._has_long_rows else int(LONG_ROWS_FACTOR * n)
        if not is_wanted or size > standing.largest:
            return None
        bound, work = max(self.bound, self._estimate), 0.0
        if not bound:
            bound, work = standing.target, self._rounds_for_root(standing) * self._round
        return Outlook(waiting=waiting, size=size, step=self._round, bound=bound, work=work)

    def next_task(self, number: int, standing: Standing) -> Task | None:
        self._for_feasibility = standing.labels is None
        self.tree.order = "depth" if self._for_feasibility else self.settings.order
        if self._paused:
            begun = self._paused.pop()
        elif node := self.tree.pop(standing.target):
            begun = _Begun(node, 0.0, 0.0)
        else:
            return None
        self._running[number], node = begun, begun.node
        path = self._branchings(node)
        if standing.labels is None:
            return ColouringTask(id=number, size=0, work=NODE_WORK, node=node.id, path=path)
        return NodeTask(
            id=number,
            size=len(self.instance) - node.merges,
            work=max(standing.piece, self._round, PIECE_GROWTH * begun.work),
            warm_from=self._warm_from.pop(node.id, NO_TASK),
            node=node.id,
            path=path,
            labels=standing.labels,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        self.tree.raise_bound(self._running[proved.task].node, proved.bound, evidence)

    def finish(self, finished: Finished[NodeOutcome], target: float) -> Summary | None:
        task, outcome = finished.proved.task, finished.outcome
        begun = self._running.pop(task)
        node = begun.node
        if finished.is_paused:
            work, seconds = begun.work + finished.work, begun.seconds + finished.seconds
            self._paused.append(_Begun(node, work, seconds))
            self._warm_from[node.id] = task
            is_refuted = outcome.estimate >= target  # a proof was then tried, and fell short
            self._estimate = 0.0 if node.depth or is_refuted else outcome.estimate
            return None
        self._estimate = 0.0
        node.final = outcome.final
        is_open = node.bound < target and not node.final
        if is_open and outcome.pair:
            self._pairs[node.id] = outcome.pair
            for child in self.tree.branch(node):
                self._warm_from[child.id] = task
        elif is_open:  # it was stopped
            self.tree.push(node)
        return Summary(
            kind="feasibility" if self._for_feasibility else "tree",
            node=node.id,
            size=len(self.instance) - node.merges,
            parent=node.parent,
            depth=node.depth,
            bound=finished.proved.bound,
            rounds=outcome.rounds,
            cuts=outcome.cuts,
            pair=self._pairs.get(node.id),
            earlier_seconds=begun.seconds,
        )

    def drop(self, task: int, again: bool) -> None:
        node = self._running.pop(task).node
        if again:
            self.tree.push(node)

    def key(self, task: int) -> int:
        return self._running[task].node.id

    def evidence(self) -> Indices:
        return self.tree.needed_evidence()

    leaves = evidence

    def proof(self) -> Arrays:
        pairs = [self._pairs.get(node.id, NO_PAIR) for node in self.tree.nodes]
        return {"pairs": np.array(pairs, np.int64), "first_children": self.tree.first_children()}

    def arrays(self) -> Arrays:
        return {**self.tree.arrays(), **self.proof()}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "TreeSearch":
        tree = Tree.restored("depth" if saved.labels is None else saved.settings.order, saved)
        search = cls(instance, tree, saved.settings)
        pairs = saved.indices("pairs", (len(tree.nodes), 2), -1, len(instance))
        for node in np.flatnonzero(tree.first_children() >= 0).tolist():
            i, j = search._pairs[node] = tuple(pairs[node].tolist())
            saved.require("pairs", i != j and min(i, j) >= 0)
        return search

    def _rounds_for_root(self, standing: Standing) -> float:
        """A guess. If its rounds are slow, subsets have shown by now how hard the SDP is."""
        gap = relative_gap(standing.cost, standing.bound)
        if gap > NO_BOUND:
            return 1
        return USUAL_ROUNDS * (max(gap / EASY_GAP, 1) if self._round > SLOW_ROUND else 1)

    def _branchings(self, node: Node) -> Branchings:
        steps = self.tree.path(node)
        return Branchings(
            pairs=np.array([self._pairs[above] for above, _ in steps], np.int64).reshape(-1, 2),
            is_together=np.array([is_first for _, is_first in steps], bool),
        )
