"""`sossdp solve` and `sossdp sweep`."""

import json
import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import asdict
from pathlib import Path

from sossdp_ray.cli.main import AFTER_SIGNAL, BAD_INPUT
from sossdp_ray.cli.request import Request, input_paths, read_request
from sossdp_ray.files import outputs
from sossdp_ray.model.records import Progress
from sossdp_ray.model.session import Session
from sossdp_ray.report.console import Console, summary, sweep_summary
from sossdp_ray.report.page import solve_page, sweep_page
from sossdp_ray.result import Result
from sossdp_ray.system.signals import stopping_on

STOP_SIGNALS = [signal.SIGINT, signal.SIGTERM]


class _Talk:
    """A session on standard error. Notices wait for progress, so that a refusal stands alone."""

    def __init__(self, names_k: bool, watch: Callable[[Progress], None] | None) -> None:
        self.console, self.watch = Console(sys.stderr, names_k), watch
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
        held, self._held = self._held, None
        for text in (*(held or []), *texts):
            self.console.notice(text)

    def _progress(self, progress: Progress) -> None:
        self._now()
        self.console.progress(progress)
        if self.watch:
            self.watch(progress)


def solve(options: Namespace, watch: Callable[[Progress], None] | None = None) -> int:
    talk = _Talk(names_k=False, watch=watch)
    request, session = read_request(options, talk.session.on_notice), talk.session
    problem, folder = request.problem(), Path(options.out) if options.out else None
    written = [folder / name for name in outputs.SOLVE_FILES] if folder else []
    written += [Path(options.certificate)] if options.certificate else []
    outputs.check_outputs(written, input_paths(options))
    with stopping_on(STOP_SIGNALS, session.interrupt) as received:
        from sossdp_ray.solving import run

        session.restart(request.settings.time_limit)
        with redirect_stdout(sys.stderr):  # Ray prints a cluster's warnings there
            result = run(problem, request.settings, session, asdict(request.dataset.reading))
        if folder:
            _try(session, folder, lambda: _write(folder, result, request))
        fields = outputs.result_json(result, request.dataset) if options.json else None
        print(json.dumps(fields, allow_nan=False) if options.json else summary(result))
    return _status([result], session, received)


def sweep(options: Namespace) -> int:
    from sossdp_ray.sweeping import certificate_for, problems_for, run_sweep

    session = _Talk(names_k=True, watch=None).session
    request = read_request(options, session.on_notice)
    folder = Path(options.out) if options.out else None
    dataset, ks = request.dataset, list(dict.fromkeys(request.k))
    problems = problems_for(ks, dataset.points, **request.given)
    written = [certificate_for(Path(options.certificate), k) for k in ks if options.certificate]
    if folder:
        written += [folder / name for name in outputs.SWEEP_FILES]
        written += [folder / f"k{k}" / name for k in ks for name in outputs.SOLVE_FILES]
    outputs.check_outputs(written, input_paths(options))

    def write(folder: Path) -> None:
        page = sweep_page(request.title, results, dataset.notes, request.constraints)
        outputs.write_sweep(folder, results, dataset, page)
        for result in results:
            _write(folder / f"k{result.k}", result, request)

    with stopping_on(STOP_SIGNALS, session.interrupt) as received:
        session.restart(request.settings.time_limit)
        with redirect_stdout(sys.stderr):
            results = run_sweep(problems, request.settings, session, asdict(dataset.reading))
        if folder:
            _try(session, folder, lambda: write(folder))
        listed = [outputs.result_json(result, dataset) for result in results if options.json]
        print(json.dumps(listed, allow_nan=False) if options.json else sweep_summary(results))
    return _status(results, session, received)


def _write(folder: Path, result: Result, request: Request) -> None:
    page = solve_page(request.title, result, request.dataset, request.constraints)
    outputs.write_solve(folder, result, request.dataset, page)


def _try(session: Session, folder: Path, write: Callable[[], None]) -> None:
    """A folder that fails must not take the printed result with it."""
    try:
        write()
    except OSError as error:
        session.fail(f"the files in {folder} could not all be written: {error}")


def _status(results: list[Result], session: Session, received: list[int]) -> int:
    if received:
        return AFTER_SIGNAL + received[0]
    if session.failures:
        return BAD_INPUT
    return 0 if any(result.labels is not None for result in results) else 1
