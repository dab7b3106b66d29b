"""Threads for one task: kernels and BLAS release the GIL, so plain threads run them side by side.

BLAS's own threads are not used. They spin while they wait, and each takes a fixed part of the work,
so that one busy core would slow them all.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Item = TypeVar("Item")
Answer = TypeVar("Answer")

LEAST_SHARED = 1.5e7  # multiply-adds; with fewer, handing work over costs more than it saves
LONG = 1e9  # multiply-adds, from which finer parts let a quick thread relieve a slow one


class ThreadPool:
    """Runs kernels on `threads` threads, the caller's included."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(1, threads - 1), "sossdp-kernel")

    def shares(self, operations: float) -> bool:
        """Whether work that takes as long as this many multiply-adds is shared out."""
        return self.threads > 1 and operations >= LEAST_SHARED

    def over_rows(self, rows: int, work: Callable[[int, int], object], operations: float) -> None:
        """Call `work(low, high)` on ranges that together cover `range(rows)`."""
        if not self.shares(operations):
            work(0, rows)
            return
        parts = self.threads * (2 if operations > LONG else 1)
        spans = list(pairwise(rows * part // parts for part in range(parts + 1)))
        self.map(lambda span: work(*span), spans)

    def map(self, work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """Each thread takes the next item that is left."""
        answers: dict[int, Answer] = {}
        places = iter(range(len(items)))

        def take_items() -> None:
            for at in places:
                answers[at] = work(items[at])

        helpers = [
            self._pool.submit(copy_context().run, take_items)  # so that they hear of a stop
            for _ in range(min(self.threads, len(items)) - 1)
        ]
        take_items()
        for helper in helpers:
            if not helper.cancel():  # one that has not yet been given a core is not waited for
                helper.result()
        return [answers[at] for at in range(len(items))]

    def product(
        self, left: NDArray[Any], right: NDArray[Any], out: NDArray[Any] | None = None
    ) -> NDArray[Any]:
        whole = np.empty((len(left), right.shape[1]), left.dtype) if out is None else out
        self.over_rows(
            len(left),
            lambda low, high: np.matmul(left[low:high], right, whole[low:high]),
            operations=left.size * right.shape[1],
        )
        return whole


ONE_THREAD = ThreadPool()
