"""Compile every kernel ahead of its first use, by small solves that between them call all."""

import contextlib
import hashlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from llvmlite.binding import get_host_cpu_name
from scipy import sparse

from sossdp_ray.system.kernel_cache import cache_folders, first_writable

PACKAGE = Path(__file__).parent

_is_compiling = False
_children: list[subprocess.Popen[bytes]] = []  # kept, or Python warns that they still run


def is_compiled() -> bool:
    """Whether this version's kernels are in the cache, or on their way there from this process."""
    return _is_compiling or _is_marked()


def compile_all() -> bool:
    """False if they cannot be kept."""
    global _is_compiling
    from sossdp_ray.api import solve, verify

    _is_compiling = True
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
    if marker := _marker():
        with contextlib.suppress(OSError):
            marker.touch()
    return _is_marked()


def compile_in_background() -> bool:
    """In a process that outlives this one. False if it would have nowhere to keep the kernels."""
    if _marker() is None or _children:
        return bool(_children)
    paths = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    with contextlib.suppress(OSError):
        _children.append(
            subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": paths},
                start_new_session=True,
            )
        )
        return True
    return False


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


def _folders() -> list[Path]:
    return cache_folders(PACKAGE / "system")


def _is_marked() -> bool:
    return any(os.path.exists(folder / _marker_name()) for folder in _folders())


def _marker() -> Path | None:
    """The file to make once all kernels are compiled; None if no folder can be written."""
    folder = first_writable(_folders())
    return folder / _marker_name() if folder else None


@cache
def _marker_name() -> str:
    """A name that changes with all that the cached kernels depend on."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {get_host_cpu_name()}".encode())
    for path in sorted(PACKAGE.glob("*/**/*.py")):
        if b"system.jit import" in (source := path.read_bytes()):
            digest.update(source)
    return f"kernels-compiled-{digest.hexdigest()[:16]}"


if __name__ == "__main__":
    from sossdp_ray import precompiling  # the copy that the solver sees

    with contextlib.suppress(OSError), FileLock(f"{_marker()}.lock", timeout=0):
        os.nice(10)
        precompiling.compile_all()
