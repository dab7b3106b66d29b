"""Text in which each row names or brackets its own cells: JSON, JSON Lines and libsvm."""

import io
import json
import re
from typing import Any

import numpy as np
import pyarrow as pa

from sossdp_ray.io.source import check_cells
from sossdp_ray.io.table import Table

_FEATURES = re.compile(r"[-+.,\deE]*([ \t]+qid:\d+)?([ \t]+\d+:[-+.\deE]+)*\s*(#.*)?")
_CLOCK_TIME = re.compile(r"[0-2]?\d:[0-5]\d")


def is_json(text: str) -> bool:
    return (
        re.match(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|[-.\deE]+\s*(,|\]\s*(\[|\Z))))', text) is not None
    )


def read_json(text: str) -> Table:
    """Rows as objects or arrays, or columns by name, in one document or one a line."""
    decoder = json.JSONDecoder()
    documents = []
    at = 0
    try:
        while start := re.compile(r"\S").search(text, at):
            document, at = decoder.raw_decode(text, start.start())
            documents.append(document)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it begins as JSON, but is not valid: {error}") from None
    named = _columns(documents[0] if len(documents) == 1 else documents)
    if len({len(cells) for cells in named.values()}) > 1:
        raise ValueError("it is JSON whose columns differ in length")
    has_names = any(isinstance(name, str) for name in named)
    names = [str(name) for name in named] if has_names else None
    return Table([_typed(cells) for cells in named.values()], names, is_loose=True)


def _columns(document: Any) -> dict[Any, list[Any]]:
    if isinstance(document, list):
        return _of_rows(document)
    tables = {name: part for name, part in document.items() if _is_table(part)}
    if "data" in tables:  # as pandas writes with orient "split" or "table"
        named = _of_rows(tables["data"])
        for index in (document.get("schema") or {}).get("primaryKey", []):
            named.pop(index, None)
        names = document.get("columns")
        is_split = isinstance(names, list) and len(names) == len(named)
        return dict(zip(map(str, names), named.values(), strict=True)) if is_split else named
    lengths = {len(part) if isinstance(part, list | dict) else -1 for part in document.values()}
    if len(tables) == 1 and (len(document) == 1 or len(lengths) > 1):
        return _of_rows(*tables.values())
    if document and all(isinstance(part, list) for part in document.values()):
        return dict(document)
    if document and all(isinstance(part, dict) for part in document.values()):
        if all(key.isdigit() for part in document.values() for key in part):  # pandas' default
            rows = dict.fromkeys(key for part in document.values() for key in part)
            return {name: [part.get(row) for row in rows] for name, part in document.items()}
        if all(key.isdigit() for key in document):
            return _of_rows(list(document.values()))
    raise ValueError("it is JSON, but it is not plain which parts are rows: write a list of rows")


def _is_table(part: Any) -> bool:
    return isinstance(part, list) and bool(part) and isinstance(part[0], list | dict)


def _of_rows(rows: list[Any]) -> dict[Any, list[Any]]:
    cells = [_cells(row) for row in rows]
    for at, row in enumerate(rows):
        is_ragged = isinstance(row, list) and len(cells[at]) != len(cells[0])
        if is_ragged or _is_table([row]) != _is_table(rows):
            raise ValueError(f"it is JSON whose row {at} (counted from 0) is unlike the first")
    names = dict.fromkeys(name for row in cells for name in row)
    check_cells(len(rows), len(names))
    return {name: [row.get(name) for row in cells] for name in names}


def _cells(row: Any) -> dict[Any, Any]:
    """An object inside an object gives cells called `outer.inner`."""
    if not isinstance(row, dict):
        return dict(enumerate(row if isinstance(row, list) else [row]))
    cells: dict[Any, Any] = {}
    for name, value in row.items():
        inner = _cells(value) if isinstance(value, dict) else {}
        cells |= {f"{name}.{key}": each for key, each in inner.items()} or {name: value}
    return cells


def _typed(cells: list[Any]) -> Any:
    """A column of mixed types is text, in which numbers are then read as in a CSV file."""
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        texts = (None if cell is None else str(cell).encode(errors="replace") for cell in cells)
        return pa.array(texts, pa.large_string())


def is_libsvm(start: str) -> bool:
    lines = [line for line in start.split("\n")[:20] if not line.startswith("#")]
    lines = lines[:-1] or lines  # the last may be cut off
    features = [word for line in lines for word in line.partition("#")[0].split() if ":" in word]
    are_times = all(map(_CLOCK_TIME.fullmatch, features))
    return not are_times and all(map(_FEATURES.fullmatch, lines))


def read_libsvm(text: str) -> Table:
    """The class, and each feature that some row has."""
    from sklearn.datasets import load_svmlight_file

    try:
        matrix, classes = load_svmlight_file(
            io.BytesIO(text.encode()), zero_based=True, multilabel=True
        )
    except (ValueError, OverflowError) as error:
        raise ValueError(f"it begins as libsvm, but is not valid: {error}") from None
    used = np.unique(matrix.indices)
    check_cells(matrix.shape[0], len(used))
    labels = pa.array([",".join(f"{each:g}" for each in row) for row in classes])
    names = ["class", *(f"feature {index}" for index in used)]
    columns = [labels, *map(pa.array, matrix[:, used].T.toarray())]
    return Table(columns, names, set_aside={0: "the class"})
