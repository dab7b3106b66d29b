"""The cores and memory that this process may use, and what a node needs of them."""

import math
import os
from pathlib import Path

import psutil

BYTES_PER_ENTRY = 32  # a node of n points needs this times n², plus BASE_BYTES
BASE_BYTES = 500e6
MAX_NODE_POINTS = 65_535  # separation keeps an index in 16 bits
POINTS_PER_THREAD = 600  # of a node; with fewer, handing work over costs more than it saves
CGROUP = Path("/sys/fs/cgroup")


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
    return max(1, min(cores, points // POINTS_PER_THREAD))


def free_memory() -> float:
    """Bytes that can still be allocated, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        if limit := _numbers(name):
            free = min(free, limit[0] - psutil.Process().memory_info().rss)
    return free


def cores() -> int:
    """Cores that this process may run on, within a container's quota if there is one."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = _numbers("cpu.max")
    allowed = math.ceil(quota[0] / quota[1]) if len(quota) == 2 else math.inf
    return int(min(count or 1, allowed))


def _numbers(name: str) -> list[int]:
    try:
        return [int(word) for word in (CGROUP / name).read_text().split()]
    except (OSError, ValueError):  # no such file, or "max"
        return []
