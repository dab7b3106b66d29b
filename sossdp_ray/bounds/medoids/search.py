"""The tree of k-medoids as a search. A node is branched on whether one row is a medoid."""

import math
from typing import Any

import numpy as np

from sossdp_ray.bounds.medoids.bound import Choices
from sossdp_ray.bounds.medoids.lists import profit_work
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.bounds.medoids.task import Branching, MedoidOutcome, MedoidTask
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.branching_tree import Node, Tree
from sossdp_ray.search.contract import (
    NO_EVIDENCE,
    Finished,
    Proved,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
)
from sossdp_ray.search.node_search import NodeSearch
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.kernel_sets import KernelSet

BYTES_PER_ENTRY = 16  # of memory that a task reserves for each entry of its lists


class MedoidSearch(NodeSearch):
    method = "medoids"
    is_complete = True
    scope = Scope(geometries=(Geometry.MEDOIDS,))

    def __init__(self, instance: Instance, tree: Tree) -> None:
        assert instance.medoids is not None
        super().__init__(instance, tree)
        self.fixed = instance.medoids.fixed
        self._branchings: dict[int, Branching] = {}  # by node
        self._closed_bound = math.inf  # the least of theirs
        self._root_estimate = 0.0
        pairs = len(instance) ** 2
        proof_work = profit_work(instance.medoids) * pairs
        self._step = WORK.medoid_round + min(proof_work, params.screened_from)
        self._size = machine.equal_node(BYTES_PER_ENTRY * min(pairs, params.most_entries))

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "MedoidSearch | None":
        if settings.method not in ("auto", cls.method):
            return None
        return cls(instance, Tree(settings.order))

    @property
    def bound(self) -> float:
        return min(self.tree.bound, self._closed_bound)

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return (KernelSet.MEDOIDS,)

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        if solve_state.labels is None or not (self._waiting or self._running):
            return None
        bound = max(self.bound, self._root_estimate) or solve_state.target
        return SearchEstimate(waiting=self._waiting, size=self._size, step=self._step, bound=bound)

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        assert solve_state.labels is not None  # or else it gives no estimate
        node = self._start(number, below=solve_state.target)
        if node is None:
            return None
        return MedoidTask(
            id=number,
            size=self._size,
            work=solve_state.task_work,
            warm_from=self._take_warm_start(node),
            node=node.id,
            depth=node.depth,
            choices=self._choices(node),
            incumbent=np.flatnonzero(solve_state.labels),
            cost=solve_state.cost,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        node = self._running[proved.task]
        self.tree.raise_bound(node, proved.bound, evidence)
        if proved.bound == node.bound > 0:  # these very prices must justify what the node closes
            node.source = node.id
            node.evidence = evidence

    def finish(self, finished: Finished[MedoidOutcome], target: float) -> Summary | None:
        task = finished.proved.task
        outcome = finished.outcome
        node = self._running.pop(task)
        self._root_estimate = outcome.estimate if finished.is_paused and not node.depth else 0.0
        if finished.is_paused and node.bound < target:
            self._pause(node, task)
            return None
        node.final = outcome.is_final
        if node.bound < target and outcome.branching:
            has_own_prices = finished.proved.bound == node.bound > 0
            self._record(node, outcome.branching, is_justified=has_own_prices)
            self._branch(node, task)
        elif node.bound < target and not node.final:  # it was stopped
            self.tree.push(node)
        return self._summary(node, outcome.rounds)

    def evidence(self) -> Indices:
        """A node that closes candidates keeps its prices, even if no leaf's bound rests on them."""
        return np.array([n.evidence if n.source == n.id else NO_EVIDENCE for n in self.tree.nodes])

    def proof(self) -> Arrays:
        listed = [self._branchings[node] for node in sorted(self._branchings)]
        return {
            "first_children": self.tree.first_children(),
            "pivots": np.array([each.pivot for each in listed], np.int64),
            "closed_counts": np.array([len(each.closed) for each in listed], np.int64),
            "closed": np.concatenate([self.fixed[:0], *(each.closed for each in listed)]),
        }

    def arrays(self) -> Arrays:
        own: dict[str, Any] = {
            "evidence": self.evidence(),
            "closed_bound": np.array([self._closed_bound]),
        }
        return {**self.tree.arrays(), **self.proof(), **own}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "MedoidSearch":
        search = cls(instance, Tree.restored(saved.settings.order, saved))
        inner = np.flatnonzero(search.tree.first_children() >= 0).tolist()
        pivots = saved.indices("pivots", (len(inner),), end=len(instance)).tolist()
        ends = np.cumsum(saved.indices("closed_counts", (len(inner),), end=len(instance)))
        closed = saved.indices("closed", (int(ends[-1]) if inner else 0,), end=len(instance))
        search._closed_bound = float(saved.reals("closed_bound", (1,), 0, np.inf)[0])
        for node, pivot, rows in zip(inner, pivots, np.split(closed, ends), strict=False):
            search._branchings[node] = Branching(pivot, rows, search._closed_bound)
        return search

    def _record(self, node: Node, branching: Branching, is_justified: bool) -> None:
        if not is_justified:
            branching = Branching(branching.pivot, branching.closed[:0], math.inf)
        self._branchings[node.id] = branching
        self._closed_bound = min(self._closed_bound, branching.closed_bound)

    def _choices(self, node: Node) -> Choices:
        opened = self.fixed.tolist()
        is_free = np.ones(len(self.instance), bool)
        is_free[self.fixed] = False
        for above, is_first in self.tree.path(node):
            branching = self._branchings[above]
            is_free[branching.closed] = False
            is_free[branching.pivot] = False
            if is_first:
                opened.append(branching.pivot)
        return Choices(
            np.array(opened, np.int64), np.flatnonzero(is_free), self.instance.k - len(opened)
        )
