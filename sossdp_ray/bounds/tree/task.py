"""Bound one node of the tree, and choose how to branch it."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.bounds.sdp import start as starts
from sossdp_ray.bounds.sdp.node import Goal, NodeSolver
from sossdp_ray.bounds.sdp.parameters import params as sdp_params
from sossdp_ray.bounds.sdp.start import Start
from sossdp_ray.bounds.tree.branching import (
    Branchings,
    Conflict,
    NodeOutcome,
    fractional_pair,
    heaviest_conflict,
)
from sossdp_ray.bounds.tree.feasibility import infeasible, node_conflict, overloaded
from sossdp_ray.bounds.tree.parameters import params
from sossdp_ray.heuristics.colouring import Graph
from sossdp_ray.heuristics.hints import FactorHint
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.shrinking import Shrunk
from sossdp_ray.search.contract import Candidate, Finished, Proved, Report, Task, TaskContext
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping


@dataclass(frozen=True, kw_only=True)
class NodeTask(Task):
    node: int
    path: Branchings
    labels: Indices  # the incumbent, to start from if there is no warm start

    @property
    def name(self) -> str:
        return f"node {self.node} (depth {len(self.path)}, size {self.size})"

    @property
    def reports_early(self) -> bool:
        return len(self.path) == 0

    def run(self, context: TaskContext, warm_start: Start | NodeSolver | None) -> Iterator[Report]:
        node = self.path.applied_to(context.common.instance.basic().with_far_pairs())
        conflict = node_conflict(node.instance)
        has_few_points = np.count_nonzero(node.instance.weights) <= node.instance.k
        if node.instance.load_limit and node.instance.load_limit.is_impossible(node.instance.k):
            yield replace(overloaded(self.id, context), work=WORK.sdp_node)
        elif conflict.clique:
            yield replace(
                infeasible(self.id, context, node.firsts[conflict.clique]), work=WORK.sdp_node
            )
        elif has_few_points or node.bounds.lift(0) >= context.signals.target:
            yield replace(self._settle(context, node, conflict), work=WORK.sdp_node)
        else:
            solver = self._solver(context, node, warm_start)
            before = solver.work
            context.measure_by(lambda: WORK.sdp_node + solver.work - before)
            finished = yield from self._solve(context, node, conflict, solver)
            yield replace(finished, work=WORK.sdp_node + solver.work - before)

    def _solver(
        self, context: TaskContext, node: Shrunk, warm_start: Start | NodeSolver | None
    ) -> NodeSolver:
        """The one that was paused, or one that starts from the parent or from the incumbent."""
        if isinstance(warm_start, NodeSolver):
            warm_start.resume(context.threads)
            return warm_start
        common = context.common
        target = context.signals.target
        heavy = np.flatnonzero(node.instance.weights > 0)
        instance = node.instance.with_weight()
        if warm_start is None:
            scale = max(target - node.scatter, params.least_scale * target)
            start = starts.from_clustering(instance, self.labels[node.firsts[heavy]], scale)
        else:
            start = self._inherit(warm_start, common.instance, node)
        return NodeSolver(instance, start, common.backend, context.rng(self.id), context.threads)

    def _solve(
        self, context: TaskContext, node: Shrunk, conflict: Conflict, solver: NodeSolver
    ) -> Generator[Report, None, Finished[NodeOutcome]]:
        common = context.common
        signals = context.signals
        is_root = len(self.path) == 0
        heavy = np.flatnonzero(node.instance.weights > 0)
        instance = solver.instance
        goal = Goal(
            target=lambda: node.bounds.lower(signals.target),
            gap=common.gap,
            cuts=common.cuts,
            watched=is_root,
            least_progress=params.least_progress,
        )

        def hint() -> FactorHint:
            factor = np.zeros((len(node.instance), solver.relaxation.factor.shape[1]), np.float32)
            factor[heavy] = solver.z_factor
            return FactorHint(self.id * 1000 + len(solver.estimates), factor[node.groups])

        def proved() -> Proved:
            return Proved(
                self.id, node.bounds.lift(solver.bound), context.evidence(solver.evidence)
            )

        reported = solver.bound
        pause_at = solver.work + self.work
        for count in solver.rounds(goal):
            if is_root and solver.bound > reported:
                reported = solver.bound
                yield proved()
            if is_root and count % sdp_params.rounds_per_hint == 0:
                yield hint()
            is_stopped = stopping.is_requested()
            if solver.work >= pause_at and solver.bound < goal.target() and not is_stopped:
                outcome = NodeOutcome(rounds=count, estimate=node.bounds.lift(solver.estimates[-1]))
                last = Proved(self.id) if is_root else proved()
                return Finished(last, outcome, warm_start=solver, is_paused=True)
        outcome = NodeOutcome(rounds=len(solver.estimates), cuts=solver.cut_counts)
        finished = Finished(proved(), outcome)
        if stopping.is_requested():
            return finished
        if is_root or finished.proved.bound < signals.target:
            yield hint()
        if finished.proved.bound >= signals.target:
            return finished
        if conflict.pair:
            i, j = node.firsts[list(conflict.pair)].tolist()
        elif pair := fractional_pair(instance, solver.relaxation.factor):
            i, j = node.firsts[heavy[list(pair)]].tolist()
        else:
            return infeasible(self.id, context, node.firsts[heavy[: instance.k + 1]])
        outcome = replace(outcome, pair=(i, j))
        return Finished(finished.proved, outcome, warm_start=solver.warm_start())

    def _settle(
        self, context: TaskContext, node: Shrunk, conflict: Conflict
    ) -> Finished[NodeOutcome]:
        """End a node that needs no SDP: its merges alone cost too much, or are all its cost."""
        instance = node.instance
        heavy = np.flatnonzero(instance.weights > 0)
        least = instance.cost_of_singletons() if len(heavy) == instance.k else 0.0
        proved = Proved(self.id, node.bounds.lift(least), context.evidence({}))
        if len(heavy) > instance.k:
            return Finished(proved, NodeOutcome())
        # The weightless points' loads count too.
        if instance.load_limit and len(instance) > instance.k:
            conflict = heaviest_conflict(instance)
        if conflict.clique:
            return infeasible(self.id, context, node.firsts[conflict.clique])
        if conflict.pair:
            i, j = node.firsts[list(conflict.pair)].tolist()
            return Finished(proved, NodeOutcome(pair=(i, j)))
        labels = np.zeros(len(instance), np.int64)
        graph = Graph.of(len(instance), instance.apart)
        labels[heavy] = np.arange(len(heavy))
        weightless, _ = graph.peel(instance.k, np.flatnonzero(instance.weights == 0))
        graph.extend(labels, weightless, instance.k)
        labels = node.groups if instance.load_limit else labels[node.groups]
        candidate = Candidate.of(context.common.instance, labels)
        return Finished(proved, NodeOutcome(final=True), candidate)

    def _inherit(self, start: Start, base: Instance, node: Shrunk) -> Start:
        """The parent's solution, renumbered for `node`."""
        if not self.path.is_together[-1]:
            return start
        parent = self.path.of_parent().applied_to(base)
        heavy = np.flatnonzero(parent.instance.weights > 0)
        rank_among_heavy = np.cumsum(node.instance.weights > 0) - 1
        names = rank_among_heavy[node.groups[parent.firsts[heavy]]]
        return starts.merged(start, parent.instance.with_weight(), names)
