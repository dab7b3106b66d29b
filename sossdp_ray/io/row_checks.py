"""Which rows of a table can be used, and what is said of those that cannot."""

import re
from typing import Any

import numpy as np

from sossdp_ray.io.categories import category_codes
from sossdp_ray.io.columns import Columns
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Floats, Indices

COLUMNS_COUNTED = 12  # in a message on missing cells


def grouped_rows(
    columns: Columns, column: int, kept: Indices, reading: Reading, notes: list[str]
) -> Indices:
    """Return those of the `kept` rows that have a group."""
    table = columns.table
    is_known = np.isfinite(category_codes(columns, column, None)[0][kept])
    if not is_known.all():
        place = table.place(int(kept[is_known.argmin()]))
        fault = f"{place}, column {table.describe(column)}: it has no group"
        rows = _such_rows(int(np.count_nonzero(~is_known)))
        if not (reading.drop_missing and is_known.any()):
            raise ValueError(f"{fault}; --drop-missing leaves out the {rows}")
        notes.append(f"{fault}; dropped {rows}")
    return kept[is_known]


def check_not_negative(table: Table, column: int, role: str, amount: Floats, kept: Indices) -> None:
    if (amount < 0).any():
        place = f"{table.place(int(kept[amount.argmin()]))}, column {table.describe(column)}"
        raise ValueError(f"{place}: the {role[:-1]} {amount.min():g} is negative")


def complete_rows(
    columns: Columns, values: Floats, sources: list[int], reading: Reading, notes: list[str]
) -> Indices:
    """`sources` has the table's column for each column of `values`."""
    table = columns.table
    is_number = np.isfinite(values)
    is_complete = is_number.all(axis=1)
    if is_complete.all():
        return np.arange(len(values))
    lacking = np.argwhere(~is_number)[:1000].tolist()
    cells = [str(table.columns[sources[at]][row].as_py() or "").strip() for row, at in lacking]
    is_marked = [columns.is_missing_code(cell) for cell in cells]
    has_digits = (at for at, cell in enumerate(cells) if re.search(r"\d", cell))
    spelt = next((at for at in has_digits if not is_marked[at]), None)
    (row, at) = lacking[spelt or 0]
    cell = cells[spelt or 0]
    column = table.describe(sources[at])
    cell = repr(cell[:40]) if cell else "an empty cell"
    problem = "marks a missing cell" if is_marked[spelt or 0] else "is not a finite number"
    fault = f"{table.place(row)}, column {column}: {cell} {problem}"
    rows = _such_rows(int(np.count_nonzero(~is_complete)))
    keeping = "" if reading.impute or reading.latlon else "; --impute fills such cells in"
    if reading.drop_missing and is_complete.any():
        notes.append(f"{fault}; dropped {rows}")
        lacking_counts = lacking_by_column(table, is_number, sources)
        notes.append(f"of the dropped rows, {lacking_counts}{keeping}")
        return np.flatnonzero(is_complete)
    worst = int(is_number.sum(axis=0).argmin())
    saved = int(np.delete(is_number, worst, axis=1).all(axis=1).sum() - is_complete.sum())
    if spelt is not None:  # its row is good, and only its spelling is not
        raise ValueError(f"{fault}: write it as a plain number, or --exclude the column")
    if not is_complete.any():
        lacks = f"column {table.describe(sources[worst])} lacks the most"
        name = table.names[sources[worst]] if table.names else ""
        option = f"--exclude {name if name.isidentifier() else sources[worst] + 1}"
        advice = f"{option} leaves {saved:,} complete" if saved else "choose other --columns"
        raise ValueError(f"every row has a cell that is no finite number, and {lacks}: {advice}")
    advice = f"--drop-missing leaves out the {rows}"
    if len(set(sources)) > 1 and 5 * saved > len(values):
        advice = f"--exclude {sources[worst] + 1} keeps {saved:,} rows that lack only that column"
        advice += f", and --drop-missing leaves out all {rows}"
    raise ValueError(f"{fault}; {advice}{keeping}")


def lacking_by_column(table: Table, is_number: Any, sources: list[int]) -> str:
    """Say how many rows lack each column. `sources` has the column of each one of `is_number`."""
    lacks = {
        column: int((~is_number[:, np.equal(sources, column)]).any(axis=1).sum())
        for column in dict.fromkeys(sources)
    }
    most_first = sorted(filter(lacks.__getitem__, lacks), key=lambda column: -lacks[column])
    counts = [f"{lacks[column]:,} lack {table.name(column)[:40]}" for column in most_first]
    return ", ".join(counts[:COLUMNS_COUNTED] + ["..."] * (len(counts) > COLUMNS_COUNTED))


def check_on_earth(table: Table, used: list[int], degrees: Floats, kept: Indices) -> None:
    for column, values, name, most in zip(
        used, degrees.T, ("latitude", "longitude"), (90, 360), strict=True
    ):
        if (is_beyond := np.abs(values) > most).any():
            at = is_beyond.argmax()
            raise ValueError(
                f"{table.place(int(kept[at]))}, column {table.describe(column)}: {values[at]:g} is "
                f"no {name} in degrees; --latlon takes the latitude first"
            )


def _such_rows(count: int) -> str:
    return "1 such row" if count == 1 else f"{count:,} such rows"
