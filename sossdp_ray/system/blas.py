"""Hold BLAS to one thread, which is one setting for the whole process."""

import threading
from contextlib import ExitStack
from typing import Any

import scipy.linalg  # noqa: F401  # loads the BLAS that kernels call, so that it can be limited
from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """The first user sets the limit and the last one lifts it, on whichever threads they run."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    def acquire(self) -> None:
        with self._lock:
            if not self._users:
                controller = ThreadpoolController().select(user_api="blas")
                self._limiter = controller.limit(limits=1)
                # threadpoolctl ignores all other threads until this one has left a `with` block.
                with controller.limit(limits=1):
                    pass
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with self._limiter:  # leaving the block restores the earlier limits
                    pass


_limit = _SharedLimit()


def one_blas_thread() -> ExitStack:
    """Limit BLAS until the returned object is closed, or its `with` block ends."""
    _limit.acquire()
    holder = ExitStack()
    holder.callback(_limit.release)
    return holder
