"""The suites for k-medoids."""

import csv
import resource
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from benchmarks.case import Row, measured, require, warm_up
from sossdp_ray import solve_medoids

PEER_SECONDS = 2.0


def _listed(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


def _warm_up() -> None:
    warm_up()
    for metric in ("sqeuclidean", "cityblock"):
        solve_medoids(np.random.default_rng(0).random((200, 9)), 9, metric, node_limit=2)


def path_lengths(path: Path) -> Any:
    """Of an OR-Library graph, in which the last of a repeated edge counts."""
    (n, _, _), *edges = np.loadtxt(path, int)
    lengths = np.zeros((n, n))
    for i, j, length in edges:
        lengths[i - 1, j - 1] = lengths[j - 1, i - 1] = length
    return shortest_path(lengths)


def rounded_distances(folder: Path, name: str) -> Any:
    """Rounded down, as the values were published for."""
    path = next(folder.glob(f"[mp]*/{name}.txt"))
    points = np.loadtxt(path, skiprows=1)
    distances = cdist(points, points)
    return np.floor(distances, out=distances)


def or_library(options: Namespace) -> Iterator[Row]:
    _warm_up()
    for each in _listed(options.data / "medoids/orlib_values.csv"):
        name, optimum = each["instance"], float(each["optimum"])
        matrix = path_lengths(options.data / f"medoids/{name}.txt")
        row = measured(
            name, solve_medoids, matrix, int(each["p"]), metric="precomputed", time_limit=30
        )
        require(row["lower_bound"] <= optimum, f"{name}: a false bound")
        yield row | {"optimum": optimum}


def tsplib(options: Namespace) -> Iterator[Row]:
    _warm_up()
    for each in _listed(options.data / "medoids/tsplib_values.csv")[:: options.every]:
        name, value = each["instance"], float(each["value"])
        matrix = rounded_distances(options.data, name)
        limits = {"gap": 1e-3, "time_limit": 60}
        row = measured(name, solve_medoids, matrix, int(each["p"]), metric="precomputed", **limits)
        require(row["lower_bound"] <= value, f"{name}: a false bound")
        yield row | {"above": row["objective"] / value - 1, "published": each["benders_seconds"]}


def days(seed: int) -> Any:
    """Return a year of demand and solar power by the hour, with seasons, weekends and weather."""
    rng = np.random.default_rng(seed)
    hours = np.arange(24)
    winter = np.cos(np.arange(365) * 2 * np.pi / 365)[:, None]
    peaks = np.exp(-np.square(hours - 8) / 8) + (1.2 + 0.4 * winter) * np.exp(
        -np.square(hours - 19) / 8
    )
    demand = 1 + 0.25 * winter + peaks * np.where(np.arange(365) % 7 < 5, 0.6, 0.4)[:, None]
    demand += 0.08 * rng.normal(size=(365, 1)) + 0.02 * rng.normal(size=(365, 24)).cumsum(axis=1)
    sun = np.maximum(np.cos((hours - 12) * np.pi / 12) - 0.35 * winter, 0)
    return np.hstack([demand, sun * rng.beta(2, 2, (365, 1)) * rng.uniform(0.7, 1, (365, 24))])


def other_medoids(options: Namespace) -> Iterator[Row]:
    _warm_up()
    for k in (8, 12, 24):
        yield (
            measured("days", solve_medoids, days(options.seed), k, gap=1e-3, time_limit=10)
            | _peak()
        )
    rng = np.random.default_rng(options.seed)
    points = rng.choice(1.5 * rng.normal(size=(10, 5)), 100_000) + rng.normal(size=(100_000, 5))
    yield measured("mixture", solve_medoids, points, 10, gap=0.01, time_limit=120) | _peak()


def _peak() -> Row:
    return {"peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000}


def swaps(options: Namespace) -> Iterator[Row]:
    """Each side gets two seconds and both cores. The peer starts afresh until its time is up."""
    import kmedoids

    _warm_up()
    for name in ("rl1304", "fl1400", "d2103", "pcb3038", "rl5934"):
        matrix = rounded_distances(options.data, name)
        for k in (5, 50, 300):
            ours = solve_medoids(
                matrix, k, "precomputed", method="heuristic", time_limit=PEER_SECONDS
            )
            end = time.perf_counter() + ours.seconds
            losses: list[float] = []
            while time.perf_counter() < end:
                losses.append(kmedoids.fasterpam(matrix, k, random_state=len(losses), n_cpu=2).loss)
            row = {"name": name, "k": k, "peer_above": min(losses) / ours.objective - 1}
            print(row, file=sys.stderr, flush=True)
            yield row
