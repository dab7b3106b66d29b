"""Passes on processes of this machine, for many short solves, which threads would share badly."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from typing import Any

from sossdp_ray.engine.passes import Pass, ThreadRunner, answer_of
from sossdp_ray.system import stopping
from sossdp_ray.system.signals import STOP_SIGNALS

_is_cancelled: Callable[[], bool] = stopping.never  # in a worker process


class ProcessRunner(ThreadRunner):
    """It does not regroup."""

    def _answers(self, work: Pass, cancelled: threading.Event) -> Iterator[Any]:
        context = multiprocessing.get_context("spawn")
        stop = context.Event()
        with ProcessPoolExecutor(self.workers(), context, _begin, (stop,)) as pool:
            running = {pool.submit(_answer, work.of_piece, piece) for piece in work.pieces}
            while running:
                done, running = wait(running, stopping.POLL_SECONDS, FIRST_COMPLETED)
                yield from (future.result() for future in done)
                if cancelled.is_set():
                    stop.set()
                    running = {future for future in running if not future.cancel()}


def _begin(stop: Any) -> None:
    """Signals are for the driver alone, and a worker ends with it."""
    global _is_cancelled
    _is_cancelled = stop.is_set
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_driver, daemon=True).start()


def _end_with_driver() -> None:
    driver = multiprocessing.parent_process()
    assert driver is not None
    driver.join()
    os._exit(0)


def _answer(function: Callable[[Any], Any], piece: Any) -> Any:
    with stopping.when(_is_cancelled):
        return answer_of(function, piece)
