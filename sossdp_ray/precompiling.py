"""Compile every kernel ahead of its first use, by small solves that between them call all."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from scipy import sparse

from sossdp_ray.api import solve, verify
from sossdp_ray.system import kernel_marker


def compile_all() -> bool:
    """False if they cannot be kept."""
    kernel_marker.note_compiling()
    with tempfile.TemporaryDirectory() as folder:
        for points, options in _solves():
            proof = Path(folder, "proof")
            options.setdefault("node_limit", 3)
            solve(points, 3, **options, engine="local", certificate=proof)
            verify(proof, points)
    solve(
        sparse.csr_array(np.random.default_rng(0).random((9, 2000))),
        3,
        node_limit=0,
        engine="local",
    )
    if marker := kernel_marker.marker():
        with contextlib.suppress(OSError):
            marker.touch()
    return kernel_marker.is_marked()


def _solves() -> Iterator[tuple[Any, dict[str, Any]]]:
    """The most used come first."""
    rng = np.random.default_rng(0)
    yield rng.random((60, 3)), {"method": "tree"}
    yield rng.random((60, 3)), {"method": "prices", "gap": 1e-5}
    yield rng.random((5000, 2)), {"method": "prices", "gap": 1e-3}
    yield rng.random((1300, 50)), {"method": "tree", "gap": 0.2}
    yield rng.random((1000, 3)), {"method": "subsets", "gap": 1e-3, "node_limit": 1}
    yield rng.random((20, 2)), {"method": "tree", "cannot_link": [(0, 1)]}
    for limits in ({"size_max": 14}, {"size_max": 7.5, "loads": rng.random(40)}):
        for method in ("tree", "prices"):
            yield rng.random((40, 2)) ** 2, {"method": method, **limits}
    yield rng.random((12, 2)) + np.arange(12)[:, None] // 6 * 9, {"method": "tree", "size_max": 4}
    yield np.vstack([rng.random((59, 2)), [1e3, 0]]), {"method": "tree", "size_max": 20}
    yield rng.random((50, 1)), {"method": "line"}


if __name__ == "__main__":
    with contextlib.suppress(OSError), FileLock(f"{kernel_marker.marker()}.lock", timeout=0):
        os.nice(10)
        compile_all()
