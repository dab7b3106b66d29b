"""`sossdp solve --stream`."""

import json
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from sossdp_ray.cli import running
from sossdp_ray.cli.request import given_fields, title_of
from sossdp_ray.io import outputs
from sossdp_ray.io.config import read_config
from sossdp_ray.io.dataset import about
from sossdp_ray.io.formats import Reading
from sossdp_ray.model import Model, clusters_of
from sossdp_ray.problem.settings import Settings
from sossdp_ray.report.console import summary
from sossdp_ray.result import Result
from sossdp_ray.search.records import Progress
from sossdp_ray.streaming.labelling import write_labels
from sossdp_ray.streaming.opening import pieces_of
from sossdp_ray.streaming.solving import StreamedSolve
from sossdp_ray.system import places
from sossdp_ray.system.signals import STOP_SIGNALS, stopping_on

# The options that need all the rows in memory.
REFUSED = (
    *("constraints", "initial_labels", "size_min", "size_max", "loads", "equal_sizes"),
    *("max_diameter", "min_split", "balance", "balance_within", "density"),
    *("fixed_centers", "outliers", "outlier_cost"),
    *("kernel", "gamma", "medoids", "metric", "fixed_medoids"),
    *("categorical", "impute", "latlon", "group_by"),
)


def check_options(options: Namespace) -> None:
    for name in REFUSED:
        if (value := getattr(options, name)) is not None and value is not False:
            option = "--" + name.replace("_", "-")
            raise ValueError(f"{option} needs all the rows in memory, so it cannot be streamed")
    if options.k is None:
        raise ValueError("-k is required: the number of clusters")


def solve(options: Namespace, watch: Callable[[Progress], None] | None) -> int:
    check_options(options)
    session = running.Talk(names_k=False, watch=watch).session
    configured = read_config(options.config)[0] if options.config else {}
    settings = Settings(**configured | given_fields(options, Settings))
    reading = Reading(**given_fields(options, Reading))
    running.check_outputs(options, outputs.SOLVE_FILES, list(filter(None, [options.certificate])))
    title = title_of(options.data)
    with ExitStack() as stack:
        with stopping_on(STOP_SIGNALS, session.interrupt) as received, running.output_kept_clean():
            session.restart(settings.time_limit)
            with about(options.data):
                pieces = pieces_of(options.data)
                streamed = StreamedSolve(pieces, options.k, reading, settings, session, stack)
                session.on_notice(f"{title}: streaming {streamed.n:,} rows; {streamed.notes[0]}")
                result = streamed.run()
        if result.centers is not None:
            result = replace(result, centers=streamed.reader.in_file_units(result.centers))
        fields = {**result.to_dict(), "columns": streamed.reader.names}
        running.show(
            json.dumps(fields, allow_nan=False) if options.json else summary(result), received
        )
        if options.out:
            _write_labels(options, streamed)

            def write(folder: Path) -> None:
                _write_model(folder, streamed)
                outputs.write_result(folder, result, fields, _page(title, result, streamed))

            running.publish(options.out, outputs.SOLVE_FILES, write, session)
    return running.exit_status([result], session, received)


def _write_model(folder: Path, streamed: StreamedSolve) -> None:
    if (centres := streamed.state.centres) is not None:
        names = next(streamed.pieces[0].batches(None, 1)).schema.names
        reader = streamed.reader
        preparation = reader.preparation([names.index(name) + 1 for name in reader.columns])
        model = Model(preparation, clusters_of(centres), len(names), reader.missing)
        outputs.write_text(folder / outputs.MODEL, model.to_json())


def _write_labels(options: Namespace, streamed: StreamedSolve) -> None:
    """A job's own folder is on the head alone, so its workers write only to a URI."""
    out = getattr(options, "lasting_out", options.out)
    if streamed.rows is None or streamed.state.centres is None:
        return
    if out is None:
        streamed.session.on_notice("no labels were written: give a job a URI as --out")
        return
    try:
        write_labels(streamed.rows, streamed.state.centres, places.join(out, outputs.LABELS))
    except OSError as error:
        streamed.session.fail(f"the labels could not be written in {out}: {error}")


def _page(title: str, result: Result, streamed: StreamedSolve) -> str:
    from sossdp_ray.report.streamed import streamed_page  # Matplotlib is slow to import

    return streamed_page(title, result, streamed)
