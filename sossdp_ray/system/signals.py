"""Turn Ctrl-C, SIGTERM and the loss of the terminal into a request to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]


@contextmanager
def stopping_on(numbers: list[signal.Signals], request: threading.Event) -> Iterator[list[int]]:
    """Set `request` on these signals, and yield the list of those that came.

    Only the main thread can do so. The handlers of before come back after the block.
    """
    received: list[int] = []

    def handle(number: int, frame: FrameType | None) -> None:
        received.append(number)
        if len(received) == 1:  # an event's lock is not re-entrant
            request.set()

    is_main = threading.current_thread() is threading.main_thread()
    before = {n: old for n in numbers if is_main and (old := signal.getsignal(n)) is not None}
    if before.get(signal.SIGHUP) is signal.SIG_IGN:  # as under nohup
        del before[signal.SIGHUP]
    for number in before:
        signal.signal(number, handle)
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
