"""Threads for one task: kernels release the GIL, so plain threads run them side by side."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise


class Crew:
    """Runs a kernel over the rows of a matrix on `threads` threads, the caller's included."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(1, threads - 1), "sossdp-kernel")

    def over_rows(self, rows: int, work: Callable[[int, int], object]) -> None:
        """Call `work(low, high)` on ranges that together cover `range(rows)`."""
        parts = self.threads
        first, *others = pairwise(rows * part // parts for part in range(parts + 1))
        running = [self._pool.submit(work, *span) for span in others]
        work(*first)
        for future in running:
            future.result()
