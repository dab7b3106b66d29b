"""The suites that measure parts of the product: one node, the workers, and start-up."""

import json
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import sossdp_ray
from benchmarks.case import Row, peak_megabytes, warm_up
from benchmarks.replay import speed_ups
from sossdp_ray.bound.admm import Admm
from sossdp_ray.cli.generating import mixture
from sossdp_ray.search.driver import Driver

ROUNDS = 4  # of a node whose iterations are timed
TREE_POINTS = 105  # uniform in six dimensions, so that they need a tree
QUICK_NODES = 400  # of a tree with no cuts, on which the driver is timed


def node(options: Namespace) -> Iterator[Row]:
    for n in (500, 1000, 2000, 5000):
        yield json.loads(subprocess.check_output([sys.executable, "-m", __name__, str(n)]))


def workers(options: Namespace) -> Iterator[Row]:
    from sossdp_ray.engine.connection import connected

    warm_up()
    points, k = np.random.default_rng(0).random((TREE_POINTS, 6)), 5
    run, spent = Driver.run, []

    def timed(driver: Driver) -> sossdp_ray.Status:
        began = time.thread_time()
        status = run(driver)
        spent.append(time.thread_time() - began)
        return status

    def both(engine: str) -> Row:
        one, two = (sossdp_ray.solve(points, k, engine=engine, workers=count) for count in (1, 2))
        row = {
            "engine": engine,
            "nodes": two.nodes,
            "one_seconds": one.seconds,
            "two_seconds": two.seconds,
        }
        options = {"engine": engine, "cuts": False, "node_limit": QUICK_NODES}
        nodes = [sossdp_ray.solve(points[:50], k, **options).nodes for _ in range(3)]
        row["driver_ms"] = 1000 * float(np.median(np.divide(spent[-3:], nodes)))
        return row | (speed_ups(points, k, {}, one) if engine == "local" else {})

    with mock.patch.object(Driver, "run", timed):
        yield both("local")
        with connected(None, 2, False):
            yield both("ray")


def startup(options: Namespace) -> Iterator[Row]:
    for words in (["--help"], ["solve", str(options.data / "paper/iris.txt"), "-k", "3"]):
        times = []
        for _ in range(6):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "sossdp_ray", *words], check=True, capture_output=True
            )
            times.append(time.perf_counter() - began)
        yield {
            "command": "sossdp --help" if len(words) == 1 else "sossdp solve iris.txt -k 3",
            "seconds": float(np.median(times[1:])),
        }


def _one_node(n: int) -> Row:
    """The root's first rounds, with its proofs, on five overlapping Gaussians."""
    warm_up()
    run_round, iterate, times, rounds = Admm.run_round, Admm.iterate, [], []

    def timed(admm: Admm) -> None:
        began = time.perf_counter()
        iterate(admm)
        times.append(time.perf_counter() - began)

    def counted(admm: Admm, stopped: Any) -> float:
        rounds.append(run_round(admm, stopped))
        return rounds[-1]

    def stalled(*anything: object) -> bool:
        return len(rounds) >= ROUNDS

    with (
        mock.patch.multiple(Admm, iterate=timed, run_round=counted),
        mock.patch("sossdp_ray.bound.node.NodeSolver._has_stalled", stalled),
    ):
        sossdp_ray.solve(
            mixture(n, 5, 1.0, 0, 4.0), 5, method="tree", gap=1e-6, node_limit=1, workers=1
        )
    return {"n": n, "iteration_ms": 1000 * float(np.mean(times)), "peak_mb": peak_megabytes()}


if __name__ == "__main__":
    print(json.dumps(_one_node(int(sys.argv[1]))))
