"""Threads for one task: kernels release the GIL, so plain threads run them side by side."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import scipy.linalg  # noqa: F401  # loads the BLAS that kernels call, so that it can be limited
from threadpoolctl import ThreadpoolController


class Blas:
    """Sets this process's BLAS threads, from 1 at first, until `restore`.

    The wheels of NumPy and SciPy each bring a BLAS, whose idle threads spin and would fight for
    the cores. The kernels use SciPy's, so NumPy's own keeps to one thread.
    """

    def __init__(self) -> None:
        every = ThreadpoolController().select(user_api="blas")
        paths = [info["filepath"] for info in every.info()]
        others = [
            path
            for path in paths
            if not any(part.startswith("numpy") for part in Path(path).parts[-3:-1])
        ]
        self._of_kernels = every.select(filepath=others)
        self._before = every.limit(limits=1)
        self._threads = 1

    def use(self, threads: int) -> None:
        if threads != self._threads:
            self._of_kernels.limit(limits=threads)
            self._threads = threads

    def restore(self) -> None:
        self._before.restore_original_limits()


class ThreadPool:
    """Runs a kernel over the rows of a matrix on `threads` threads, the caller's included."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(1, threads - 1), "sossdp-kernel")

    def over_rows(self, rows: int, work: Callable[[int, int], object]) -> None:
        """Call `work(low, high)` on ranges that together cover `range(rows)`."""
        if (parts := self.threads) == 1:
            work(0, rows)
            return
        first, *others = pairwise(rows * part // parts for part in range(parts + 1))
        running = [self._pool.submit(work, *span) for span in others]
        work(*first)
        for future in running:
            future.result()
