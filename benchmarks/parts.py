"""The suites that measure parts of the product: methods, one node, workers, and start-up."""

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
from sossdp_ray.cli.generating import mixture
from sossdp_ray.driver.loop import Driver
from sossdp_ray.sdp.admm import Admm

RACE_SECONDS = 40  # for each method, where they are compared
ROUNDS = 4  # of a node whose iterations are timed
TREE_POINTS = (105, 120)  # uniform in six dimensions, so that they need a tree
PAIRS = 3  # of solves with one worker and with two, taken in turn
QUICK_NODES = 400  # of a tree with no cuts, on which the driver is timed


def prices(options: Namespace) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    solves = {  # points, k, gap
        "10 Gaussians": (mixture(10**5, 10, 1.0, 0, 12.0), 10, 1e-4),
        "log-normal, 3 columns": (rng.lognormal(size=(10**4, 3)), 6, 1e-3),
        "uniform, 2 columns": (rng.random((10**4, 2)), 20, 1e-2),
        "normal, 20 columns": (rng.normal(size=(5000, 20)), 4, 1e-2),
    }
    warm_up()
    for name, (points, k, gap) in solves.items():
        row = {"name": name, "n": len(points), "k": k, "asked": gap}
        for method in ("auto", "prices", "subsets"):
            result = sossdp_ray.solve(points, k, gap=gap, method=method, time_limit=RACE_SECONDS)
            row |= {f"{method}_gap": result.gap, f"{method}_seconds": result.seconds}
        yield row


def node(options: Namespace) -> Iterator[Row]:
    for n in (500, 1000, 2000, 5000):
        yield json.loads(subprocess.check_output([sys.executable, "-m", __name__, str(n)]))


def workers(options: Namespace) -> Iterator[Row]:
    short, long = (np.random.default_rng(0).random((n, 6)) for n in TREE_POINTS)
    solves = {
        "short tree": (short, 5, None),
        "long tree": (long, 5, None),
        "100,000 points": (mixture(10**5, 10, 1.0, 0, 12.0), 10, 5e-3),
    }
    for engine in _engines():
        for name, (points, k, gap) in solves.items():
            pairs = [
                [sossdp_ray.solve(points, k, gap=gap, engine=engine, workers=w) for w in (1, 2)]
                for _ in range(PAIRS)
            ]
            pairs.sort(key=lambda pair: pair[0].seconds / pair[1].seconds)
            one, two = pairs[PAIRS // 2]
            row = {"name": name, "engine": engine, "method": two.method, "nodes": two.nodes}
            row |= {"one_seconds": one.seconds, "two_seconds": two.seconds}
            row["ratios"] = [first.seconds / second.seconds for first, second in pairs]
            is_replayed = points is long and engine == "local"
            yield row | (speed_ups(points, k, {}, one) if is_replayed else {})


def driver(options: Namespace) -> Iterator[Row]:
    points, run, spent = np.random.default_rng(0).random((50, 6)), Driver.run, []

    def timed(driver: Driver) -> sossdp_ray.Status:
        began = time.thread_time()
        status = run(driver)
        spent.append(1000 * (time.thread_time() - began) / driver.state.nodes)
        return status

    for engine in _engines():
        with mock.patch.object(Driver, "run", timed):
            for _ in range(3):
                sossdp_ray.solve(points, 5, engine=engine, cuts=False, node_limit=QUICK_NODES)
        yield {"engine": engine, "driver_ms": float(np.median(spent[-3:]))}


def _engines() -> Iterator[str]:
    """Each engine's name, while it is ready for use."""
    from sossdp_ray.engine.connection import connected

    warm_up()
    yield "local"
    with connected(None, 2, False):
        yield "ray"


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
        mock.patch("sossdp_ray.sdp.node.NodeSolver._has_stalled", stalled),
    ):
        sossdp_ray.solve(
            mixture(n, 5, 1.0, 0, 4.0), 5, method="tree", gap=1e-6, node_limit=1, workers=1
        )
    return {"n": n, "iteration_ms": 1000 * float(np.mean(times)), "peak_mb": peak_megabytes()}


if __name__ == "__main__":
    print(json.dumps(_one_node(int(sys.argv[1]))))
