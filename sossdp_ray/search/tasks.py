"""What a worker does with a task. It keeps nothing from one task to the next."""

import time
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray import archive
from sossdp_ray.bound import start as starts
from sossdp_ray.bound.node import Goal, NodeSolver
from sossdp_ray.bound.start import Start
from sossdp_ray.heuristic.colouring import Graph, repair
from sossdp_ray.heuristic.kmeans import Clustering, KMeans
from sossdp_ray.heuristic.starts import affordable, cheapest, multi_start, sdp_init
from sossdp_ray.instance import Indices, Instance, Shrunk, Singles, components, shrink
from sossdp_ray.search.branching import Knot, find_knot, fractional_pair
from sossdp_ray.search.messages import (
    Brief,
    Candidate,
    Finished,
    Hint,
    NodeTask,
    Proved,
    Report,
    Signals,
    SubsetTask,
    Task,
)

ROUNDS_PER_HINT = 3  # at the root and in subsets; other nodes give one hint, as they end


@dataclass(frozen=True)
class Desk:
    """What a task has to work with."""

    brief: Brief
    signals: Signals
    threads: int

    def evidence(self, arrays: archive.Arrays) -> bytes | None:
        return archive.pack(arrays) if self.brief.certify else None

    def rng(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.brief.seed, number])


def run_task(task: Task, desk: Desk, inherited: Start | None = None) -> Iterator[Report]:
    """Yield hints and bounds as they come, and last a `Finished`."""
    began = time.perf_counter()
    if isinstance(task, SubsetTask):
        finished = _bound_subset(task, desk)
    elif task.labels is None:
        finished = _colour(task, desk)
    else:
        finished = yield from _bound_node(task, task.labels, desk, inherited)
    yield replace(finished, seconds=time.perf_counter() - began)


def follow_hint(hint: Hint, brief: Brief, signals: Signals) -> Candidate | None:
    """The heuristic worker's job: COP k-means from what a node or subset found."""
    rng = np.random.default_rng([brief.seed, hint.seed, 1])
    search = KMeans(brief.instance, rng, lambda: signals.stop)
    found = None
    if hint.centres is not None:
        found = search.from_centres(hint.centres)
    elif hint.factor is not None and np.isfinite(hint.factor).all():
        found = sdp_init(search, hint.factor)
    return Candidate(found.labels, brief.instance.cost(found.labels)) if found else None


def node_of(instance: Instance, path: Indices) -> Shrunk:
    """The instance with a path's branchings applied."""
    together = path[:, 2] == 1
    return shrink(instance, components(len(instance), path[together, :2]), path[~together, :2])


def _bound_node(
    task: NodeTask, labels: Indices, desk: Desk, inherited: Start | None
) -> Generator[Report, None, Finished]:
    brief, signals = desk.brief, desk.signals
    node = node_of(brief.instance, task.path)
    whole, k = node.instance, brief.instance.k
    firsts = np.unique(node.groups, return_index=True)[1]
    knot = _knot(whole)
    if knot.clique:
        return _infeasible(task, desk, firsts[knot.clique])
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
        lambda: node.lower(signals.target), lambda: signals.stop, brief.gap, brief.cuts, is_root
    )

    def hint() -> Hint:
        factor = np.zeros((len(whole), solver.relaxation.factor.shape[1]), np.float32)
        factor[heavy] = _z_factor(solver)
        return Hint(task.id * 1000 + len(solver.estimates), factor=factor[node.groups])

    def proved() -> Proved:
        evidence = desk.evidence(solver.best.arrays() if solver.best else {})
        return Proved(task.id, node.lift(solver.bound), evidence)

    reported = 0.0
    for count in solver.rounds(goal):
        if is_root and solver.bound > reported:
            reported = solver.bound
            yield proved()
        if is_root and count % ROUNDS_PER_HINT == 0:
            yield hint()
    finished = Finished(proved(), rounds=len(solver.estimates), cuts=_cut_counts(solver))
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
        return _infeasible(task, desk, firsts[heavy[: k + 1]])
    return replace(finished, pair=(int(firsts[i]), int(firsts[j])), inheritance=solver.bequest())


def _knot(instance: Instance) -> Knot:
    """Proof that a node is infeasible, or a pair to settle first, if cannot-links give either.

    The SDP does not see a weightless point, so one with k or more cannot-links is branched around.
    """
    graph, k = Graph.of(len(instance), instance.apart), instance.k
    if (core := graph.peel(k, graph.linked)[1]) and (knot := find_knot(graph, core, k)).clique:
        return knot
    stuck = graph.peel(k, np.flatnonzero(instance.weights == 0))[1]
    return find_knot(graph, [stuck[0], *graph.around(stuck[0]).tolist()], k) if stuck else Knot()


def _infeasible(task: NodeTask, desk: Desk, clique: Indices) -> Finished:
    return Finished(Proved(task.id, np.inf, desk.evidence({"apart": clique})), final=True)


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
    parent = node_of(base, path[:-1])
    heavy = np.flatnonzero(parent.instance.weights > 0)
    firsts = np.unique(parent.groups, return_index=True)[1][heavy]
    names = (np.cumsum(node.instance.weights > 0) - 1)[node.groups[firsts]]
    return starts.merged(start, parent.instance.select(heavy), names)


def _colour(task: NodeTask, desk: Desk) -> Finished:
    """Keep the cannot-links, prove that none can, or branch. Distances play no part."""
    base, k = desk.brief.instance, desk.brief.instance.k
    flat = replace(base, points=np.zeros((len(base), 1)))
    node = node_of(flat, task.path)
    graph = Graph.of(len(node.instance), node.instance.apart)
    firsts = np.unique(node.groups, return_index=True)[1]
    removed, core = graph.peel(k, graph.linked)
    rng, nothing = desk.rng(task.id), Proved(task.id, 0.0, None)
    labels = rng.integers(k, size=len(node.instance))
    if not core:
        graph.extend(labels, removed, k)
    elif (knot := find_knot(graph, core, k)).clique:
        return _infeasible(task, desk, firsts[knot.clique])
    elif knot.pair and not repair(graph, labels, rng.random((len(graph.linked), k)), rng):
        return Finished(nothing, pair=(int(firsts[knot.pair[0]]), int(firsts[knot.pair[1]])))
    labels = KMeans(base, rng, lambda: desk.signals.stop).from_labels(labels[node.groups]).labels
    return Finished(nothing, candidate=Candidate(labels, base.cost(labels)))


def best_for_subset(search: KMeans, labels: Indices) -> Clustering:
    """A subset's best known clustering: near the incumbent's `labels`, or from fresh starts."""
    near = search.from_labels(labels)
    trials = affordable(search.instance, 6 + search.instance.k, 2)
    return cheapest([near, multi_start(search, trials)]) or near


def _bound_subset(task: SubsetTask, desk: Desk) -> Finished:
    instance, rng = task.instance, desk.rng(task.id)
    finished = Finished(Proved(task.id, 0.0, None))
    if len(instance) <= instance.k:
        return replace(finished, candidate=Candidate(np.arange(len(instance)), 0.0))
    search = KMeans(instance, rng, lambda: desk.signals.stop)
    best = best_for_subset(search, task.labels)
    if best.cost > 0:
        start = starts.from_clustering(instance, best.labels, best.cost)
        solver = NodeSolver(instance, start, desk.brief.backend, rng, desk.threads)
        goal = Goal(
            lambda: best.cost * (1 - task.gap), search.stopped, task.gap, desk.brief.cuts, False
        )
        for count in solver.rounds(goal):
            if count % ROUNDS_PER_HINT == 0:
                best = cheapest([best, sdp_init(search, _z_factor(solver))]) or best
        evidence = desk.evidence(solver.best.arrays()) if solver.best else None
        proved = Proved(task.id, solver.bound, evidence)
        finished = Finished(proved, rounds=len(solver.estimates), cuts=_cut_counts(solver))
    if search.stopped():
        return finished
    return replace(finished, candidate=Candidate(best.labels, best.cost), centres=best.centres)


def _z_factor(solver: NodeSolver) -> Singles:
    return (solver.relaxation.factor / solver.model.roots[:, None]).astype(np.float32)


def _cut_counts(solver: NodeSolver) -> tuple[int, int, int, int]:
    return solver.relaxation.cuts.active().counts()
