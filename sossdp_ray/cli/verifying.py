"""`sossdp verify`."""

import json
import math
import sys
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np

from sossdp_ray.certificate.checking import Verification, data_kind
from sossdp_ray.certificate.errors import UnsoundError
from sossdp_ray.io.certified import check_file, check_graph_file, has_labels, has_links
from sossdp_ray.io.constraints import read_constraints
from sossdp_ray.io.dataset import Dataset
from sossdp_ray.io.graphs import read_links
from sossdp_ray.problem.constraints.options import LIMIT_NAMES
from sossdp_ray.report.console import printable
from sossdp_ray.result import finite
from sossdp_ray.search.records import rounded


@dataclass(frozen=True)
class _Checked:
    """A sound certificate, and what is said of its problem."""

    proved: Verification
    traits: list[str]
    rows: list[tuple[str, str]]  # (name, value)
    fields: dict[str, Any]  # for JSON
    mismatch: str | None  # with the files of --constraints and --labels


def verify(options: Namespace) -> int:
    try:
        checks = {"points": _of_table, "graph": _of_graph, "stream": _of_stream}
        checked = checks[data_kind(options.certificate)](options)
    except UnsoundError as error:
        return _refuse("the certificate is unsound", str(error), options)
    if checked.mismatch:
        return _refuse("the certificate proves something else", checked.mismatch, options)
    proved = checked.proved
    if options.json:
        print(json.dumps(_proof_fields(proved) | checked.fields))
        return 0
    print(f"The certificate is sound: {', '.join(checked.traits)}.")
    for name, value in checked.rows:
        print(f"{name:<13}{printable(value)}")
    if math.isinf(proved.lower_bound):
        print("No clustering keeps all the constraints.")
    else:
        print(f"objective    {proved.objective:.9g}")
        print(f"lower bound  {rounded(proved.lower_bound, 9, math.floor):.9g}")
        print(f"gap          {rounded(proved.gap, 3, math.ceil):.2e}")
    return 0


def _of_table(options: Namespace) -> _Checked:
    proved, dataset = check_file(options.certificate, options.data)
    mismatch = None
    if options.constraints and not has_links(
        proved, *read_constraints(options.constraints, dataset)
    ):
        mismatch = f"its constraints are not those of {options.constraints}"
    elif options.labels and not has_labels(proved, options.labels, dataset):
        mismatch = f"its clusters are not those of {options.labels}"
    traits = [f"{proved.n:,} points", *_traits(proved), *_table_traits(proved, dataset)]
    return _Checked(proved, traits, _problem(proved, dataset), _fields(proved, dataset), mismatch)


def _of_graph(options: Namespace) -> _Checked:
    if options.labels:
        raise ValueError("--labels is for a table; in Python, `verify` returns a cut's labels")
    proved, graph = check_graph_file(options.certificate, options.data)
    mismatch = None
    if options.constraints and not has_links(
        proved, *read_links(options.constraints, graph.network)
    ):
        mismatch = f"its constraints are not those of {options.constraints}"
    rows = _limits(proved) + [("reading", note) for note in graph.notes]
    if proved.loads is not None and (proved.loads != 1).any():
        rows.append(("loads", "the certificate's own, not from the file"))
    traits = [f"{proved.n:,} vertices", *_traits(proved)]
    return _Checked(proved, traits, rows, {"notes": graph.notes}, mismatch)


def _of_stream(options: Namespace) -> _Checked:
    from sossdp_ray.streaming.certifying import verify_streamed

    if options.labels or options.constraints:
        raise ValueError("a certificate of streamed data has centres, and no labels or constraints")
    proved = verify_streamed(options.certificate, options.data)
    reading = proved.reading or {}
    traits = [f"{proved.n:,} points", *_traits(proved), "streamed"]
    if reading["unit"]:
        traits.append("standardized")
    if reading["normalize"]:
        traits.append("normalized")
    rows = [
        ("columns", ", ".join(reading["columns"])),
        (
            "weights",
            f"from column {reading['weights']}" if reading["weights"] else "1 for each row",
        ),
        ("rows", "those with no missing cell" if reading["drop_missing"] else "all"),
    ]
    if reading["missing"]:
        rows.append(("missing", f"also {reading['missing']}"))
    return _Checked(proved, traits, rows, {"columns": reading["columns"]}, None)


def _refuse(verdict: str, fault: str, options: Namespace) -> int:
    print(f"sossdp: {verdict}: {printable(fault)}", file=sys.stderr)
    if options.json:
        print(json.dumps({"sound": False, "fault": fault}))
    return 1


def _is_weighted(proved: Verification) -> bool:
    return bool((proved.weights != 1).any())


def _traits(proved: Verification) -> list[str]:
    traits = [f"k={proved.k}"]
    if proved.criterion != "k-means":
        traits.append(proved.criterion)
    if proved.kernel:
        traits.append(f"kernel {proved.kernel}")
    if proved.metric:
        traits.append(f"metric {printable(proved.metric)}")
    if proved.gamma:
        traits.append(f"gamma={proved.gamma:.15g}")
    if proved.must_links:
        traits.append(f"{proved.must_links} must-links")
    if proved.cannot_links:
        traits.append(f"{proved.cannot_links} cannot-links")
    if any(getattr(proved, name) is not None for name in LIMIT_NAMES) or proved.constraints:
        traits.append("under limits")
    return traits


def _table_traits(proved: Verification, dataset: Dataset) -> list[str]:
    traits = ["weighted"] if _is_weighted(proved) else []
    if dataset.reading.standardize:
        traits.append("standardized")
    if dataset.reading.normalize:
        traits.append("normalized")
    if dataset.reading.impute:
        traits.append("imputed")
    if dataset.reading.group is not None:
        traits.append(f"group {printable(dataset.reading.group)}")
    return traits


def _problem(proved: Verification, dataset: Dataset) -> list[tuple[str, str]]:
    """Which of the file's numbers the proof is about, as (name, value) rows."""
    table = dataset.table
    dropped = len(dataset.table) - proved.n
    rows = f"{proved.n:,} of {len(table):,}, from {table.place(int(dataset.kept[0]))}"
    if dropped:
        rows += f"; {dropped:,} left out"
    if table.names and table.lines is not None:
        rows += "; the names come from a header above it"
    zeros = f"; {int((proved.weights == 0).sum()):,} are 0"
    if isinstance(column := dataset.reading.weights, int):
        weights = f"from column {table.describe(column - 1)}{zeros}"
    elif _is_weighted(proved):
        weights = f"the certificate's own, not from the file{zeros}"
    else:
        weights = "1 for each row"
    general = [_in_words(stated, dataset) for stated in proved.constraints]
    notes = [("reading", note) for note in dataset.notes]
    limits = _limits(proved)
    if proved.loads is not None:
        limits.append(("loads", _source(proved.loads, dataset.reading.loads, dataset)))
    return [("rows", rows), ("weights", weights), *limits, *general, *notes]


def _limits(proved: Verification) -> list[tuple[str, str]]:
    given = {name: value for name in LIMIT_NAMES if (value := getattr(proved, name)) is not None}
    return [(name.replace("_", " "), f"{value:.15g}") for name, value in given.items()]


def _source(values: Any, column: object, dataset: Dataset) -> str:
    """Say where these values, one for each row, come from."""
    if isinstance(column, int):
        return f"from column {dataset.table.describe(column - 1)}"
    return "the certificate's own, not from the file" if (values != 1).any() else "1 for each row"


def _in_words(stated: dict[str, Any], dataset: Dataset) -> tuple[str, str]:
    """Return one of a verification's `constraints` as a (name, value) row."""
    columns = {"loads": dataset.reading.loads, "groups": dataset.reading.balance}
    parts = []
    for name, value in stated.items():
        if name in columns:
            parts.append(f"{name} {_source(value, columns[name], dataset)}")
        elif name == "centers":
            parts += (f"({_joined(centre)})" for centre in dataset.in_file_units(value))
        elif name != "kind":
            parts.append(f"{name} {'any' if value is None else _joined(value)}")
    return stated["kind"], "; ".join(parts)


def _joined(numbers: Any) -> str:
    return ", ".join(f"{each:.12g}" for each in np.ravel(numbers))


def _proof_fields(proved: Verification) -> dict[str, Any]:
    return {
        "sound": True,
        "objective": finite(proved.objective),
        "lower_bound": finite(proved.lower_bound),
        "gap": finite(proved.gap),
        "n": proved.n,
        "k": proved.k,
        "must_links": proved.must_links,
        "cannot_links": proved.cannot_links,
        "infeasible": math.isinf(proved.lower_bound),
        **{name: getattr(proved, name) for name in LIMIT_NAMES},
        **{
            name: getattr(proved, name)
            for name in ("criterion", "kernel", "gamma", "metric", "reading")
        },
    }


def _fields(proved: Verification, dataset: Dataset) -> dict[str, Any]:
    return {
        "weighted": _is_weighted(proved),
        "constraints": [": ".join(_in_words(stated, dataset)) for stated in proved.constraints],
        "loads_from_file": dataset.loads is not None,
        "columns": dataset.names,
        "rows_left_out": len(dataset.table) - proved.n,
        "weights_from_file": dataset.weights is not None,
        "zero_weights": int((proved.weights == 0).sum()),
        "notes": dataset.notes,
    }
