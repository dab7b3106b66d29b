"""`sossdp solve` and `sossdp sweep`."""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from sossdp_ray.cli import running
from sossdp_ray.cli.request import Request, read_request, title_of
from sossdp_ray.io import outputs
from sossdp_ray.problem.errors import TooLargeError
from sossdp_ray.report.console import sweep_summary
from sossdp_ray.result import Result
from sossdp_ray.search.records import Progress
from sossdp_ray.system.signals import STOP_SIGNALS, stopping_on

MANY_NUMBERS = 5_000_000  # to write as text


def solve(options: Namespace, watch: Callable[[Progress], None] | None = None) -> int:
    session = running.Talk(names_k=False, watch=watch).session
    if options.stream:
        return _stream(options, watch)
    try:
        request = read_request(options, session.on_notice)
        problem = None if options.group_by else request.problem()
    except ValueError as error:
        if not (options.stream is None and _can_be_streamed(options.data, error)):
            raise
        session.on_wait(f"{title_of(options.data)} is too large for memory, so it is streamed")
        return _stream(options, watch)
    if problem is None:
        from sossdp_ray.cli import by_group

        return by_group.solve(options, request, session)
    dataset = request.dataset

    def as_json(result: Result) -> str:
        return json.dumps(outputs.result_json(result, dataset), allow_nan=False)

    write = partial(_write, request=request, options=options, notify=session.on_notice)
    return running.solve_and_write(
        options, problem, request.settings, session, dataset.reading, write, as_json
    )


def _stream(options: Namespace, watch: Callable[[Progress], None] | None) -> int:
    from sossdp_ray.cli import streaming

    return streaming.solve(options, watch)


def _can_be_streamed(place: str, error: ValueError) -> bool:
    """Whether this is Parquet, and the error says only that it is too large."""
    from sossdp_ray.streaming.files import file_pieces

    if isinstance(error.__cause__ or error, TooLargeError):
        with suppress(ValueError):
            return bool(file_pieces(place))
    return False


def sweep(options: Namespace) -> int:
    from sossdp_ray.sweeping import certificate_for, problems_for, run_sweep

    session = running.Talk(names_k=True, watch=None).session
    request = read_request(options, session.on_notice)
    dataset = request.dataset
    ks = list(dict.fromkeys(request.k))
    problems = problems_for(ks, dataset.points, **request.given)
    names = [
        *outputs.SWEEP_FILES,
        *(f"k{k}/{name}" for k in ks for name in outputs.solve_files(options)),
    ]
    certificates = [
        certificate_for(options.certificate, f"k{k}") for k in ks if options.certificate
    ]
    running.check_outputs(options, names, certificates)

    def write(folder: Path) -> None:
        from sossdp_ray.report.page import sweep_page  # Matplotlib is slow to import

        page = sweep_page(request.title, results, dataset.notes, request.constraints)
        outputs.write_sweep(folder, results, dataset, page)
        for result in results:
            (folder / f"k{result.k}").mkdir()
            _write(folder / f"k{result.k}", result, request, options, session.on_notice)

    with stopping_on(STOP_SIGNALS, session.interrupt) as received:
        session.restart(request.settings.time_limit)
        with running.output_kept_clean():
            results = run_sweep(problems, request.settings, session, dataset.reading.to_json())
        if options.out:
            running.publish(options.out, names, write, session)
        listed = [outputs.result_json(result, dataset) for result in results if options.json]
        text = json.dumps(listed, allow_nan=False) if options.json else sweep_summary(results)
        running.show(text, received)
    return running.exit_status(results, session, received)


def _write(
    folder: Path,
    result: Result,
    request: Request,
    options: Namespace,
    notify: Callable[[str], None],
) -> None:
    from sossdp_ray.report.page import solve_page

    page = solve_page(request.title, result, request.dataset, request.constraints, request.rules)
    if request.dataset.points.size > MANY_NUMBERS and not (options.format or options.labels_only):
        notify("--format parquet or --labels-only would write the rows far faster, and smaller")
    outputs.write_solve(folder, result, request.dataset, page, options)
