"""The files of `--out`. They replace those of an earlier run together, or not at all."""

import json
from argparse import Namespace
from collections.abc import Iterable
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any

import pyarrow as pa

from sossdp_ray import model
from sossdp_ray.io.columns import Columns
from sossdp_ray.io.csv_writing import write_columns, write_rows
from sossdp_ray.io.dataset import Dataset
from sossdp_ray.io.row_writing import RowWriter, fresh_name
from sossdp_ray.model import Cluster, Model, clusters_of
from sossdp_ray.problem.medoid_problem import metric_parameters
from sossdp_ray.problem.objectives.graphs import Network
from sossdp_ray.result import Result
from sossdp_ray.search.records import NodeRecord
from sossdp_ray.system import places
from sossdp_ray.system.atomic import replacing
from sossdp_ray.system.publishing import check_writable, publishing_folder

CLUSTERS = "clusters.csv"
CLUSTERS_PARQUET = "clusters.parquet"
MODEL = model.FILE
CENTERS = "centers.csv"
LABELS = "labels"  # a folder of Parquet files, for streamed data
RESULT = "result.json"
NODES = "nodes.parquet"
REPORT = "report.html"
SWEEP = "sweep.csv"
GROUPS = "groups.csv"
SOLVE_FILES = (CLUSTERS, CENTERS, MODEL, RESULT, NODES, REPORT)
SWEEP_FILES = (SWEEP, RESULT, REPORT)
NODE_LOG_VERSION = 1


def solve_files(options: Namespace) -> list[str]:
    """Return the names in `--out` that a solve with these options replaces, or else deletes."""
    names = list(SOLVE_FILES)
    if getattr(options, "format", None) == "parquet":
        names.append(CLUSTERS_PARQUET)
    if getattr(options, "group_by", None):
        names.append(GROUPS)
    return names


def check_outputs(outputs: Iterable[str], inputs: Iterable[str]) -> None:
    """Refuse, before solving, an output that cannot be written or would replace an input."""
    sources = {places.identity("/dev/stdin" if place == "-" else place) for place in inputs}
    seen = set()
    for output in outputs:
        identity = places.identity(output)
        if identity in sources:
            raise ValueError(f"the output {output} would replace an input file: name another place")
        if identity in seen:
            raise ValueError(f"two outputs would both be written to {output}")
        seen.add(identity)
        check_writable("the output", output)


def publishing(folder: str, names: Iterable[str]) -> AbstractContextManager[Path]:
    """A local folder to write in, whose files then take the place of these `names` in `folder`."""
    return publishing_folder(folder, replaces=names, marker=RESULT)


def result_json(result: Result, dataset: Dataset) -> dict[str, Any]:
    """The result in the file's terms: a label for each of its rows, and centres in its units."""
    fields = result.to_dict()
    if result.labels is not None:
        fields["labels"] = dataset.labels_by_row(result.labels)
    if result.centers is not None:
        fields["centers"] = dataset.in_file_units(result.centers).tolist()
    if result.medoids is not None:
        fields["medoids"] = dataset.kept[result.medoids].tolist()
    return {**fields, "columns": dataset.names}


def write_solve(
    folder: Path,
    result: Result,
    dataset: Dataset,
    page: str,
    options: Namespace,
) -> None:
    fields = result_json(result, dataset)
    if result.labels is not None:
        write_labelled(folder, dataset, fields["labels"], options.format, options.labels_only)
    if result.centers is not None:
        write_text(
            folder / MODEL, model_of(dataset, clusters_of(result.centers), options).to_json()
        )
    write_result(folder, result, fields, page)


def write_labelled(
    folder: Path,
    dataset: Dataset,
    labels: list[int | None],
    row_format: str | None,
    labels_only: bool,
) -> None:
    """There is a label for each row of the file."""
    as_parquet = row_format == "parquet"
    reading = dataset.reading
    numeric = [f.position - 1 for f in dataset.preparation.features if f.categories is None]
    with (
        replacing(folder / (CLUSTERS_PARQUET if as_parquet else CLUSTERS)) as file,
        closing(RowWriter(file, as_parquet, labels_only)) as writer,
    ):
        columns = Columns(dataset.table, reading.decimal, reading.missing)
        writer.write(columns, numeric, {"cluster": pa.array(labels, pa.int64())})


def model_of(dataset: Dataset, clusters: list[Cluster], options: Namespace) -> Model:
    metric = options.metric or "sqeuclidean"  # which also finds the nearest place on the Earth
    parameters = metric_parameters(dataset.points, metric)
    return Model(
        preparation=dataset.preparation,
        clusters=clusters,
        table_width=len(dataset.table.columns),
        missing=dataset.reading.missing,
        metric=metric,
        metric_parameters={name: value.tolist() for name, value in parameters.items()},
    )


def write_result(folder: Path, result: Result, fields: dict[str, Any], page: str) -> None:
    """Write all the files but that of the rows. `fields` is the result in the file's terms."""
    write_text(folder / RESULT, json.dumps(fields, allow_nan=False) + "\n")
    if fields["centers"] is not None:
        header = [fresh_name("cluster", fields["columns"]), *fields["columns"]]
        rows = ([label, *centre] for label, centre in enumerate(fields["centers"]))
        write_rows(folder / CENTERS, [header, *rows])
    _write_node_log(folder / NODES, result)
    write_text(folder / REPORT, page)


def cut_json(result: Result, network: Network) -> dict[str, Any]:
    return {**result.to_dict(), "vertices": list(network.names)}


def write_cut(folder: Path, result: Result, network: Network, page: str) -> None:
    if result.labels is not None:
        columns = [pa.array(map(str, network.names)), pa.array(result.labels)]
        write_columns(folder / CLUSTERS, ["vertex", "cluster"], columns)
    write_result(folder, result, cut_json(result, network), page)


def write_sweep(folder: Path, results: list[Result], dataset: Dataset, page: str) -> None:
    listed = [result_json(result, dataset) for result in results]
    write_text(folder / RESULT, json.dumps(listed, allow_nan=False) + "\n")
    names = ["k", "status", "objective", "lower_bound", "gap", "nodes", "seconds"]
    names += dict.fromkeys(name for result in results for name in result.indices)
    write_rows(
        folder / SWEEP, [names, *([fields.get(name) for name in names] for fields in listed)]
    )
    write_text(folder / REPORT, page)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode(errors="replace"))


def _write_node_log(path: Path, result: Result) -> None:
    from pyarrow import parquet

    types = {int: pa.int64(), float: pa.float64(), str: pa.string()}
    fields = [(name, types[kind]) for name, kind in NodeRecord.__annotations__.items()]
    schema = pa.schema(fields, metadata={"version": str(NODE_LOG_VERSION)})
    with replacing(path) as file:
        parquet.write_table(
            pa.Table.from_pylist([r._asdict() for r in result.node_log], schema), file
        )
