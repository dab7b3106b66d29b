"""A table of edges: two columns of vertices, and perhaps one of weights."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sossdp_ray.io.columns import Columns
from sossdp_ray.io.dataset import WARNING
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.numerals import is_numeral, plain_numbers
from sossdp_ray.io.rows import Rows
from sossdp_ray.io.splitting import WHITESPACE, split_cells
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.objectives.graphs import Network, from_edges

DELIMITERS = ("\t", ";", ",", "|")  # in order of preference
SAMPLE_CHARACTERS = 1 << 16  # which show the delimiter and the width
COMMENT = re.compile(r"^[ \t]*([#%]+(?![^\s#%])|//).*", re.MULTILINE)  # but #name is a vertex
SOURCES = r"(source|src|from|start|tail|origin|node_?1|vertex_?1|id_?1)[ _]?(node)?[ _]?(id)?"
TARGETS = (
    r"(target|tgt|dst|to|end|head|dest|destination|node_?2|vertex_?2|id_?2)[ _]?(node)?[ _]?(id)?"
)
WEIGHTS = r"weights?|w|value|count|strength|similarity"


def text_rows(text: str, delimiter: str | None) -> tuple[Rows, str]:
    """Return the rows that are neither blank nor comments, and the delimiter that split them."""
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):  # as Excel writes it
        text = text[declared.end() - 1 :]
        delimiter = delimiter or declared[1]
    text = COMMENT.sub("", text)
    start = text[:SAMPLE_CHARACTERS]
    splits = (m for m in DELIMITERS if m in start and np.median(split_cells(start, m).widths) > 1)
    delimiter = delimiter or next(splits, WHITESPACE)
    sample = split_cells(start, delimiter)
    if not len(sample):
        raise ValueError("it has no edge")
    return split_cells(text, delimiter, width=int(np.median(sample.widths))), delimiter


def edge_table(text: str, reading: Reading) -> Table:
    rows, delimiter = text_rows(text, reading.delimiter)
    rows = rows[rows.lines > (reading.skip_rows or 0)]
    if not len(rows):
        raise ValueError("it has no edge")
    width = int(np.median(rows.widths))
    while width > 2 and rows.are_blank(width - 1).all():
        width -= 1
    if misfit := rows.first_misfit(max(width, 2)):
        raise ValueError(
            f"line {misfit.line} is {delimiter.join(misfit.cells)[:40]!r}, but must have "
            f"{max(width, 2)} cells, as an edge does (see --skip-rows and --delimiter)"
        )
    names = None
    if _has_header(rows, width) if reading.header is None else reading.header:
        names = [cell.strip() for cell in rows.row(0).cells[:width]]
        rows = rows[1:]
    return replace(rows.table(width, names), delimiter=delimiter)


def network_of(table: Table, reading: Reading, notes: list[str]) -> Network:
    if not len(table):
        raise ValueError("it has no edge")
    columns = Columns(table, reading.decimal, None)
    ones, others = _end_columns(table, columns, reading)
    notes.append(f"each edge joins columns {table.describe(ones)} and {table.describe(others)}")
    names, ends = _vertices(table, ones, others)
    if alike := _names_spelt_alike(names):
        notes.append(
            f"{WARNING}{alike[0]!a} and {alike[1]!a} count as two vertices, but look alike"
        )
    weighted = _weight_column(table, columns, reading, taken={ones, others})
    notes.append(
        "each edge weighs 1"
        if weighted is None
        else f"its weight is in column {table.describe(weighted)}"
    )
    weights = np.ones(len(table)) if weighted is None else _weights(table, columns, weighted)
    return from_edges(names, ends, weights)


def _names_spelt_alike(names: list[Any]) -> tuple[str, str] | None:
    """Return two that differ only in case, Unicode form or a full stop at the end."""
    if not isinstance(names[0], str):
        return None
    seen: dict[str, str] = {}
    for name in names:
        first = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if first != name:
            return first, name
    return None


def _has_header(rows: Rows, width: int) -> bool:
    line, cells = rows.row(0)
    first = [cell.strip().lower() for cell in cells[:width]]
    if any(re.fullmatch(SOURCES, c) for c in first) and any(
        re.fullmatch(TARGETS, c) for c in first
    ):
        return True
    if any(map(is_numeral, first)):
        return False
    if any(is_numeral(cell) for row in rows[1:].head(1) for cell in row.cells):
        return True
    later = pa.concat_arrays([rows[1:].column(0), rows[1:].column(1)])
    ends = pa.array([cell.strip() for cell in cells[:2]], later.type)
    if len(rows) == 1 or pc.any(pc.is_in(pc.utf8_trim_whitespace(later), ends)).as_py():
        return False
    raise ValueError(
        f"line {line} may be a header, or an edge of {cells[0][:40]!r} and {cells[1][:40]!r}, "
        "which are in no other: give --header or --no-header"
    )


def _named(table: Table, pattern: str) -> list[int]:
    names = enumerate(table.names or [])
    return [column for column, name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _end_columns(table: Table, columns: Columns, reading: Reading) -> list[int]:
    if reading.columns is not None:
        found = columns.find("--columns", reading.columns)
        if len(found) != 2:
            raise ValueError(f"--columns names {len(found)}, but an edge has two ends")
        return found
    found = _named(table, SOURCES)[:1] + _named(table, TARGETS)[:1]
    if len(found) == 2:
        return found
    unnamed = _named(table, "")  # such as the index of a data frame
    found = [column for column in range(len(table.columns)) if column not in unnamed]
    if len(found) not in (2, 3):
        raise ValueError(
            f"it has {len(table.columns)} columns, and an edge list has two vertices and perhaps a "
            "weight: name them with --columns and --weights"
        )
    return found[:2]


def _weight_column(table: Table, columns: Columns, reading: Reading, taken: set[int]) -> int | None:
    if reading.weights is not None:
        return columns.find("--weights", reading.weights)[0]
    if named := [column for column in _named(table, WEIGHTS) if column not in taken]:
        return named[0]
    rest = set(range(len(table.columns))) - taken - set(_named(table, ""))
    if reading.columns is None and len(rest) == 1 and not columns.is_text(column := rest.pop()):
        return column
    return None


def _weights(table: Table, columns: Columns, column: int) -> Floats:
    values = columns.values(column)
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))):
        cell = table.columns[column][int(bad[0])].as_py()
        raise ValueError(
            f"{table.place(int(bad[0]))} has the weight {str(cell)[:40]!r}, but a weight must be "
            "a number, and not negative"
        )
    return values


def _vertices(table: Table, ones: int, others: int) -> tuple[list[Any], Indices]:
    """Return their names, and the two ends of each edge.

    Whole numbers are put in rising order, and other names in that of their first appearance.
    """
    sides = [table.columns[column].cast(pa.large_string()) for column in (ones, others)]
    by_edge = np.arange(2 * len(table)).reshape(2, -1).T.ravel()
    cells = pc.utf8_trim_whitespace(pc.fill_null(pa.concat_arrays(sides).take(by_edge), ""))
    if (blank := pc.index(cells, "").as_py()) >= 0:
        raise ValueError(f"{table.place(blank // 2)} lacks a vertex")
    encoded = cells.dictionary_encode()
    ends = encoded.indices.to_numpy().astype(np.int64).reshape(-1, 2)
    numbers = plain_numbers(encoded.dictionary)
    is_padded = pc.any(pc.match_substring_regex(encoded.dictionary, "^0[0-9]")).as_py()
    if numbers is None or is_padded or (numbers % 1).any() or np.abs(numbers).max() >= 2**53:
        return encoded.dictionary.to_pylist(), ends
    rising, places = np.unique(numbers.astype(np.int64), return_inverse=True)
    return rising.tolist(), places[ends]
