"""Have other processes compile the kernels, one set at a time, and tell which sets are ready.

Compiling holds the GIL and cannot be stopped, so a solve only watches it. A file beside the cache
marks each set that is ready. `sossdp_ray.precompiling` is what those processes run.
"""

import contextlib
import hashlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from enum import StrEnum, auto
from functools import cache
from pathlib import Path

import numba
from llvmlite.binding import get_host_cpu_name

from sossdp_ray.system import machine
from sossdp_ray.system.kernel_cache import cache_folders, first_writable

PACKAGE = Path(__file__).parents[1]


class KernelSet(StrEnum):
    """Each takes some seconds. `sossdp compile` takes them in this order."""

    COVER = auto()
    SMOOTHED_DUAL = auto()
    PRICE_FIT = auto()
    HEURISTIC = auto()
    EIGENVECTORS = auto()
    SDP = auto()
    FLOAT64_COVER = auto()
    CONSTRAINTS = auto()
    COVER_CHECKER = auto()
    THREADED_FIT = auto()
    LATTICE = auto()
    LINE = auto()
    TYPES = auto()
    PAIR_MOVES = auto()
    MEDOIDS = auto()
    OTHERS = auto()


class Compiler:
    """The processes that compile for this one. They outlive it, so that the next run gains."""

    def __init__(self) -> None:
        self.works_in_process = False  # then each kernel is compiled as it is first called
        self._children: dict[subprocess.Popen[bytes], list[KernelSet]] = {}
        self._lock = threading.Lock()

    def missing(self, wanted: Iterable[KernelSet]) -> list[KernelSet]:
        """Return the sets that other processes could compile and have not, each once."""
        if self.works_in_process:
            return []
        absent = [each for each in dict.fromkeys(wanted) if not is_ready(each)]
        return absent if absent and marker_folder() else []

    def begin(self, wanted: Iterable[KernelSet]) -> None:
        """Start on the missing sets, in this order, unless they are on their way."""
        with self._lock:
            new = [each for each in self.missing(wanted) if not self._is_under_way(each)]
            for _ in range(min(machine.cores(), len(new))):
                with contextlib.suppress(OSError):
                    self._children[_start_process(new)] = new

    def awaited(self, wanted: Iterable[KernelSet]) -> list[KernelSet]:
        """Return the sets that are on their way. One whose process has failed is not."""
        with self._lock:
            return self.missing(each for each in wanted if self._is_under_way(each))

    def cancel(self) -> None:
        """End the processes. What they have compiled is kept."""
        with self._lock:
            for child in self._children:
                child.kill()
                child.wait()
            self._children.clear()

    def _is_under_way(self, kernels: KernelSet) -> bool:
        children = self._children.items()
        return any(kernels in asked and child.poll() is None for child, asked in children)


compiler = Compiler()


def is_ready(kernels: KernelSet) -> bool:
    return any(os.path.exists(folder / marker_name(kernels)) for folder in _folders())


def marker_folder() -> Path | None:
    """Return the folder for new markers, or None if none can be written."""
    return first_writable(_folders())


def marker_name(kernels: KernelSet) -> str:
    return f"compiled-{_version()}-{kernels}"


def _start_process(wanted: list[KernelSet]) -> subprocess.Popen[bytes]:
    paths = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "sossdp_ray.precompiling", *wanted],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": paths},
        start_new_session=True,
    )


def _folders() -> list[Path]:
    return cache_folders(PACKAGE / "system")


@cache
def _version() -> str:
    """Return a digest of all that the cached kernels depend on."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {get_host_cpu_name()}".encode())
    for path in sorted(PACKAGE.glob("*/**/*.py")):
        if b"system.jit import" in (source := path.read_bytes()):
            digest.update(source)
    return digest.hexdigest()[:16]
