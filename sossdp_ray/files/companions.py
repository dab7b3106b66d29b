"""The small files that go with the data: constraints and initial labels."""

import json
import re

import numpy as np

from sossdp_ray.files.dataset import Dataset, about
from sossdp_ray.files.delimited import rows_of
from sossdp_ray.files.formats import Reading, read_table
from sossdp_ray.files.numerals import is_numeral
from sossdp_ray.files.source import open_source, read_text
from sossdp_ray.model.instance import Indices
from sossdp_ray.model.problem import check_no_contradiction

LABEL_COLUMNS = ("cluster", "label", "labels", "class")
ROW_NUMBER = re.compile(r"[-+]?[0-9]{1,18}(\.0*)?")
BINARY_STARTS = (b"\x93NUMPY", b"PAR1", b"ARROW1", b"PK\x03\x04")


def text_of(path: str) -> str:
    with open_source(path) as file:
        return read_text(file, None, [])


def read_constraints(path: str, dataset: Dataset) -> tuple[Indices, Indices]:
    """The must-links and cannot-links of lines `ML i j` and `CL i j`, as pairs of points."""
    pairs: dict[str, list[list[int]]] = {"ML": [], "CL": []}
    point_of = np.full(len(dataset.table), -1)
    point_of[dataset.kept] = np.arange(len(dataset.kept))
    with about(path):
        for number, line in enumerate(text_of(path).split("\n"), 1):
            words = re.sub("[\"',;|]", " ", line.partition("#")[0]).upper().split()
            if not words or (number == 1 and _is_heading(words)):
                continue
            is_link = len(words) == 3 and words[0] in pairs
            if not (is_link and all(map(ROW_NUMBER.fullmatch, words[1:]))):
                raise ValueError(
                    f"line {number} is {line.strip()[:40]!r}, but must be `ML i j` or `CL i j`"
                )
            rows = [int(word.partition(".")[0]) for word in words[1:]]
            for row in rows:
                if not 0 <= row < len(point_of):
                    raise ValueError(
                        f"line {number} names row {row}, but the rows are 0 to {len(point_of) - 1}"
                    )
                if point_of[row] < 0:
                    raise ValueError(
                        f"line {number} names row {row}, which --drop-missing left out"
                    )
            pairs[words[0]].append(rows)
    together, apart = (np.array(pairs[kind], np.int64).reshape(-1, 2) for kind in ("ML", "CL"))
    with about(path):
        check_no_contradiction(len(point_of), together, apart)  # here, to name the file's own rows
    return point_of[together], point_of[apart]


def _is_heading(words: list[str]) -> bool:
    are_names = words[0] not in ("ML", "CL") and not any(map(is_numeral, words))
    return (len(words) == 3 and are_names) or words[0].startswith("SEP=")


def read_labels(path: str, dataset: Dataset) -> list[str]:
    """One label for each point, from a list, a table's column, or an earlier result."""
    with about(path):
        with open_source(path) as file:
            is_binary = file.read(8).startswith(BINARY_STARTS)
            text = "" if is_binary else read_text(file, None, [])
        rows, points = len(dataset.table), len(dataset.kept)
        labels = _from_table(path) if is_binary else _from_text(text, rows)
        if len(labels) == rows:
            labels = [labels[row] for row in dataset.kept.tolist()]
        elif len(labels) != points:
            raise ValueError(f"it has {len(labels)} labels, and the data has {rows} rows")
        if "" in labels:
            raise ValueError(f"row {dataset.kept[labels.index('')]} (counted from 0) has no label")
    return labels


def _from_table(path: str) -> list[str]:
    table = read_table(path, Reading(), [])
    column = table.columns[_label_column(table.names or [""] * len(table.columns))]
    return [_label(value) for value in column.to_pylist()]


def _from_text(text: str, rows: int) -> list[str]:
    if text.lstrip()[:1] in ("{", "["):
        stored = json.loads(text)
        listed = stored.get("labels") if isinstance(stored, dict) else stored
        if not isinstance(listed, list):
            raise ValueError("it is JSON with no list of labels")
        return [_label(value) for value in listed]
    lines = text.strip().split("\n")
    delimiter = max("\t;,", key=lambda mark: lines[0].count(mark) + lines[-1].count(mark))
    table = [cells for _, cells in rows_of(text, delimiter)]
    if len(table) <= 1:
        return [_label(cell) for cell in text.replace(delimiter, " ").split()]
    column = _label_column(next(cells for cells in table if len(cells) == len(table[-1])))
    cells = [row[column] if column < len(row) else "" for row in table]
    if 2 * sum(map(is_numeral, cells)) < len(cells):  # names, under a header if there is one more
        return [_label(cell) for cell in cells[len(cells) == rows + 1 :]]
    start = next(at for at, cell in enumerate(cells) if is_numeral(cell) and table[at][0])
    start = min(start, max(len(cells) - rows, 1))  # past any title and header
    for cell in cells[start:]:
        if cell.strip() and not is_numeral(cell):
            raise ValueError(f"its labels are numbers, but one is {cell.strip()[:40]!r}")
    return [_label(cell) for cell in cells[start:]]


def _label_column(names: list[str]) -> int:
    """The last column with a label's name, as `--out` writes it, or else the only or second one."""
    named = [
        at for at, name in enumerate(names) if name.strip().lower().rstrip("_") in LABEL_COLUMNS
    ]
    if named or len(names) <= 2:
        return named[-1] if named else len(names) - 1
    raise ValueError(f"it has {len(names)} columns: call the one with the labels 'cluster'")


def _label(value: object) -> str:
    """A label as text, in which 1, 1.0 and 1e0 are the same."""
    text = "" if value is None else str(value).strip()
    if text.lower() in ("", "nan"):
        return ""
    if len(text) >= 15 and "e" not in text:  # a long id, which float64 would round
        return text
    try:
        return repr(float(text) + 0.0)
    except ValueError:
        return text
