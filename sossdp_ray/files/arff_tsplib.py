"""Text formats that declare their own columns: ARFF and TSPLIB."""

import re
from collections.abc import Iterable, Iterator

from sossdp_ray.files.delimited import WHITESPACE, rows_of
from sossdp_ray.files.source import check_cells
from sossdp_ray.files.table import Row, Table, text_table

_FLAGS = re.IGNORECASE | re.MULTILINE
_ATTRIBUTE = re.compile(
    r"""^[ \t]*@attribute\s+(?:'((?:[^'\\]|\\.)*)'|"([^"]*)"|([^\s{]+))\s*(\S+)""", _FLAGS
)
HEAD_CHARACTERS = 1 << 17


def is_arff(text: str) -> bool:
    return re.search(r"^[ \t]*@relation\b", text[:HEAD_CHARACTERS], _FLAGS) is not None


def is_tsplib(text: str) -> bool:
    pattern = r"^[ \t]*(NODE_COORD_SECTION\b|EDGE_WEIGHT_TYPE[ \t]*:)"
    return re.search(pattern, text[:HEAD_CHARACTERS], re.MULTILINE) is not None


def read_arff(text: str) -> Table:
    data = re.search(r"^[ \t]*@data\b.*", text, _FLAGS)
    attributes = _ATTRIBUTE.findall(text, 0, data.start()) if data else []
    if not data or not attributes:
        raise ValueError("it is ARFF, but lacks @attribute lines or the @data line")
    body = re.sub(r"(?m)^[ \t]*%.*", "", text[data.end() :])
    if re.match(r"\s*\{", body):
        raise ValueError("it is sparse ARFF, which is not read: save it dense")
    quote = '"' if body.count('"') > body.count("'") else "'"
    delimiter = "," if "," in body or len(attributes) == 1 else WHITESPACE
    rows = rows_of(body, delimiter, quote, text.count("\n", 0, data.end()) + 1)
    names = ["".join(attribute[:3]) for attribute in attributes]
    table = text_table(_of_width(rows, len(names)), len(names), names)
    for column, (*_, kind) in enumerate(attributes):
        if kind.lower() not in ("numeric", "real", "integer"):
            table.set_aside[column] = "nominal" if kind.startswith("{") else "text"
    return table


def read_tsplib(text: str, notes: list[str]) -> Table:
    section = re.search(r"^[ \t]*(NODE_COORD|DISPLAY_DATA)_SECTION\b.*", text, re.MULTILINE)
    if not section:
        raise ValueError("it is TSPLIB with distances only, and k-means needs coordinates")
    end = re.compile(r"^[ \t]*(EOF|[A-Z_]+_SECTION)\b", re.MULTILINE).search(text, section.end())
    body = text[section.end() : end.start() if end else None]
    has_depth = len(body.strip().partition("\n")[0].split()) == 4
    names = ["node", "x", "y", "z"] if has_depth else ["node", "x", "y"]
    announced = re.search(r"^[ \t]*DIMENSION[ \t]*:?[ \t]*([0-9]{1,30})", text, re.MULTILINE)
    check_cells(int(announced[1]) if announced else 0, len(names))
    rows = rows_of(body, WHITESPACE, first_line=text.count("\n", 0, section.end()) + 1)
    table = text_table(_of_width(rows, len(names)), len(names), names)
    if announced and int(announced[1]) != len(table):
        raise ValueError(f"{announced[1]} rows were announced by DIMENSION, and {len(table)} found")
    if re.search(r"EDGE_WEIGHT_TYPE[ \t]*:[ \t]*GEO", text):
        notes.append("its GEO coordinates are taken as points in a plane")
    table.set_aside[0] = "row numbers"
    return table


def _of_width(rows: Iterable[Row], width: int) -> Iterator[Row]:
    for line, cells in rows:
        if len(cells) != width:
            raise ValueError(f"line {line} has {len(cells)} values, where {width} are expected")
        yield line, cells
