"""`sossdp predict`."""

import sys
from argparse import Namespace
from collections import Counter
from contextlib import closing, nullcontext
from typing import Any

import pyarrow as pa

from sossdp_ray.cli.request import given_fields, title_of
from sossdp_ray.io.batches import read_batches
from sossdp_ray.io.columns import Columns
from sossdp_ray.io.dataset import about
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.outputs import check_outputs
from sossdp_ray.io.row_writing import RowWriter
from sossdp_ray.model import FILE, NO_CLUSTER, Model, default_name, in_words, load_model
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.report.console import Console
from sossdp_ray.system import places
from sossdp_ray.system.publishing import publishing_file


def predict(options: Namespace) -> int:
    model = load_model(options.model)
    reading = Reading(**given_fields(options, Reading))
    missing = ",".join(filter(None, [model.missing, reading.missing]))
    out = options.out
    if out:
        check_outputs([out], [options.data, options.model, places.join(options.model, FILE)])
    is_named_parquet = bool(out) and places.split(out)[1].lower().endswith((".parquet", ".pq"))
    as_parquet = options.format == "parquet" or (options.format is None and is_named_parquet)
    notes: list[str] = []
    remarks: Counter[str] = Counter()
    rows = 0
    with (
        publishing_file(out) if out else nullcontext(sys.stdout.buffer) as file,
        closing(RowWriter(file, as_parquet, options.labels_only)) as writer,
        about(options.data),
    ):
        for table in read_batches(options.data, reading, notes):
            if not len(table):
                continue
            columns = Columns(table, reading.decimal, missing)
            found = model.assign(columns)
            writer.write(columns, found.numeric, _added_columns(model, found.places))
            remarks += found.remarks
            rows += len(table)
        if not rows:
            raise ValueError("it is empty: it has no rows of data")
    console = Console(sys.stderr)
    for note in (f"{rows:,} rows", *notes, *in_words(remarks)):
        console.notice(f"{title_of(options.data)}: {note}")
    return 0


def _added_columns(model: Model, found: Indices) -> dict[str, Any]:
    """The names are written once the user has changed any."""
    indices = pa.array(found, mask=found == NO_CLUSTER)
    added = {"cluster": pa.array([cluster.number for cluster in model.clusters]).take(indices)}
    if any(cluster.name != default_name(cluster.number) for cluster in model.clusters):
        added["cluster_name"] = pa.array(model.names).take(indices)
    return added
