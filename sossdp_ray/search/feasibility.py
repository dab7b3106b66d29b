"""The part of a node that depends on its cannot-links alone."""

from dataclasses import replace

import numpy as np

from sossdp_ray.heuristic.colouring import Graph, repair
from sossdp_ray.heuristic.kmeans import KMeans
from sossdp_ray.instance import Indices, Instance
from sossdp_ray.search.branching import Knot, find_knot, shrink_along
from sossdp_ray.search.messages import (
    Candidate,
    Desk,
    Finished,
    NodeTask,
    Proved,
)


def colour(task: NodeTask, desk: Desk) -> Finished:
    """Keep the cannot-links, prove that none can, or branch. Distances play no part."""
    base, k = desk.brief.instance, desk.brief.instance.k
    flat = replace(base, points=np.zeros((len(base), 1)))
    node = shrink_along(flat, task.path)
    graph = Graph.of(len(node.instance), node.instance.apart)
    firsts = np.unique(node.groups, return_index=True)[1]
    removed, core = graph.peel(k, graph.linked)
    rng, nothing = desk.rng(task.id), Proved(task.id, 0.0, None)
    labels = rng.integers(k, size=len(node.instance))
    if not core:
        graph.extend(labels, removed, k)
    elif (knot := find_knot(graph, core, k)).clique:
        return infeasible(task, desk, firsts[knot.clique])
    elif knot.pair and not repair(graph, labels, rng.random((len(graph.linked), k)), rng):
        return Finished(nothing, pair=(int(firsts[knot.pair[0]]), int(firsts[knot.pair[1]])))
    labels = KMeans(base, rng, lambda: desk.signals.stop).from_labels(labels[node.groups]).labels
    return Finished(nothing, candidate=Candidate(labels, base.cost(labels)))


def node_knot(instance: Instance) -> Knot:
    """Proof that a node is infeasible, or a pair to settle first, if cannot-links give either.

    The SDP does not see a weightless point, so one with k or more cannot-links is branched around.
    """
    graph, k = Graph.of(len(instance), instance.apart), instance.k
    if (core := graph.peel(k, graph.linked)[1]) and (knot := find_knot(graph, core, k)).clique:
        return knot
    stuck = graph.peel(k, np.flatnonzero(instance.weights == 0))[1]
    return find_knot(graph, [stuck[0], *graph.around(stuck[0]).tolist()], k) if stuck else Knot()


def infeasible(task: NodeTask, desk: Desk, clique: Indices) -> Finished:
    return Finished(Proved(task.id, np.inf, desk.evidence({"apart": clique})), final=True)
