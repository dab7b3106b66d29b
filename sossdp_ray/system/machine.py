"""The cores and memory that this process may use, and what a node needs of them."""

import math
import os
import resource
from pathlib import Path

import psutil

BYTES_PER_ENTRY = 32  # a node of n points needs this times n², plus BASE_BYTES
BASE_BYTES = 500e6
LEAST_ADDRESSES = 600e6  # bytes that the threads, heaps and BLAS buffers of a small solve reserve
MAX_NODE_POINTS = 65_535  # separation keeps an index in 16 bits
POINTS_PER_THREAD = 600  # of a node; with fewer, handing work over costs more than it saves
TWO_THREADS_FROM = 300  # points; a high rank then makes some of the products large enough
CGROUP = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def node_bytes(points: int) -> float:
    return BYTES_PER_ENTRY * points**2 + BASE_BYTES


def equal_node(needed: float) -> int:
    """The points in a node that takes this many bytes beyond the base."""
    return math.isqrt(int(needed / BYTES_PER_ENTRY))


def largest_node(memory: float) -> int:
    """The most points in a node that fits in `memory` bytes; some size is always tried."""
    fitting = math.isqrt(int(max(memory - BASE_BYTES, 0) / BYTES_PER_ENTRY))
    return min(max(fitting, 1000), MAX_NODE_POINTS)


def threads_for(points: int, cores: int) -> int:
    """How many of `cores` a node of this size can use."""
    useful = max(points // POINTS_PER_THREAD, 1 + (points >= TWO_THREADS_FROM))
    return max(1, min(cores, useful))


def free_memory() -> float:
    """Bytes that can still be allocated, within the limits of a container or a batch job."""
    free = float(psutil.virtual_memory().available)
    used = psutil.Process().memory_info().rss
    for group in _groups("memory"):
        for limit in _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes"):
            free = min(free, limit - used)
    return min(free, free_addresses())


def free_addresses() -> float:
    """Bytes that this process may still map under `ulimit -v`; infinite without such a limit."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return (
        math.inf if limit == resource.RLIM_INFINITY else limit - psutil.Process().memory_info().vms
    )


def check_addresses() -> None:
    """Raise `ValueError` unless there is room for a solve. OpenBLAS would end the process."""
    if (free := free_addresses()) < LEAST_ADDRESSES:
        raise ValueError(
            f"the limit on virtual memory (ulimit -v) leaves {free / 1e6:,.0f} MB, and a solve "
            f"needs {LEAST_ADDRESSES / 1e6:,.0f} MB: raise it"
        )


def cores() -> int:
    """Cores that this process may run on, within the quotas of a container or a batch job."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    allowed = count or 1
    for group in _groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        quota = _numbers(group / "cpu.max") or version_1
        if len(quota) == 2 and min(quota) > 0:
            allowed = min(allowed, math.ceil(quota[0] / quota[1]))
    return allowed


def _groups(controller: str) -> set[Path]:
    """The folders of this process's control group and of all above it, in version 1 or 2."""
    groups = {CGROUP, CGROUP / controller}
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            groups |= {CGROUP / controllers / each for each in (own, *own.parents)}
    return groups


def _numbers(path: Path) -> list[int]:
    """None at all if there is no such file, or it says "max"."""
    words = _text(path).split()
    return [int(word) for word in words] if "max" not in words else []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
