"""What a worker does with a task. It keeps nothing from one task to the next."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sossdp_ray.bound.start import Start
from sossdp_ray.heuristic.kmeans import KMeans
from sossdp_ray.heuristic.starts import sdp_init
from sossdp_ray.search.feasibility import colour
from sossdp_ray.search.messages import (
    Brief,
    Candidate,
    CellTask,
    Desk,
    Hint,
    PriceTask,
    Report,
    Signals,
    SubsetTask,
    Task,
)
from sossdp_ray.search.node_task import bound_node
from sossdp_ray.search.price_task import cover_cell, fit_prices
from sossdp_ray.search.subset_task import bound_subset


def run_task(task: Task, desk: Desk, inherited: Start | None = None) -> Iterator[Report]:
    """Yield hints and bounds as they come, and last a `Finished`."""
    began = time.perf_counter()
    if isinstance(task, SubsetTask):
        finished = bound_subset(task, desk, inherited)
    elif isinstance(task, PriceTask):
        finished = fit_prices(task, desk)
    elif isinstance(task, CellTask):
        finished = cover_cell(task, desk)
    elif task.labels is None:
        finished = colour(task, desk)
    else:
        finished = yield from bound_node(task, task.labels, desk, inherited)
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
