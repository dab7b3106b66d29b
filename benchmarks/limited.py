"""Limits on size and capacity."""

import math
import tempfile
import time
import timeit
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.case import Case, Row, measure_all, require
from benchmarks.everyday import saved
from benchmarks.instances import filed, listed
from sossdp_ray.heuristics.transport import transported
from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit

PROVED_BELOW = 1000  # points; from there on, a gap of 1% is asked for
LOOSE = 0.2  # either side of equal


def _sized(options: Namespace, entry: dict[str, str], room: float) -> tuple[Case, int]:
    case = filed(options, f"balanced/{entry['file']}", entry["k"])
    n = len(case.points())
    sizes = {
        "size_min": math.floor(n / case.k * (1 - room)),
        "size_max": math.ceil(n / case.k * (1 + room)),
    }
    return replace(case, options=case.options | sizes), n


def _peer(case: Case, starts: int) -> Row:
    from k_means_constrained import KMeansConstrained

    sizes = {name: case.options.get(name) for name in ("size_min", "size_max")}
    points, began = case.points(), time.perf_counter()
    labels = KMeansConstrained(case.k, **sizes, n_init=starts, random_state=0).fit_predict(points)
    seconds = time.perf_counter() - began
    cost = sum(points[labels == c].var(axis=0).sum() * (labels == c).sum() for c in range(case.k))
    return {"peer_objective": float(cost), "peer_seconds": seconds}


def balanced(options: Namespace) -> Iterator[Row]:
    entries, cases = listed(options.data / "balanced/published.csv"), []
    for case, n in (_sized(options, entry, 0) for entry in entries):
        cases.append(
            replace(case, options=case.options | {"gap": 0.01 if n >= PROVED_BELOW else None})
        )
    for row, case, entry in zip(measure_all(cases), cases, entries, strict=True):
        yield row | _peer(case, 3) | {"published_bound": float(entry["cost_of_published_labels"])}


def loosely_balanced(options: Namespace) -> Iterator[Row]:
    sized = (
        _sized(options, each, LOOSE) for each in listed(options.data / "balanced/published.csv")
    )
    small = (case for case, n in sized if n < PROVED_BELOW)
    yield from measure_all([replace(case, options=case.options | {"gap": 5e-3}) for case in small])


def capacity(options: Namespace) -> Iterator[Row]:
    """20,000 points in the plane, with k=20 and a capacity 5% above the mean load."""
    rng, n, k = np.random.default_rng(1), 20_000, 20
    towns = rng.uniform(0, 10, (12, 2))[rng.choice(12, n, p=rng.dirichlet(np.full(12, 2)))]
    towns += rng.normal(0, 0.8, (n, 2))
    loads = rng.integers(1, 10, n)
    asked = {"gap": 0.01, "time_limit": options.time_limit}
    loaded = {"loads": loads.tolist(), "size_max": 1.05 * float(loads.sum()) / k}
    with tempfile.TemporaryDirectory() as folder:
        cases = [
            saved(folder, "uniform, loads", rng.random((n, 2)), k, **asked, **loaded),
            saved(folder, "12 towns, loads", towns, k, **asked, **loaded),
            saved(folder, "12 towns, counts", towns, k, **asked, size_max=int(1.05 * n / k)),
        ]
        *rows, last = measure_all(cases)
        yield from (*rows, last | _peer(cases[-1], 1))


def transport(options: Namespace) -> Iterator[Row]:
    """One assignment to random centres under a greatest size, from cold, beside OR-Tools."""
    rng = np.random.default_rng(0)
    for n, k, room in ((200, 4, 1), (2000, 10, 1), (3000, 60, 1), (20_000, 20, 1.05)):
        points, most = rng.normal(size=(n, 2)), int(room * n / k)
        squares = cdist(points, points[:k], "sqeuclidean")
        sizes = LinearLimit.tightened(np.ones(n), 0, most, k)
        instance, row, costs = (
            Instance(points, np.ones(n), NO_PAIRS, k, sizes),
            {"n": n, "k": k},
            [],
        )
        for name, assign in (
            ("seconds", partial(_our_assignment, instance, squares)),
            ("peer_seconds", partial(_their_assignment, squares, most)),
        ):
            row[name] = median(timeit.repeat(assign, number=1, repeat=5))
            costs.append(squares[np.arange(n), assign()].sum())
        require(math.isclose(*costs, rel_tol=1e-5), "the assignments differ in cost")
        yield row


def _our_assignment(instance: Instance, squares: Floats) -> Indices:
    return transported(instance, squares, None)[0]


def _their_assignment(squares: Floats, most: int) -> Indices:
    """By a flow from each point, through a cluster, to one sink. Costs must be whole numbers."""
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    (n, k), flow = squares.shape, SimpleMinCostFlow()
    clusters, sink = n + np.arange(k), n + k
    arcs = flow.add_arcs_with_capacity_and_unit_cost(
        np.append(np.arange(n).repeat(k), clusters),
        np.append(np.tile(clusters, n), np.full(k, sink)),
        np.append(np.ones(n * k, int), np.full(k, most)),
        np.append(np.round(1e6 * squares).astype(int), np.zeros(k, int)),
    )
    flow.set_nodes_supplies(np.append(np.arange(n), sink), np.append(np.ones(n, int), -n))
    require(flow.solve() == flow.OPTIMAL, "OR-Tools found no flow")
    return flow.flows(arcs[: n * k]).reshape(n, k).argmax(axis=1)
