"""How long this process has spent compiling kernels, which no time limit should count."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

listeners: set[Callable[[], None]] = set()  # each is called whenever a kernel must be compiled

_lock = threading.Lock()
_depth = 0
_began = 0.0
_earlier = 0.0


def seconds() -> float:
    with _lock:
        return _earlier + (time.monotonic() - _began if _depth else 0.0)


@contextlib.contextmanager
def clocked() -> Iterator[None]:
    """Blocks may nest, as one kernel calls another."""
    global _depth, _began, _earlier
    for listener in list(listeners):
        listener()
    with _lock:
        _began = _began if _depth else time.monotonic()
        _depth = _depth + 1
    try:
        yield
    finally:
        with _lock:
            _depth -= 1
            _earlier += 0.0 if _depth else time.monotonic() - _began
