"""The suites that measure parts of the product: one node, workers, and start-up."""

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
from benchmarks.instances import filed
from sossdp_ray.bounds.sdp.admm import Admm
from sossdp_ray.cli.generating import mixture
from sossdp_ray.engine.host import hosted
from sossdp_ray.search.loop import Driver

ROUNDS = 4  # of a node whose iterations are timed
TREE_POINTS = 105  # uniform in six dimensions, so that they need a tree
PAIRS = 3  # of solves with one worker and with two, taken in turn
QUICK_NODES = 400  # of a tree with no cuts, on which the driver is timed


def node(options: Namespace) -> Iterator[Row]:
    for n in (500, 1000, 2000, 5000):
        yield json.loads(subprocess.check_output([sys.executable, "-m", __name__, str(n)]))


def workers(options: Namespace) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    solves = {
        "a tree": (rng.random((TREE_POINTS, 6)), 5, {"method": "tree"}),
        "covers": (rng.normal(size=(3000, 7)), 6, {"gap": 0.02}),
    }
    for engine in _engines():
        for name, (points, k, settings) in solves.items():
            one, two = _median_pair(points, k, settings | {"engine": engine})
            yield {"name": name, "engine": engine, "one": one.seconds, "two": two.seconds}


def busy(options: Namespace) -> Iterator[Row]:
    """One root in process, with the other core free, and with another process on it."""
    warm_up()
    for file, k in (("salesweekly", 2), ("phishing", 9)):
        points = filed(options, f"paper/{file}.txt", k).points()
        pairs = {"local": _median_pair(points, k, {})}
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
            try:
                pairs["local, beside a busy process"] = _median_pair(points, k, {})
            finally:
                rival.kill()
        for engine, (one, two) in pairs.items():
            yield {"name": file, "engine": engine, "one": one.seconds, "two": two.seconds}


def _median_pair(points: Any, k: int, settings: dict[str, Any]) -> list[sossdp_ray.Result]:
    """With one worker and with two."""
    pairs = [
        [sossdp_ray.solve(points, k, **settings, workers=count) for count in (1, 2)]
        for _ in range(PAIRS)
    ]
    return sorted(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)[PAIRS // 2]


def driver(options: Namespace) -> Iterator[Row]:
    points, run, spent = np.random.default_rng(0).random((50, 6)), Driver.run, []

    def timed(driver: Driver, seconds: float) -> sossdp_ray.Status:
        began = time.thread_time()
        status = run(driver, seconds)
        spent.append(1000 * (time.thread_time() - began) / driver.state.nodes)
        return status

    for engine in _engines():
        with mock.patch.object(Driver, "run", timed):
            for _ in range(3):
                sossdp_ray.solve(points, 5, engine=engine, cuts=False, node_limit=QUICK_NODES)
        yield {"engine": engine, "driver_ms": float(np.median(spent[-3:]))}


def _engines() -> Iterator[str]:
    """Each engine's name, while it is ready for use."""
    warm_up()
    yield "local"
    with hosted(2, False):
        yield "ray"


def startup(options: Namespace) -> Iterator[Row]:
    for words in (["--help"], ["solve", str(options.data / "paper/wine.txt"), "-k", "3"]):
        times = []
        for _ in range(6):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "sossdp_ray", *words], check=True, capture_output=True
            )
            times.append(time.perf_counter() - began)
        yield {
            "command": "sossdp --help" if len(words) == 1 else "sossdp solve wine.txt -k 3",
            "seconds": float(np.median(times[1:])),
        }


def _one_node(n: int) -> Row:
    """The root's first rounds, with its proofs, on five overlapping Gaussians."""
    warm_up()
    run_round, iterate, times, rounds = Admm.run_round, Admm.iterate, [], []

    def timed(admm: Admm, may_be_tangent: bool) -> None:
        began = time.perf_counter()
        iterate(admm, may_be_tangent)
        times.append(time.perf_counter() - began)

    def counted(admm: Admm, share: float) -> float:
        rounds.append(run_round(admm, share))
        return rounds[-1]

    def stalled(*anything: object) -> bool:
        return len(rounds) >= ROUNDS

    with (
        mock.patch.multiple(Admm, iterate=timed, run_round=counted),
        mock.patch("sossdp_ray.bounds.sdp.node.NodeSolver._has_stalled", stalled),
    ):
        sossdp_ray.solve(
            mixture(n, 5, 1.0, 0, 4.0), 5, method="tree", gap=1e-6, node_limit=1, workers=1
        )
    return {"n": n, "iteration_ms": 1000 * float(np.mean(times)), "peak_mb": peak_megabytes()}


if __name__ == "__main__":
    print(json.dumps(_one_node(int(sys.argv[1]))))
