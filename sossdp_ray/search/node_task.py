"""Bound one node of the tree, and choose how to branch it."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from sossdp_ray.bound import start as starts
from sossdp_ray.bound.node import ROUNDS_PER_HINT, Goal, NodeSolver
from sossdp_ray.bound.start import Start
from sossdp_ray.heuristic.colouring import Graph
from sossdp_ray.instance import Indices, Instance, Shrunk
from sossdp_ray.search.branching import Knot, fractional_pair, shrink_along
from sossdp_ray.search.feasibility import infeasible, node_knot
from sossdp_ray.search.messages import (
    Candidate,
    Desk,
    Finished,
    Hint,
    NodeTask,
    Proved,
    Report,
)

NODE_PROGRESS = 0.1  # see `Goal`; with less than this, branching pays better than more rounds


def bound_node(
    task: NodeTask, labels: Indices, desk: Desk, inherited: Start | None
) -> Generator[Report, None, Finished]:
    brief, signals = desk.brief, desk.signals
    node = shrink_along(brief.instance, task.path)
    whole, k = node.instance, brief.instance.k
    firsts = np.unique(node.groups, return_index=True)[1]
    knot = node_knot(whole)
    if knot.clique:
        return infeasible(task, desk, firsts[knot.clique])
    heavy = np.flatnonzero(whole.weights > 0)
    if len(heavy) <= k or node.lift(0) >= signals.target:
        return _settle(task, desk, node, knot)
    instance = whole.select(heavy)
    if inherited is None:
        scale = max(signals.target - node.scatter, 1e-6 * signals.target)
        start = starts.from_clustering(instance, labels[firsts[heavy]], scale)
    else:
        start = _inherit(inherited, brief.instance, task.path, node)
    solver = NodeSolver(instance, start, brief.backend, desk.rng(task.id), desk.threads)
    is_root = len(task.path) == 0
    goal = Goal(
        lambda: node.lower(signals.target),
        lambda: signals.stop,
        brief.gap,
        brief.cuts,
        is_root,
        NODE_PROGRESS,
    )

    def hint() -> Hint:
        factor = np.zeros((len(whole), solver.relaxation.factor.shape[1]), np.float32)
        factor[heavy] = solver.z_factor
        return Hint(task.id * 1000 + len(solver.estimates), factor=factor[node.groups])

    def proved() -> Proved:
        evidence = desk.evidence(solver.evidence)
        return Proved(task.id, node.lift(solver.bound), evidence)

    reported = 0.0
    for count in solver.rounds(goal):
        if is_root and solver.bound > reported:
            reported = solver.bound
            yield proved()
        if is_root and count % ROUNDS_PER_HINT == 0:
            yield hint()
    finished = Finished(proved(), rounds=len(solver.estimates), cuts=solver.cut_counts)
    if signals.stop:
        return finished
    if is_root or finished.proved.bound < signals.target:
        yield hint()
    if finished.proved.bound >= signals.target:
        return finished
    if knot.pair:
        i, j = knot.pair
    elif pair := fractional_pair(instance, solver.relaxation.factor):
        i, j = heavy[list(pair)]
    else:
        return infeasible(task, desk, firsts[heavy[: k + 1]])
    return replace(finished, pair=(int(firsts[i]), int(firsts[j])), inheritance=solver.bequest())


def _settle(task: NodeTask, desk: Desk, node: Shrunk, knot: Knot) -> Finished:
    """End a node that needs no SDP: its merges alone cost too much, or are all its cost."""
    proved, instance = Proved(task.id, node.lift(0), desk.evidence({})), node.instance
    heavy = np.flatnonzero(instance.weights > 0)
    if len(heavy) > instance.k:
        return Finished(proved)
    if knot.pair:
        i, j = np.unique(node.groups, return_index=True)[1][list(knot.pair)].tolist()
        return Finished(proved, pair=(i, j))
    labels, graph = np.zeros(len(instance), np.int64), Graph.of(len(instance), instance.apart)
    labels[heavy] = np.arange(len(heavy))
    graph.extend(
        labels, graph.peel(instance.k, np.flatnonzero(instance.weights == 0))[0], instance.k
    )
    candidate = Candidate(labels[node.groups], desk.brief.instance.cost(labels[node.groups]))
    return Finished(proved, final=True, candidate=candidate)


def _inherit(start: Start, base: Instance, path: Indices, node: Shrunk) -> Start:
    """The parent's solution, renumbered for `node`."""
    if not path[-1, 2]:
        return start
    parent = shrink_along(base, path[:-1])
    heavy = np.flatnonzero(parent.instance.weights > 0)
    firsts = np.unique(parent.groups, return_index=True)[1][heavy]
    names = (np.cumsum(node.instance.weights > 0) - 1)[node.groups[firsts]]
    return starts.merged(start, parent.instance.select(heavy), names)
