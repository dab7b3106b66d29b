"""The part of a node that depends on its constraints alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.bounds.tree.branching import (
    Branchings,
    Conflict,
    NodeOutcome,
    find_conflict,
    heaviest_conflict,
)
from sossdp_ray.bounds.tree.parameters import params
from sossdp_ray.heuristics.colouring import Graph
from sossdp_ray.heuristics.graph_core import Core
from sossdp_ray.heuristics.kmeans import Clustering
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import Candidate, Finished, Proved, Report, Task, TaskContext


@dataclass(frozen=True, kw_only=True)
class ColouringTask(Task):
    """Keep the constraints, prove that no clustering can, or branch."""

    node: int
    path: Branchings

    @property
    def name(self) -> str:
        return f"colouring {self.node} (depth {len(self.path)})"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        basic = replace(context, common=replace(context.common, instance=instance.basic()))
        is_limited = instance.load_limit or instance.far_pairs
        finished = self._limited(basic) if is_limited else self._colour(basic)
        if instance.is_general and finished.candidate:  # so these constraints prove no more
            finished = Finished(finished.proved, NodeOutcome(final=True))
        yield replace(finished, work=self.work)

    def _limited(self, context: TaskContext) -> Finished[NodeOutcome]:
        """Under limits, the heuristic is tried on the node, and else it is branched."""
        base = context.common.instance
        k = context.common.instance.k
        rng = context.rng(self.id)
        node = self.path.applied_to(base.with_far_pairs(params.listed_rows))
        instance = replace(
            node.instance, far_pairs=base.far_pairs and base.far_pairs.merged(node.groups)
        )
        if instance.load_limit and instance.load_limit.is_impossible(k):
            return overloaded(self.id, context)
        conflict = Conflict()
        labels = np.arange(len(instance))
        if len(instance) > k:
            core = Core.of(Graph.of(len(instance), instance.apart), k)
            conflict = (
                find_conflict(core.graph, core.points, k)
                if core.points
                else heaviest_conflict(instance)
            )
        if conflict.clique:
            return infeasible(self.id, context, node.firsts[conflict.clique])
        if conflict.pair:
            if not (found := self._attempt(instance, core, rng)):
                i, j = node.firsts[list(conflict.pair)].tolist()
                return Finished(Proved(self.id), NodeOutcome(pair=(i, j)))
            labels = found.labels
        labels = labels[node.groups]
        outcome = NodeOutcome(final=not base.allows(labels))  # by a far pair that was not listed
        return Finished(Proved(self.id), outcome, Candidate.of(base, labels))

    def _attempt(
        self, instance: Instance, core: Core, rng: np.random.Generator
    ) -> Clustering | None:
        """Return a clustering from a colouring of the core or, now and then, from new centres."""
        labels = core.coloured(rng)
        if labels is not None and instance.allows(labels):
            return local_search(instance, rng).from_labels(labels)
        is_due = len(self.path) % params.heuristic_every == 0
        return local_search(instance, rng).seeded() if is_due else None

    def _colour(self, context: TaskContext) -> Finished[NodeOutcome]:
        base = context.common.instance
        k = context.common.instance.k
        rng = context.rng(self.id)
        node = self.path.applied_to(replace(base, points=np.zeros((len(base), 1))))
        core = Core.of(Graph.of(len(node.instance), node.instance.apart), k)
        conflict = find_conflict(core.graph, core.points, k) if core.points else Conflict()
        if conflict.clique:
            return infeasible(self.id, context, node.firsts[conflict.clique])
        if (labels := core.coloured(rng)) is None:
            assert conflict.pair is not None  # only a core can fail, and it has a conflict
            i, j = node.firsts[list(conflict.pair)].tolist()
            return Finished(Proved(self.id), NodeOutcome(pair=(i, j)))
        labels = local_search(base, rng).from_labels(labels[node.groups]).labels
        return Finished(Proved(self.id), NodeOutcome(), Candidate.of(base, labels))


def node_conflict(instance: Instance) -> Conflict:
    """Proof that a node is infeasible, or a pair to settle first, if cannot-links give either.

    The SDP does not see a weightless point, so one with k or more cannot-links is branched around.
    """
    graph = Graph.of(len(instance), instance.apart)
    k = instance.k
    _, core = graph.peel(k, graph.linked)
    if core and (conflict := find_conflict(graph, core, k)).clique:
        return conflict
    _, stuck = graph.peel(k, np.flatnonzero(instance.weights == 0))
    if not stuck:
        return Conflict()
    return find_conflict(graph, [stuck[0], *graph.around(stuck[0]).tolist()], k)


def overloaded(task: int, context: TaskContext) -> Finished[NodeOutcome]:
    """The checker sees for itself that the loads cannot be shared out."""
    return Finished(Proved(task, np.inf, context.evidence({})), NodeOutcome(final=True))


def infeasible(task: int, context: TaskContext, clique: Indices) -> Finished[NodeOutcome]:
    proved = Proved(task, np.inf, context.evidence({"apart": clique}))
    return Finished(proved, NodeOutcome(final=True))
