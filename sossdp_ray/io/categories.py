"""The cells of a column as the names of categories, which are the same in every file format."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sossdp_ray.io.columns import Columns
from sossdp_ray.problem.arrays import Floats

MISSING = ("", "?", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
MOST_CATEGORIES = 300  # of one column, since each becomes a coordinate
UNKNOWN = -1  # the code of a category that was not there when the columns were prepared


def category_codes(
    columns: Columns, column: int, known: list[str] | None
) -> tuple[Floats, list[str]]:
    """Return each row's place in the categories, with NaN for a missing cell, and those.

    They are the `known` ones, or else all that the column has, in rising order.
    """
    table = columns.table
    try:
        cells = table.columns[column].cast(pa.large_string())
    except pa.ArrowException:
        raise ValueError(f"column {table.describe(column)} does not hold categories") from None
    encoded = pc.fill_null(cells, "").dictionary_encode()
    names = [_name(cell, columns) for cell in encoded.dictionary.to_pylist()]
    categories = sorted(set(filter(None, names))) if known is None else known
    places = {name: place for place, name in enumerate(categories)}
    codes = np.array([places.get(name, UNKNOWN) if name else np.nan for name in names], np.float64)
    return codes[encoded.indices.to_numpy()], categories


def check_few(columns: Columns, column: int, categories: list[str]) -> None:
    if len(categories) > MOST_CATEGORIES:
        raise ValueError(
            f"column {columns.table.describe(column)} has {len(categories):,} different values, "
            f"and --categorical takes at most {MOST_CATEGORIES}"
        )


def _name(cell: str, columns: Columns) -> str:
    """Return "" for a missing cell. 2.0 is 2, and TRUE is true."""
    name = cell.strip()
    if name in MISSING or columns.is_missing_code(name):
        return ""
    if name.lower() in ("true", "false"):
        return name.lower()
    return re.sub(r"^(-?\d+)\.0+$", r"\1", name)
