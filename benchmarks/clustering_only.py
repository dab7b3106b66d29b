"""`method="heuristic"` beside two other heuristics that restart for the same time."""

import itertools
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

from sklearn.cluster import KMeans

import sossdp_ray
from benchmarks.case import Row, warm_up
from benchmarks.draws import KINDS

LEAST_SECONDS = 1.0
TIE = 1e-6
PEERS = ("bkmeans", "scikit-learn")


def _restarted(make: Callable[[int], Any], points: Any, seconds: float) -> tuple[float, float]:
    """Return the least cost of the starts that begin within the time, and the time they took."""
    began = time.perf_counter()
    costs = []
    for seed in itertools.count():
        costs.append(make(seed).fit(points).inertia_)
        if time.perf_counter() - began >= seconds:
            break
    return min(costs), time.perf_counter() - began


def _compared(points: Any, k: int) -> Row:
    """The others have the time that bkmeans took, which needs at least one whole start."""
    from bkmeans import BKMeans

    breathing, seconds = _restarted(
        lambda seed: BKMeans(n_clusters=k, random_state=seed), points, LEAST_SECONDS
    )
    plain, _ = _restarted(lambda seed: KMeans(k, n_init=1, random_state=seed), points, seconds)
    ours = sossdp_ray.solve(points, k, method="heuristic", time_limit=seconds).objective
    return {"seconds": seconds, "bkmeans": breathing / ours - 1, "scikit-learn": plain / ours - 1}


def clustering_only(options: Namespace) -> Iterator[Row]:
    warm_up()
    for kind in ("everyday", "large_k", "long"):
        with tempfile.TemporaryDirectory() as folder:
            for case in itertools.islice(KINDS[kind](options.seed, folder), options.tables):
                yield {"kind": kind, "name": case.name, **_compared(case.points(), case.k)}


def summary(rows: list[Row]) -> str:
    lines = ["| Draw | Peer | Ours is better | Worse | Worse by at most |", "| --- " * 5 + "|"]
    for kind, peer in itertools.product(dict.fromkeys(row["kind"] for row in rows), PEERS):
        leads = [row[peer] for row in rows if row["kind"] == kind]
        better = sum(lead > TIE for lead in leads)
        worse = sum(lead < -TIE for lead in leads)
        most = max(-min(leads), 0)
        lines.append(f"| {kind} | {peer} | {better} of {len(leads)} | {worse} | {most:.3%} |")
    return "\n".join(lines)
