"""The report of a streamed solve, from the sums by cluster and a sample."""

from html import escape

from sossdp_ray.report import figures, markup, page
from sossdp_ray.result import Result
from sossdp_ray.streaming.assignment import assigned
from sossdp_ray.streaming.solving import StreamedSolve

SHOWN_COLUMNS = 12  # of the centres, in the table


def streamed_page(source: str, result: Result, streamed: StreamedSolve) -> str:
    """The result's centres are in the file's units."""
    state = streamed.state
    sample = streamed.sample
    names = streamed.reader.names
    if state.centres is None or state.sizes is None or result.centers is None or sample is None:
        return page.result_page(source, result, streamed.notes, [], "")
    rows = [
        [markup.cluster_name(label, result.k), f"{size:,}&nbsp;({size / result.n:.0%})"]
        + [f"{value:,.5g}" for value in centre[:SHOWN_COLUMNS]]
        for label, (size, centre) in enumerate(zip(state.sizes, result.centers, strict=True))
    ]
    table = markup.table("profiles", ["Cluster", "Rows", *map(escape, names[:SHOWN_COLUMNS])], rows)
    labels = assigned(sample.points, state.centres)[0]
    shown = sample.points, state.centres
    if result.d <= 2:
        shown = streamed.reader.in_file_units(sample.points), result.centers
    picture = figures.clusters(shown[0], labels, shown[1], names, fixed=0)
    notes = [*streamed.notes, f"the picture is of a sample of {len(sample):,} rows"]
    clusters = f"<h2>{picture.title}</h2>{table}{markup.figure(picture)}"
    return page.result_page(source, result, notes, [], clusters)
