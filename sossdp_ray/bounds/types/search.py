"""The price bound with types as a search: a tree that branches on the number of means in a box."""

import math

import numpy as np

from sossdp_ray.bounds.prices.frame import Frame
from sossdp_ray.bounds.prices.rules import Box
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.problem import frame_for
from sossdp_ray.bounds.types.rules import ALL_TYPES, TypedBox, TypedRules
from sossdp_ray.bounds.types.task import TypesOutcome, TypesTask
from sossdp_ray.heuristics.kernels import heuristic_kernels
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.branching_tree import Tree
from sossdp_ray.search.contract import (
    Finished,
    Proved,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
)
from sossdp_ray.search.node_search import NodeSearch
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import ONLY_FORBIDS, Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.kernel_sets import KernelSet

MOST_COLUMNS = 2048  # finding the principal axes takes d^3


class TypeSearch(NodeSearch):
    method = "types"
    scope = Scope(
        keeps=(Primitive.CLUSTER_LIMITS, Primitive.FIXED_CENTRES, Primitive.LEAVING_OUT),
        relaxes={
            Primitive.CANNOT_LINKS: ONLY_FORBIDS,
            Primitive.FAR_PAIRS: ONLY_FORBIDS,
            Primitive.NEAR_PAIRS: ONLY_FORBIDS,
            Primitive.SUPPORT: ONLY_FORBIDS,
            Primitive.LINEAR_LIMIT: "The limits for each cluster imply it.",
        },
        most_columns=MOST_COLUMNS,
        needs_general=True,
    )

    def __init__(self, instance: Instance, tree: Tree, settings: Settings) -> None:
        super().__init__(instance, tree)
        self.frame: Frame | None = None
        self._gap = settings.gap_for(len(instance))
        self._boxes: dict[int, TypedBox] = {}  # by the node that was branched on it
        self._root_estimate = math.inf
        # The least bound of a leaf that cannot be branched. Work on higher leaves is in vain.
        self._stuck = min((node.bound for node in tree.nodes if node.final), default=math.inf)
        pairs = len(instance) * instance.k * params.pool_size
        self._step = WORK.typed_round_pair * pairs
        self._size = machine.equal_node(params.bytes_per_pair * pairs + 4 * instance.points.nbytes)

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "TypeSearch | None":
        adds_anything = instance.primitives & set(cls.scope.keeps)
        is_wanted = settings.method == cls.method or (settings.method == "auto" and adds_anything)
        return cls(instance, Tree(settings.order), settings) if is_wanted else None

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return KernelSet.TYPES, *heuristic_kernels(self.instance)

    @property
    def bound(self) -> float:
        return self.tree.bound

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        if not (self._waiting or self._running) or solve_state.labels is None:
            return None
        if self._size > solve_state.largest:
            return None
        is_at_root = len(self.tree.nodes) == 1
        hoped = min(self._root_estimate, solve_state.target) if is_at_root else 0.0
        return SearchEstimate(
            waiting=self._waiting,
            size=self._size,
            step=min(self._step, solve_state.task_work),
            bound=max(self.bound, hoped),
            work=self._step * is_at_root,
            may_leap=not is_at_root,
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        self.frame = self.frame or frame_for(self.instance, solve_state.cost, self._gap)
        node = self._start(number, below=min(solve_state.target, self._stuck))
        assert solve_state.centres is not None  # or else it gives no estimate
        if node is None:
            return None
        if self.frame is None:  # no task can bound it
            self.drop(number, again=False)
            return None
        rules = TypedRules.none(self.frame.columns)
        for above, is_first in self.tree.path(node):
            rules = rules.and_also(self._boxes[above], is_at_most=is_first)
        return TypesTask(
            id=number,
            size=self._size,
            work=max(solve_state.task_work, self._step),
            warm_from=self._take_warm_start(node),
            node=node.id,
            frame=self.frame,
            rules=rules,
            bound=node.bound,
            centres=solve_state.centres,
            cost=solve_state.cost,
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        self.tree.raise_bound(self._running[proved.task], proved.bound, evidence)

    def finish(self, finished: Finished[TypesOutcome], target: float) -> Summary | None:
        task = finished.proved.task
        outcome = finished.outcome
        node = self._running.pop(task)
        self._root_estimate = outcome.estimate
        if node.bound < target and finished.is_paused:
            self._pause(node, task)
            return None
        if node.bound < target and outcome.box and node.depth < params.deepest:
            self._boxes[node.id] = outcome.box
            self._branch(node, task)
        elif node.bound < target:
            node.final = True
            self._stuck = min(self._stuck, node.bound)
        return self._summary(node, outcome.rounds)

    def evidence(self) -> Indices:
        return self.tree.needed_evidence()

    def proof(self) -> Arrays:
        assert self.frame is not None  # no bound is proved without one
        typed = [self._boxes[node] for node in sorted(self._boxes)]
        corners = np.array([(each.box.low, each.box.high) for each in typed])
        return {
            "origin": self.frame.origin,
            "basis": self.frame.basis,
            "first_children": self.tree.first_children(),
            "boxes": corners.reshape(len(typed), 2, self.frame.columns),
            "counts": np.array([each.box.count for each in typed], np.int64),
            "box_types": np.array([each.kind for each in typed], np.int64),
        }

    def arrays(self) -> Arrays:
        framed = {**self.frame.arrays(), **self.proof()} if self.frame else {}
        return {**self.tree.arrays(), **framed}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "TypeSearch":
        """The tree is kept, and each open node's fit begins again."""
        search = cls(instance, Tree.restored(saved.settings.order, saved), saved.settings)
        inner = np.flatnonzero(search.tree.first_children() >= 0).tolist()
        if "origin" not in saved:
            saved.require("origin", not inner and not search.bound)
            return search
        search.frame = Frame.restored(instance, saved)
        corners = saved.reals("boxes", (len(inner), 2, search.frame.columns), -1e30, 1e30)
        counts = saved.indices("counts", (len(inner),), end=instance.k + 1).tolist()
        kinds = saved.indices("box_types", (len(inner),), ALL_TYPES, instance.k).tolist()
        for node, (low, high), count, kind in zip(inner, corners, counts, kinds, strict=True):
            search._boxes[node] = TypedBox(Box(low, high, count), kind)
        return search
