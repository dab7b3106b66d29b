"""The tree as a search: it hands out its open nodes, and branches those that stay open."""

import math
from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.sdp.admm import round_work
from sossdp_ray.bounds.tree.branching import Branchings, NodeOutcome
from sossdp_ray.bounds.tree.feasibility import ColouringTask
from sossdp_ray.bounds.tree.parameters import params
from sossdp_ray.bounds.tree.task import NodeTask
from sossdp_ray.heuristics.kernels import heuristic_kernels
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.branching_tree import Node, Tree
from sossdp_ray.search.contract import (
    Finished,
    Proved,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
)
from sossdp_ray.search.node_search import NodeSearch
from sossdp_ray.search.records import relative_gap
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import CLUSTERS_ALIKE, Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.kernel_sets import KernelSet

NO_PAIR = (-1, -1)


@dataclass(frozen=True)
class _Spent:
    """By the tasks on one node that have paused."""

    work: float = 0.0
    seconds: float = 0.0


class TreeSearch(NodeSearch):
    """Branch and cut or, with no clustering known, branching on the constraints alone."""

    method = "tree"
    is_complete = True
    scope = Scope(
        keeps=(Primitive.CANNOT_LINKS, Primitive.FAR_PAIRS, Primitive.LINEAR_LIMIT),
        relaxes=CLUSTERS_ALIKE,
        geometries=(
            Geometry.COORDINATES,
            Geometry.FEATURE_SPACE,
            Geometry.INDEFINITE,
            Geometry.GRAPH,
        ),
    )

    def __init__(self, instance: Instance, tree: Tree, settings: Settings) -> None:
        super().__init__(instance, tree)
        self.settings = settings
        self._pairs: dict[int, tuple[int, int]] = {}  # node -> the pair its first child merges
        self._spent: dict[int, _Spent] = {}  # by node
        self._for_feasibility = False
        self._root_estimate = 0.0  # of the root's bound
        self._round = round_work(len(instance), instance.k)
        has_loads = instance.load_limit and not instance.load_limit.follows(instance.weights)
        self._has_long_rows = bool(has_loads or instance.far_pairs)

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "TreeSearch | None":
        return cls(instance, Tree(settings.order), settings)

    @property
    def bound(self) -> float:
        return self.tree.bound

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return KernelSet.EIGENVECTORS, *heuristic_kernels(self.instance), KernelSet.SDP

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        n = len(self.instance)
        waiting = self._waiting
        if not waiting and not self._running:
            return None
        if solve_state.labels is None:
            colouring = SearchEstimate(waiting=waiting, size=0, step=WORK.sdp_node, bound=math.inf)
            return colouring if self.instance.is_constrained else None
        is_wanted = self.settings.method in ("auto", self.method) or n <= self.instance.k
        if self.instance.pair_costs and n > params.most_pair_points:
            is_wanted = self.settings.method == self.method
        size = n if not self._has_long_rows else int(params.long_rows_factor * n)
        if not is_wanted or size > solve_state.largest:
            return None
        bound = max(self.bound, self._root_estimate)
        work = 0.0
        if not bound:
            bound = solve_state.target
            work = self._rounds_for_root(solve_state) * self._round
        return SearchEstimate(waiting=waiting, size=size, step=self._round, bound=bound, work=work)

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        self._for_feasibility = solve_state.labels is None
        self.tree.order = "depth" if self._for_feasibility else self.settings.order
        node = self._start(number, below=solve_state.target)
        if node is None:
            return None
        path = self._branchings(node)
        if solve_state.labels is None:
            return ColouringTask(id=number, size=0, work=WORK.sdp_node, node=node.id, path=path)
        spent = self._spent.get(node.id, _Spent())
        return NodeTask(
            id=number,
            size=len(self.instance) - node.merges,
            work=max(solve_state.task_work, self._round, params.pause_share * spent.work),
            warm_from=self._take_warm_start(node),
            node=node.id,
            path=path,
            labels=solve_state.labels,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        self.tree.raise_bound(self._running[proved.task], proved.bound, evidence)

    def finish(self, finished: Finished[NodeOutcome], target: float) -> Summary | None:
        task = finished.proved.task
        outcome = finished.outcome
        node = self._running.pop(task)
        spent = self._spent.pop(node.id, _Spent())
        if finished.is_paused:
            self._spent[node.id] = _Spent(
                spent.work + finished.work, spent.seconds + finished.seconds
            )
            self._pause(node, task)
            is_refuted = outcome.estimate >= target  # a proof was then tried, and fell short
            self._root_estimate = 0.0 if node.depth or is_refuted else outcome.estimate
            return None
        self._root_estimate = 0.0
        node.final = outcome.final
        is_open = node.bound < target and not node.final
        if is_open and outcome.pair:
            self._pairs[node.id] = outcome.pair
            self._branch(node, task)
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
            earlier_seconds=spent.seconds,
        )

    def drop(self, task: int, again: bool) -> None:
        self._spent.pop(self._running[task].id, None)
        super().drop(task, again)

    def evidence(self) -> Indices:
        return self.tree.needed_evidence()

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

    def _rounds_for_root(self, solve_state: SolveState) -> float:
        """A guess. If its rounds are slow, subsets have shown by now how hard the SDP is."""
        gap = relative_gap(solve_state.cost, solve_state.bound)
        if gap > params.one_round_gap:
            return 1
        return params.usual_rounds * (
            max(gap / params.easy_gap, 1) if self._round > params.slow_round_work else 1
        )

    def _branchings(self, node: Node) -> Branchings:
        steps = self.tree.path(node)
        return Branchings(
            pairs=np.array([self._pairs[above] for above, _ in steps], np.int64).reshape(-1, 2),
            is_together=np.array([is_first for _, is_first in steps], bool),
        )
