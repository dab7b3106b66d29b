"""What every command that solves does: talk, obey signals, write its files and print."""

import ctypes
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sossdp_ray.cli.main import AFTER_SIGNAL, BAD_INPUT, discard_output
from sossdp_ray.cli.request import input_paths
from sossdp_ray.io import outputs
from sossdp_ray.io.formats import Reading
from sossdp_ray.problem.problem import Problem
from sossdp_ray.problem.settings import Settings
from sossdp_ray.report.console import Console, summary
from sossdp_ray.result import Result
from sossdp_ray.search.records import Progress
from sossdp_ray.search.session import Session
from sossdp_ray.system import places
from sossdp_ray.system.signals import STOP_SIGNALS, stopping_on


class Talk:
    """A session on standard error. Notices wait for progress, so that a refusal stands alone."""

    def __init__(self, names_k: bool, watch: Callable[[Progress], None] | None) -> None:
        self.console = Console(sys.stderr, names_k)
        self.watch = watch
        self.session = Session(
            on_progress=self._progress, on_notice=self._notice, on_wait=self._now
        )
        self._held: list[str] | None = []

    def _notice(self, text: str) -> None:
        if self._held is None:
            self.console.notice(text)
        else:
            self._held.append(text)

    def _now(self, *texts: str) -> None:
        held = self._held
        self._held = None
        for text in (*(held or []), *texts):
            self.console.notice(text)

    def _progress(self, progress: Progress) -> None:
        self._now()
        self.console.progress(progress)
        if self.watch:
            self.watch(progress)


def solve_and_write(
    options: Namespace,
    problem: Problem,
    settings: Settings,
    session: Session,
    reading: Reading,
    write: Callable[[Path, Result], None],
    as_json: Callable[[Result], str],
) -> int:
    """Solve one problem, `write` the files of `--out`, print the result, and return the status."""
    check_outputs(
        options, outputs.solve_files(options), [options.certificate] if options.certificate else []
    )
    with stopping_on(STOP_SIGNALS, session.interrupt) as received:
        from sossdp_ray.solving import run

        session.restart(settings.time_limit)
        with output_kept_clean():
            result = run(problem, settings, session, reading.to_json())
        if options.out:
            publish(
                options.out,
                outputs.solve_files(options),
                lambda folder: write(folder, result),
                session,
            )
        show(as_json(result) if options.json else summary(result), received)
    return exit_status([result], session, received)


@contextmanager
def output_kept_clean() -> Iterator[None]:
    """Some versions of HiGHS print a line of their own now and then. It goes to standard error."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)


def check_outputs(options: Namespace, names: Iterable[str], certificates: list[str]) -> None:
    """`names` are those of the files in `--out`, which are all replaced or deleted."""
    in_folder = [places.join(options.out, name) for name in names] if options.out else []
    outputs.check_outputs(in_folder + certificates, input_paths(options))


def publish(
    folder: str, names: Iterable[str], write: Callable[[Path], None], session: Session
) -> None:
    """A folder that fails must not take the printed result with it."""
    try:
        with outputs.publishing(folder, names) as scratch:
            write(scratch)
    except OSError as error:
        session.fail(f"the files in {folder} could not all be written: {places.cause_of(error)}")


def show(text: str, received: list[int]) -> None:
    try:
        print(text, flush=True)
    except OSError:
        if signal.SIGHUP not in received:
            raise
        discard_output()  # the terminal has gone


def exit_status(results: list[Result], session: Session, received: list[int]) -> int:
    if received:
        return AFTER_SIGNAL + received[0]
    if session.failures:
        return BAD_INPUT
    return 0 if any(result.has_clustering for result in results) else 1
