"""Answers from Ray, in the order they come, at a cost that does not grow with those awaited."""

from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any

Answer = Future[Any]


class Inbox:
    def __init__(self) -> None:
        self._ready: SimpleQueue[tuple[Callable[[Answer], None], Answer]] = SimpleQueue()

    def expect(self, reference: Any, handler: Callable[[Answer], None]) -> None:
        reference.future().add_done_callback(lambda answer: self._ready.put((handler, answer)))

    def handle_next(self, seconds: float) -> bool:
        """Call the next answer's handler, on this thread. False if none came in time."""
        try:
            handler, answer = self._ready.get(timeout=seconds)
        except Empty:
            return False
        handler(answer)
        return True
