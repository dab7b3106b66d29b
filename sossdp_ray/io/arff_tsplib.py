"""Text formats that declare their own columns: ARFF and TSPLIB."""

import re

import pyarrow.compute as pc

from sossdp_ray.io.rows import Rows
from sossdp_ray.io.source import check_cells
from sossdp_ray.io.splitting import WHITESPACE, split_cells
from sossdp_ray.io.table import Table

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
    rows = split_cells(body, delimiter, len(attributes), quote, text.count("\n", 0, data.end()) + 1)
    names = ["".join(attribute[:3]) for attribute in attributes]
    table = _table(rows, names)
    for column, (*_, kind) in enumerate(attributes):
        if kind.lower() not in ("numeric", "real", "integer"):
            table.set_aside[column] = "nominal" if kind.startswith("{") else "text"
    return table


def read_tsplib(text: str, notes: list[str]) -> Table:
    """The coordinates, and the demands of a routing problem, which are no coordinate."""
    rows = _section(text, "NODE_COORD|DISPLAY_DATA")
    if rows is None:
        raise ValueError("it is TSPLIB with distances only, and k-means needs coordinates")
    names = ["node", "x", "y", "z"] if len(rows) and rows.widths[0] == 4 else ["node", "x", "y"]
    announced = re.search(r"^[ \t]*DIMENSION[ \t]*:?[ \t]*([0-9]{1,30})", text, re.MULTILINE)
    check_cells(int(announced[1]) if announced else 0, len(names))
    table = _table(rows, names)
    if announced and int(announced[1]) != len(table):
        raise ValueError(f"{announced[1]} rows were announced by DIMENSION, and {len(table)} found")
    if re.search(r"EDGE_WEIGHT_TYPE[ \t]*:[ \t]*GEO", text):
        notes.append("its GEO coordinates are taken as points in a plane")
    table.set_aside[0] = "row numbers"
    demands = _section(text, "DEMAND")
    if demands is not None and (demands.widths >= 2).all():
        table.set_aside[len(names)] = "the demands, for --loads"
        table.columns.append(demands.column(1).take(pc.index_in(rows.column(0), demands.column(0))))
        table.names = [*names, "demand"]
    return table


def _section(text: str, names: str) -> Rows | None:
    start = re.search(rf"^[ \t]*({names})_SECTION\b.*", text, re.MULTILINE)
    if not start:
        return None
    end = re.compile(r"^[ \t]*(EOF|[A-Z_]+_SECTION)\b", re.MULTILINE).search(text, start.end())
    body = text[start.end() : end.start() if end else None]
    return split_cells(body, WHITESPACE, first_line=text.count("\n", 0, start.end()) + 1)


def _table(rows: Rows, names: list[str]) -> Table:
    if misfit := rows.first_misfit(len(names)):
        raise ValueError(
            f"line {misfit.line} has {len(misfit.cells)} values, where {len(names)} are expected"
        )
    return rows.table(len(names), names)
