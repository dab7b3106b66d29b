"""Bound one subset, against the best clustering of that subset alone."""

from dataclasses import replace

import numpy as np

from sossdp_ray.bound import start as starts
from sossdp_ray.bound.node import ROUNDS_PER_HINT, Goal, NodeSolver
from sossdp_ray.bound.start import Start
from sossdp_ray.errors import check_bound
from sossdp_ray.heuristic.kmeans import Clustering, KMeans
from sossdp_ray.heuristic.starts import affordable, cheapest, multi_start, sdp_init
from sossdp_ray.instance import Indices
from sossdp_ray.search.messages import (
    Candidate,
    Desk,
    Finished,
    Proved,
    SubsetTask,
)

SUBSET_PROGRESS = 0.05  # see `Goal`; a subset has no branching to fall back on
HURRIED_PROGRESS = 0.5


def bound_subset(task: SubsetTask, desk: Desk, inherited: Start | None) -> Finished:
    instance, rng = task.instance, desk.rng(task.id)
    finished = Finished(Proved(task.id, 0.0, None))
    if len(instance) <= instance.k:
        return replace(finished, candidate=Candidate(np.arange(len(instance)), 0.0))
    search = KMeans(instance, rng, lambda: desk.signals.stop)
    best = best_for_subset(search, task.labels)
    if best.cost > 0:
        start = inherited or starts.from_clustering(instance, best.labels, best.cost)
        solver = NodeSolver(instance, start, desk.brief.backend, rng, desk.threads)
        goal = Goal(
            lambda: task.target(best.cost),
            search.stopped,
            task.gap,
            desk.brief.cuts,
            False,
            HURRIED_PROGRESS if task.is_hurried else SUBSET_PROGRESS,
            task.is_brief,
        )
        for count in solver.rounds(goal):
            if count % ROUNDS_PER_HINT == 0:
                best = cheapest([best, sdp_init(search, solver.z_factor)]) or best
        check_bound(solver.bound, instance.cost(best.labels), "a subset")
        evidence = desk.evidence(solver.evidence) if solver.bound else None
        proved = Proved(task.id, solver.bound, evidence)
        work = len(solver.estimates), solver.cut_counts
        has_stalled = solver.bound < goal.target() and not search.stopped()
        left = solver.bequest() if task.bequeaths and not has_stalled else None
        finished = Finished(proved, 0.0, *work, final=has_stalled, inheritance=left)
    if search.stopped():
        return finished
    return replace(finished, candidate=Candidate(best.labels, best.cost), centres=best.centres)


def best_for_subset(search: KMeans, labels: Indices, is_thorough: bool = False) -> Clustering:
    """A subset's best known clustering: near the incumbent's `labels`, or from fresh starts."""
    near = search.from_labels(labels)
    n, k = len(labels), search.instance.k
    trials = affordable(search.instance, 6 + k + is_thorough * n * k // 60, 2)
    return multi_start(search, trials, near) or near
