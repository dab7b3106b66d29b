"""From a file to points: choose the columns, check each cell, and prepare the numbers."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sossdp_ray.io import cautions
from sossdp_ray.io.choosing import Choice, choose
from sossdp_ray.io.columns import Columns
from sossdp_ray.io.formats import Reading, read_table
from sossdp_ray.io.odd_rows import DOUBTFUL, SURE, Totals
from sossdp_ray.io.source import shown
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.precision import rounding_note

WARNING = "warning: "  # begins a note
NO_GROUP = ("", "NA", "N/A", "nan", "NaN")


@dataclass(frozen=True)
class Dataset:
    table: Table
    reading: Reading  # as it was applied
    used: list[int]  # the columns that hold coordinates
    names: list[str]  # by coordinate
    kept: Indices  # the rows that are points
    points: Floats  # kept x coordinates
    weights: Floats | None  # by point
    loads: Floats | None
    groups: Any  # by point, as text; None unless a column is to be balanced
    origin: Floats  # by coordinate; a point is (row - origin) / unit, unless it is normalized
    unit: Floats
    titles: int | None  # the first column of text
    notes: list[str]
    table_notes: list[str]  # the first of those, which hold whatever columns are chosen

    def in_file_units(self, points: Floats) -> Floats:
        return points * self.unit + self.origin

    def row_titles(self) -> Any:
        """By point, as an Arrow array; None if the file has no text."""
        if self.titles is None:
            return None
        return self.table.columns[self.titles].cast(pa.large_string()).take(self.kept)

    def labels_by_row(self, labels: Indices) -> list[int | None]:
        """One for each row of the file, with None for those that were dropped."""
        lined_up = np.full(len(self.table), None)
        lined_up[self.kept] = labels
        return list(lined_up)


@contextmanager
def about(path: str) -> Iterator[None]:
    """Put the file's name before any complaint in the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{shown(path)}: {error}") from error
    except MemoryError as error:
        raise ValueError(f"{shown(path)}: there is not enough memory to read it") from error


def read_dataset(path: str, reading: Reading) -> Dataset:
    with about(path):
        notes: list[str] = []
        return _prepared(read_table(path, reading, notes), reading, notes)


def setting_aside(dataset: Dataset, reading: Reading, column: int, reason: str) -> Dataset:
    """What `reading` makes of the same table, once this column is no coordinate."""
    set_aside = dataset.table.set_aside | {column: reason}
    table = replace(dataset.table, set_aside=set_aside, is_bare=False)
    return _without_totals(table, reading, list(dataset.table_notes))


def _without_totals(table: Table, reading: Reading, notes: list[str]) -> Dataset:
    """Of a table whose totals are gone. Its `reading` is still that of the whole file."""
    dataset = _prepared(table, replace(reading, totals=False), notes)
    return replace(dataset, reading=replace(dataset.reading, totals=reading.totals))


def _prepared(table: Table, reading: Reading, notes: list[str]) -> Dataset:
    if not len(table):
        raise ValueError("it is empty: it has no rows of data")
    columns = Columns(table, reading.decimal, reading.missing)
    choice = choose(columns, reading)
    read = choice.used + list(choice.roles.values())
    n = len(table)
    blocks = [columns.values(column).reshape(n, -1) for column in read]
    sources = np.repeat(read, [block.shape[1] for block in blocks]).tolist()
    values = np.hstack(blocks)
    d = len(sources) - len(choice.roles)
    warnings: list[str] = []
    if (row := _row_of_totals(columns, values, choice, reading.totals, warnings)) is not None:
        notes.append(f"{table.place(row)} is skipped as the totals; --no-totals makes it a point")
        return _without_totals(table.without_row(row), reading, notes)
    table_notes = list(notes)
    notes.append(f"{len(table):,} rows; {choice.summary}")
    kept = _complete_rows(columns, values, sources, reading, notes)
    groups = None
    if choice.groups is not None:
        kept, groups = _grouped_rows(columns, choice.groups, kept, reading, notes)
    points = values[kept, :d]
    has_vectors = d > len(choice.used)
    if not has_vectors:
        note = rounding_note(
            points,
            lambda at, rows: columns.written(sources[at], kept[rows]),
            lambda at: table.describe(sources[at]),
        )
        notes += [note] if note else []
    amounts = {role: values[kept, d + at] for at, role in enumerate(choice.roles)}
    for role, amount in amounts.items():
        _check_not_negative(table, choice.roles[role], role, amount, kept)
    names = [
        table.name(column) + (f"[{at}]" if block.shape[1] > 1 else "")
        for column, block in zip(choice.used, blocks, strict=False)
        for at in range(block.shape[1])
    ]
    if not has_vectors:
        warnings += _warnings(table, points, choice.used, reading)
    notes += warnings
    points, origin, unit = _scaled(points, amounts.get("weights"), reading, notes)
    numbered: dict[str, Any] = {role: column + 1 for role, column in choice.roles.items()}
    if choice.groups is not None:
        numbered["balance"] = choice.groups + 1
    return Dataset(
        table=table,
        reading=replace(reading, columns=[c + 1 for c in choice.used], exclude=None, **numbered),
        used=choice.used,
        names=names,
        kept=kept,
        points=points,
        weights=amounts.get("weights"),
        loads=amounts.get("loads"),
        groups=groups,
        origin=origin,
        unit=unit,
        titles=choice.titles,
        notes=notes,
        table_notes=table_notes,
    )


def _grouped_rows(
    columns: Columns, column: int, kept: Indices, reading: Reading, notes: list[str]
) -> tuple[Indices, Any]:
    """Return those of the `kept` rows that have a group, and their groups."""
    table = columns.table
    cells = table.columns[column].take(kept).to_pylist()
    names = np.array(["" if cell is None else str(cell).strip() for cell in cells])
    missing = [
        name for name in set(names.tolist()) if name in NO_GROUP or columns.is_missing_code(name)
    ]
    is_known = ~np.isin(names, missing)
    if not is_known.all():
        place = table.place(int(kept[is_known.argmin()]))
        fault = f"{place}, column {table.describe(column)}: it has no group"
        count = np.count_nonzero(~is_known)
        rows = f"{count:,} such row{'s' * int(count > 1)}"
        if not (reading.drop_missing and is_known.any()):
            raise ValueError(f"{fault}; --drop-missing leaves out the {rows}")
        notes.append(f"{fault}; dropped {rows}")
    return kept[is_known], names[is_known]


def _check_not_negative(
    table: Table, column: int, role: str, amount: Floats, kept: Indices
) -> None:
    if (amount < 0).any():
        place = f"{table.place(int(kept[amount.argmin()]))}, column {table.describe(column)}"
        raise ValueError(f"{place}: the {role[:-1]} {amount.min():g} is negative")


def _row_of_totals(
    columns: Columns, values: Floats, choice: Choice, totals: bool | None, warnings: list[str]
) -> int | None:
    """The row to leave out as the totals. `totals` is the user's word on whether there is one."""
    table = columns.table
    has_names = choice.titles is not None
    if totals is False or table.is_bare or len(table) < 3:
        return None
    found = Totals.likeliest(values, has_names)
    if not totals and DOUBTFUL <= found.signs < SURE:  # the file's other numbers may settle it
        with suppress(ValueError):
            numeric = (c for c in range(len(table.columns)) if not columns.reason_to_skip(c))
            found = Totals.likeliest(np.column_stack([*map(columns.values, numeric)]), has_names)
    if totals or found.signs >= SURE:
        return found.row
    place = table.place(found.row)
    if found.signs >= DOUBTFUL:
        raise ValueError(f"{place} may be the totals, or a point: give --totals or --no-totals")
    if found.coincidences >= SURE:
        warnings.append(f"{WARNING}{place} sums the others in some columns: --totals leaves it out")
    return None


def _complete_rows(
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
    count = int((~is_complete).sum())
    cell = repr(cell[:40]) if cell else "an empty cell"
    problem = "marks a missing cell" if is_marked[spelt or 0] else "is not a finite number"
    fault = f"{table.place(row)}, column {column}: {cell} {problem}"
    rows = f"{count:,} such row{'s' * (count > 1)}"
    if reading.drop_missing and is_complete.any():
        notes.append(f"{fault}; dropped {rows}")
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
    raise ValueError(f"{fault}; {advice}")


def _warnings(table: Table, points: Floats, used: list[int], reading: Reading) -> Iterator[str]:
    if reading.columns is None:
        for at, kind in cautions.suspects(points, [table.name(column) for column in used]):
            yield (
                f"{WARNING}column {table.describe(used[at])} looks like {kind}, and is clustered "
                f"by: --exclude {used[at] + 1} leaves it out"
            )
    if code := cautions.missing_code(points):
        yield (
            f"{WARNING}{code.value:.15g} stands far from all other values in {code.rows:,} rows, "
            f"as in column {table.describe(used[code.column])}: if it marks a missing cell, give "
            f"--missing={code.value:.15g} --drop-missing"
        )
    if not (reading.standardize or reading.normalize) and (found := cautions.dominant(points)):
        at, share = found
        yield (
            f"{WARNING}column {table.describe(used[at])} holds {share:.1%} of the variance, so the "
            f"others hardly count: see --standardize, or --exclude {used[at] + 1}"
        )


def _scaled(
    points: Floats, weights: Floats | None, reading: Reading, notes: list[str]
) -> tuple[Floats, Floats, Floats]:
    """The points, with their origin and unit."""
    origin = np.zeros(points.shape[1])
    unit = np.ones(points.shape[1])
    if reading.standardize:
        origin, unit = _moments(points, weights)
        points = (points - origin) / unit
        notes.append("each column is scaled to mean 0 and variance 1, and costs are in those units")
    if reading.normalize:
        points = normalized(points)
        origin = np.zeros_like(origin)
        unit = np.ones_like(unit)
        notes.append("each row that is not 0 is scaled to length 1, and centres are in those units")
    return points, origin, unit


def normalized(points: Floats) -> Floats:
    """Return each row that is not 0 with length 1."""
    largest = np.abs(points).max(axis=1, keepdims=True)
    points = points / np.where(largest > 0, largest, 1)
    squares = sum(column * column for column in points.T)  # in one order on every machine
    points /= np.sqrt(np.maximum(squares, 1))[:, None]
    return points


def _moments(points: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Weighted means and deviations, by exact sums, so that every machine gets the same bits."""
    masses = weights if weights is not None and weights.any() else np.ones(len(points))
    shares = masses / math.fsum(masses)
    means = []
    deviations = []
    for column in points.T:
        means.append(column[0] + math.fsum(shares * (column - column[0])))
        size = float(np.abs(column - means[-1]).max()) or 1.0
        variance = math.fsum(shares * np.square((column - means[-1]) / size))
        deviations.append(size * math.sqrt(variance) or 1.0)
    return np.array(means), np.array(deviations)
