"""`sossdp solve` and `sossdp sweep`."""

import ctypes
import json
import os
import signal
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from sossdp_ray.cli.main import AFTER_SIGNAL, BAD_INPUT, discard_output
from sossdp_ray.cli.request import Request, input_paths, read_request
from sossdp_ray.io import outputs
from sossdp_ray.report.console import Console, summary, sweep_summary
from sossdp_ray.result import Result
from sossdp_ray.search.records import Progress
from sossdp_ray.search.session import Session
from sossdp_ray.system import places
from sossdp_ray.system.signals import STOP_SIGNALS, stopping_on


class _Talk:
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


def solve(options: Namespace, watch: Callable[[Progress], None] | None = None) -> int:
    session = _Talk(names_k=False, watch=watch).session
    request = read_request(options, session.on_notice)
    problem = request.problem()
    certificates = [options.certificate] if options.certificate else []
    _check_outputs(options, outputs.SOLVE_FILES, certificates)
    with stopping_on(STOP_SIGNALS, session.interrupt) as received:
        from sossdp_ray.solving import run

        session.restart(request.settings.time_limit)
        with _output_kept_clean():
            result = run(problem, request.settings, session, request.dataset.reading.to_json())
        if options.out:
            write = partial(_write, result=result, request=request)
            _publish(options.out, outputs.SOLVE_FILES, write, session)
        fields = outputs.result_json(result, request.dataset) if options.json else None
        _print(json.dumps(fields, allow_nan=False) if options.json else summary(result), received)
    return _status([result], session, received)


def sweep(options: Namespace) -> int:
    from sossdp_ray.sweeping import certificate_for, problems_for, run_sweep

    session = _Talk(names_k=True, watch=None).session
    request = read_request(options, session.on_notice)
    dataset = request.dataset
    ks = list(dict.fromkeys(request.k))
    problems = problems_for(ks, dataset.points, **request.given)
    names = [*outputs.SWEEP_FILES, *(f"k{k}/{name}" for k in ks for name in outputs.SOLVE_FILES)]
    certificates = [certificate_for(options.certificate, k) for k in ks if options.certificate]
    _check_outputs(options, names, certificates)

    def write(folder: Path) -> None:
        from sossdp_ray.report.page import sweep_page  # Matplotlib is slow to import

        page = sweep_page(request.title, results, dataset.notes, request.constraints)
        outputs.write_sweep(folder, results, dataset, page)
        for result in results:
            (folder / f"k{result.k}").mkdir()
            _write(folder / f"k{result.k}", result, request)

    with stopping_on(STOP_SIGNALS, session.interrupt) as received:
        session.restart(request.settings.time_limit)
        with _output_kept_clean():
            results = run_sweep(problems, request.settings, session, dataset.reading.to_json())
        if options.out:
            _publish(options.out, names, write, session)
        listed = [outputs.result_json(result, dataset) for result in results if options.json]
        text = json.dumps(listed, allow_nan=False) if options.json else sweep_summary(results)
        _print(text, received)
    return _status(results, session, received)


@contextmanager
def _output_kept_clean() -> Iterator[None]:
    """Some versions of HiGHS print a line of their own now and then. It goes to standard error."""
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        ctypes.CDLL(None).fflush(None)
        os.dup2(output, 1)
        os.close(output)


def _check_outputs(options: Namespace, names: Iterable[str], certificates: list[str]) -> None:
    """`names` are those of the files in `--out`."""
    in_folder = [places.join(options.out, name) for name in names] if options.out else []
    outputs.check_outputs(in_folder + certificates, input_paths(options))


def _write(folder: Path, result: Result, request: Request) -> None:
    from sossdp_ray.report.page import solve_page

    page = solve_page(request.title, result, request.dataset, request.constraints, request.rules)
    outputs.write_solve(folder, result, request.dataset, page)


def _publish(
    folder: str, names: Iterable[str], write: Callable[[Path], None], session: Session
) -> None:
    """A folder that fails must not take the printed result with it."""
    try:
        with outputs.publishing(folder, names) as scratch:
            write(scratch)
    except OSError as error:
        session.fail(f"the files in {folder} could not all be written: {places.cause_of(error)}")


def _print(text: str, received: list[int]) -> None:
    try:
        print(text, flush=True)
    except OSError:
        if signal.SIGHUP not in received:
            raise
        discard_output()  # the terminal has gone


def _status(results: list[Result], session: Session, received: list[int]) -> int:
    if received:
        return AFTER_SIGNAL + received[0]
    if session.failures:
        return BAD_INPUT
    return 0 if any(result.labels is not None for result in results) else 1
