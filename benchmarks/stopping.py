"""How soon a solve returns after its time limit, on inputs that each make another step long."""

import multiprocessing
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

import sossdp_ray
from benchmarks.case import Row, peak_megabytes

TIME_LIMIT = 3


def _documents(rng: np.random.Generator, n: int, words: int) -> Any:
    """Rows of 50 words, of which 30% are from one of ten topics."""
    of_topic = 500 * rng.integers(10, size=(n, 1)) + rng.integers(500, size=(n, 50))
    columns = np.where(rng.random((n, 50)) < 0.3, of_topic, rng.integers(words, size=(n, 50)))
    cells = np.arange(n).repeat(50), columns.ravel()
    return sparse.csr_array((rng.random(50 * n), cells), (n, words))


def _normal(n: int, d: int, k: int, **options: Any) -> Callable[..., dict[str, Any]]:
    return lambda rng: {"points": rng.normal(size=(n, d)), "k": k, **options}


def _cannot_linked(rng: np.random.Generator) -> dict[str, Any]:
    pairs = np.column_stack([np.arange(150_000), rng.integers(150_000, 200_000, 150_000)])
    return _normal(200_000, 4, 5, cannot_link=pairs)(rng)


def _with_loads(rng: np.random.Generator) -> dict[str, Any]:
    return _normal(50_000, 2, 30, size_max=1700, loads=rng.uniform(0.5, 1.5, 50_000))(rng)


INPUTS: dict[str, Callable[..., dict[str, Any]]] = {
    "sparse, 50 entries a row": lambda rng: {"points": _documents(rng, 20_000, 50_000), "k": 10},
    "min_split=4.5": _normal(20_000, 32, 5, min_split=4.5),
    "max_diameter=14": _normal(100_000, 32, 5, max_diameter=14),
    "max_diameter=12": _normal(100_000, 32, 5, max_diameter=12),
    "many rows": _normal(10_000_000, 4, 10),
    "many clusters": _normal(200_000, 16, 1000),
    "size_max 2% above the mean": _normal(1_000_000, 4, 20, size_max=51_000),
    "the same with uneven loads": _with_loads,
    "150,000 cannot-links": _cannot_linked,
}


def _timed(name: str) -> Row:
    arguments = INPUTS[name](np.random.default_rng(0))
    sossdp_ray.solve(np.random.default_rng(0).random((300, 3)), 3, gap=0.1)  # loads the kernels
    began = time.perf_counter()
    result = sossdp_ray.solve(**arguments, time_limit=TIME_LIMIT)
    return {
        "name": name,
        "n": result.n,
        "d": result.d,
        "k": result.k,
        "seconds": time.perf_counter() - began,
        "gap": result.gap,
        "peak_mb": peak_megabytes(),
    }


def stopping(options: Namespace) -> Iterator[Row]:
    """Each in a process of its own, for its peak memory."""
    for name in INPUTS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as process:
            yield process.submit(_timed, name).result()
