"""A file of labels: find the column that holds them, and the row of the data that each is for."""

import json
from dataclasses import dataclass

from sossdp_ray.io.dataset import Dataset, about
from sossdp_ray.io.formats import Reading, read_table
from sossdp_ray.io.numerals import is_numeral
from sossdp_ray.io.source import is_folder, open_source, read_text
from sossdp_ray.io.splitting import split_cells

LABEL_NAMES = ("cluster", "label", "labels", "class")
BINARY_STARTS = (b"\x93NUMPY", b"PAR1", b"ARROW1", b"PK\x03\x04", b"MATLAB")

Cells = list[str]


@dataclass(frozen=True)
class Labels:
    labels: Cells  # by point
    name: str  # of their column; empty if it has none


def read_labels(path: str, dataset: Dataset) -> Labels:
    """From a list, a table's column, or an earlier result."""
    rows = len(dataset.table)
    points = len(dataset.kept)
    with about(path):
        names, columns = _read_columns(path, (rows, points))
        if not columns or len(columns[0]) not in (rows, points):
            count = len(columns[0]) if columns else 0
            raise ValueError(f"it has {count} labels, and the data has {rows} rows")
        chosen = _label_column(names, columns)
        labels = columns.pop(chosen)
        name = names.pop(chosen)
        places = _places(names, columns, dataset)
        if places is None:
            places = dataset.kept.tolist() if len(labels) == rows else list(range(points))
        labels = [labels[place] for place in places]
        if "" in labels:
            raise ValueError(f"row {dataset.kept[labels.index('')]} (counted from 0) has no label")
        words = [label for label in labels if not is_numeral(label)]
        if words and 2 * len(words) <= len(labels) and len(set(words)) == len(words):
            raise ValueError(f"its labels are numbers, but one is {words[0][:40]!r}")
    return Labels(labels, name)


def coordinate_with(labels: Labels, dataset: Dataset, is_same_file: bool) -> int | None:
    """The column of the data that is clustered by, though it is these very labels."""
    if len(dataset.used) == 1:
        return None
    for column in dataset.used:
        is_namesake = is_same_file or dataset.table.name(column) == labels.name
        if is_namesake and _of_data(dataset, column) == labels.labels:
            return column
    return None


def _read_columns(path: str, counts: tuple[int, int]) -> tuple[list[str], list[Cells]]:
    text = None
    if not is_folder(path):
        with open_source(path) as file:
            text = None if file.read(8).startswith(BINARY_STARTS) else read_text(file, None, [])
    if text is None:
        table = read_table(path, Reading(), [])
        columns = [list(map(_label, column.to_pylist())) for column in table.columns]
        return list(table.names or [""] * len(columns)), columns
    if text.lstrip()[:1] not in ("{", "["):
        return _text_columns(text, counts)
    stored = json.loads(text)
    listed = stored.get("labels") if isinstance(stored, dict) else stored
    if not isinstance(listed, list) or any(isinstance(each, list | dict) for each in listed):
        raise ValueError("it is JSON with no list of labels")
    return [""], [list(map(_label, listed))]


def _text_columns(text: str, counts: tuple[int, int]) -> tuple[list[str], list[Cells]]:
    """`counts` are the numbers of labels that it may have."""
    lines = text.strip().split("\n")
    delimiter = max("\t;,", key=lambda mark: lines[0].count(mark) + lines[-1].count(mark))
    if len(lines) == 1:
        return [""], [list(map(_label, text.replace(delimiter, " ").split()))]
    is_spaced = delimiter not in lines[-1] and len(set(lines)) == len(lines)
    is_spaced &= len({len(line.split()) for line in lines[1:]}) == 1
    split = split_cells(text, " " if is_spaced else delimiter, lines[-1].count(delimiter) + 1)
    rows = split.as_lists() or [[""]]
    width = len(rows[-1])
    start = 0
    has_numbers = [any(map(is_numeral, row)) for row in rows]
    while len(rows[start]) != width or (
        not has_numbers[start] and 2 * sum(has_numbers) > len(rows)
    ):
        start += 1
        if start == len(rows):
            raise ValueError("its rows differ in length")
    # One row too many is a header if it is words, or the 0 that pandas calls an unnamed column.
    may_be_names = not has_numbers[start] or "".join(rows[start]).strip() == "0"
    has_extra = len(rows) - start - 1 in counts and len(rows) - start not in counts
    start += may_be_names and has_extra
    header = rows[start - 1] if start and len(rows[start - 1]) == width else [""] * width
    cells = [[*map(_label, row), *[""] * (width - len(row))] for row in rows[start:]]
    return [name.strip() for name in header], [[row[c] for row in cells] for c in range(width)]


def _label_column(names: list[str], columns: list[Cells]) -> int:
    """The last with a label's name, as `--out` writes it, or else the only one that repeats."""
    named = [at for at, name in enumerate(names) if name.lower().rstrip("_") in LABEL_NAMES]
    filled = [at for at, cells in enumerate(columns) if any(cells)]
    repeating = [at for at in filled if len(set(columns[at])) < len(columns[at])]
    if named or len(repeating) == 1:
        return (named or repeating)[-1]
    if len(filled) == 1 or (len(filled) == 2 and not repeating):
        return filled[-1]
    raise ValueError(f"it has {len(names)} columns: call the one with the labels 'cluster'")


def _places(names: list[str], columns: list[Cells], dataset: Dataset) -> list[int] | None:
    """Each point's row among the labels, if the other `columns` tell it."""
    table = dataset.table
    shared = [
        (at, table.names.index(n)) for at, n in enumerate(names) if table.names and n in table.names
    ]
    for at, cells in enumerate(columns):
        place_of = {cell: place for place, cell in enumerate(cells)}
        if len(place_of) < len(cells) or "" in place_of:
            continue
        namesakes = [column for own, column in shared if own == at]
        for column in namesakes or range(min(len(table.columns), 3)):
            keys = _of_data(dataset, column)
            if len(set(keys)) == len(keys) and place_of.keys() >= set(keys):
                return [place_of[key] for key in keys]
            if (
                namesakes
                and names[at]
                and column not in dataset.used
                and set(keys) - place_of.keys()
            ):
                lacking = next(key for key in keys if key not in place_of)
                raise ValueError(
                    f"its column {names[at]!r} lacks {lacking[:40]!r}, which the data has"
                )
        for first in (0, 1):  # row numbers, as pandas and R write them
            numbers = [_label(first + row) for row in range(len(table))]
            if place_of.keys() == set(numbers):
                return [place_of[numbers[row]] for row in dataset.kept.tolist()]
    for at, column in shared:
        own = columns[at]
        keys = _of_data(dataset, column)
        own = own if len(own) == len(keys) else [own[row] for row in dataset.kept.tolist()]
        if own != keys and sorted(own) == sorted(keys):
            raise ValueError(f"its column {names[at]!r} is in another order than the data's")
    return None


def _of_data(dataset: Dataset, column: int) -> Cells:
    return list(map(_label, dataset.table.columns[column].take(dataset.kept).to_pylist()))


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
