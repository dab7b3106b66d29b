"""The suites for graph cuts and kernel k-means."""

import csv
import json
import multiprocessing
import resource
import shlex
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from sklearn.cluster import SpectralClustering
from sklearn.datasets import make_blobs
from sklearn.neighbors import kneighbors_graph

import sossdp_ray
from benchmarks.case import Row, measured, require, warm_up
from benchmarks.everyday import drawn_tables

SMALL_VERTICES = 600
PEER_SECONDS = 300
KERNEL_TABLES = 20


def _read(path: Path) -> csr_array:
    edges = np.loadtxt(path, delimiter=",", skiprows=1)
    n = int(edges[:, :2].max()) + 1
    arcs = csr_array((edges[:, 2], edges[:, :2].T.astype(np.int32)), (n, n))
    return arcs.maximum(arcs.T)


def graphs(options: Namespace) -> Iterator[Row]:
    """Networks of up to 600 vertices are proved, and larger ones taken to 1%."""
    warm_up()
    sossdp_ray.solve_graph(_read(options.data / "graphs/karate.csv"), 3)
    with (options.data / "graphs/results.csv").open() as file:
        listed = list(csv.DictReader(file))
    for each in listed:
        path, k = options.data / "graphs" / each["file"], int(each["k"])
        is_small = int(each["n"]) <= SMALL_VERTICES
        limits = {"time_limit": 30} if is_small else {"time_limit": 120, "gap": 0.01}
        row = measured(path.stem, sossdp_ray.solve_graph, _read(path), k, **limits)
        require(row["lower_bound"] <= float(each["best_cut"]) + 1e-6, f"{path}: a false bound")
        row["peer_objective"] = float(each["sklearn_cut"])
        if options.graph_peer and is_small:
            command = [*shlex.split(options.graph_peer), str(path), str(k)]
            peer = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
            row["peer_seconds"] = peer["seconds"] if peer["gap"] <= 1e-4 else None
        yield row


def _neighbour_graph(seed: int) -> csr_array:
    """Of a million points from 20 overlapping Gaussians in three columns, with ten neighbours."""
    points = make_blobs(10**6, 3, centers=20, cluster_std=2.0, random_state=seed)[0]
    arcs = csr_array(kneighbors_graph(points, 10, n_jobs=-1))
    return arcs.maximum(arcs.T)


def _ours(graph: csr_array, k: int, seconds: float) -> Any:
    return sossdp_ray.solve_graph(graph, k, time_limit=seconds).labels


def _metis(graph: csr_array, k: int, seconds: float) -> Any:
    import pymetis

    return np.array(pymetis.part_graph(k, pymetis.CSRAdjacency(graph.indptr, graph.indices))[1])


def _spectral(graph: csr_array, k: int, seconds: float) -> Any:
    solver = "amg" if graph.shape[0] > 10**5 else None
    model = SpectralClustering(k, affinity="precomputed", eigen_solver=solver, random_state=0)
    return model.fit_predict(graph)


def _timed(cut: Callable[..., Any], graph: csr_array, k: int, seconds: float) -> Row:
    began = time.perf_counter()
    labels = cut(graph, k, seconds)
    took = time.perf_counter() - began
    edges = graph.tocoo()
    leaving = np.bincount(labels[edges.row], edges.data * (labels[edges.row] != labels[edges.col]))
    return {
        "objective": float(np.sum(leaving / np.bincount(labels, graph.sum(axis=1)))),
        "seconds": took,
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000,
    }


def large_graphs(options: Namespace) -> Iterator[Row]:
    """Each program runs in a process of its own."""
    warm_up()
    cora, internet = (_read(options.data / f"graphs/{each}.csv") for each in ("cora", "internet"))
    cases = [("cora", cora, 7, 20), ("internet", internet, 2, 20), ("internet", internet, 20, 20)]
    for name, graph, k, seconds in [
        *cases,
        ("neighbours", _neighbour_graph(options.seed), 10, 100),
    ]:
        for cut in (_ours, _metis, _spectral):
            row = {"name": name, "n": graph.shape[0], "k": k, "program": cut.__name__[1:]}
            with multiprocessing.get_context("forkserver").Pool(1) as pool:
                try:
                    row |= pool.apply_async(_timed, (cut, graph, k, seconds)).get(PEER_SECONDS)
                except multiprocessing.TimeoutError:
                    row["seconds"] = None
            print(row, file=sys.stderr, flush=True)
            yield row


def kernels(options: Namespace) -> Iterator[Row]:
    """The RBF kernel, with its default gamma."""
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        tables = ((case, case.points()) for case in drawn_tables(options.seed, folder))
        small = ((case, points) for case, points in tables if len(points) <= 1000)
        for case, points in islice(small, KERNEL_TABLES):
            yield measured(case.name, sossdp_ray.solve, points, case.k, kernel="rbf", time_limit=30)


def long_kernels(options: Namespace) -> Iterator[Row]:
    """The first 20,000 rows of three drawn tables, to a gap of 5%."""
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        tables = ((c, c.points()) for c in drawn_tables(options.seed, folder, least_rows=20_000))
        for case, points in islice(((c, p) for c, p in tables if len(p) >= 20_000), 3):
            limits = {"gap": 0.05, "time_limit": 60}
            row = measured(
                case.name, sossdp_ray.solve, points[:20_000], case.k, kernel="rbf", **limits
            )
            yield row | {"peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000}
