"""The one way in which a time limit or Ctrl-C reaches a long step.

Whoever starts some work says with `when` what ends it: the session for a solve, and the engine for
a task. Any step inside can then ask, however deep it lies. A step that has a useful partial answer
polls `is_requested`, and returns that answer. One that has none calls `check`, or loops over
`interruptible` if even a stopped solve should try to complete it. A library call that cannot poll
is `abandonable`.
"""

import itertools
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

GRACE_SECONDS = 0.3  # a step that takes no longer than this is completed, even after a stop
POLL_SECONDS = 0.05


class StoppedError(Exception):
    """The work was stopped in the middle of a step that has no partial answer."""


def never() -> bool:
    return False


_condition: ContextVar[Callable[[], bool]] = ContextVar("stop condition", default=never)


@contextmanager
def when(condition: Callable[[], bool]) -> Iterator[None]:
    """In the block, and on this thread, a stop is requested whenever `condition` is true."""
    token = _condition.set(condition)
    try:
        yield
    finally:
        _condition.reset(token)


def condition() -> Callable[[], bool]:
    """Return what requests a stop here, so that other threads can ask it too."""
    return _condition.get()


def is_requested() -> bool:
    return _condition.get()()


def check() -> None:
    """Raise `StoppedError` after a stop."""
    if is_requested():
        raise StoppedError


def interruptible(items: Iterable[Item], grace: float | None = None) -> Iterator[Item]:
    """Yield the items, but raise `StoppedError` after a stop once the loop has had its `grace`."""
    earliest = time.monotonic() + (GRACE_SECONDS if grace is None else grace)
    for item in items:
        if time.monotonic() >= earliest:
            check()
        yield item


def abandonable(call: Callable[[], Item]) -> Item:
    """Return what a long library call does, unless a stop raises `StoppedError` first.

    The call runs on a thread of its own, where it then goes on until its end.
    """
    future = on_a_thread(call, is_daemon=False)  # some libraries crash if Python exits under them
    for _ in interruptible(itertools.count()):
        if wait([future], POLL_SECONDS).done:
            break
    return future.result()


def on_a_thread(call: Callable[[], Item], is_daemon: bool) -> Future[Item]:
    future: Future[Item] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="sossdp-call", daemon=is_daemon).start()
    return future
