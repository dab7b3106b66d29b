"""From a file to points: choose the columns, check each cell, and prepare the numbers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from sossdp_ray.files.columns import NAMES_SHOWN, Columns
from sossdp_ray.files.formats import Reading, read_table
from sossdp_ray.files.source import shown
from sossdp_ray.files.table import Table
from sossdp_ray.model.instance import Floats, Indices
from sossdp_ray.model.precision import rounding_note


@dataclass(frozen=True)
class Dataset:
    table: Table
    reading: Reading  # as it was applied
    used: list[int]  # the columns that are coordinates
    kept: Indices  # the rows that are points
    points: Floats  # kept x used
    weights: Floats | None  # by point
    origin: Floats  # by used column; a point is (row - origin) / unit
    unit: Floats
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return [self.table.name(column) for column in self.used]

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


def read_dataset(path: str, reading: Reading) -> Dataset:
    with about(path):
        notes: list[str] = []
        table = read_table(path, reading, notes)
        if not len(table):
            raise ValueError("it is empty: it has no rows of data")
        columns = Columns(table, reading.decimal)
        weighing = columns.find("--weights", reading.weights) if reading.weights is not None else []
        if len(weighing) > 1:
            raise ValueError(f"--weights is {reading.weights!r}, but must name one column")
        used = _choose(columns, reading, weighing, notes)
        values = np.column_stack([columns.values(column) for column in used + weighing])
        kept = _complete_rows(table, values, used + weighing, reading.drop_missing, notes)
        points, weights = values[kept, : len(used)], values[kept, -1] if weighing else None
        if note := rounding_note(
            points,
            lambda at, rows: columns.written(used[at], kept[rows]),
            lambda at: table.describe(used[at]),
        ):
            notes.append(note)
        if weights is not None and (weights < 0).any():
            row = int(kept[weights.argmin()])
            raise ValueError(
                f"{table.place(row)}, column {table.describe(weighing[0])}: the weight "
                f"{weights.min():g} is negative"
            )
        origin, unit = np.zeros(len(used)), np.ones(len(used))
        if reading.standardize:
            origin, unit = _moments(points, weights)
            points = (points - origin) / unit
            notes.append(
                "each column is scaled to mean 0 and variance 1, and costs are in those units"
            )
    applied = replace(
        reading, columns=[c + 1 for c in used], weights=weighing[0] + 1 if weighing else None
    )
    return Dataset(
        table=table,
        reading=applied,
        used=used,
        kept=kept,
        points=points,
        weights=weights,
        origin=origin,
        unit=unit,
        notes=notes,
    )


def _choose(columns: Columns, reading: Reading, weighing: list[int], notes: list[str]) -> list[int]:
    table, every = columns.table, range(len(columns.table.columns))
    if reading.columns is not None:
        used = columns.find("--columns", reading.columns)
        chosen = set(used)
        reasons = {column: None if column in chosen else "not asked for" for column in every}
    else:
        reasons = {column: columns.reason_to_skip(column) for column in every}
        used = [column for column in every if not reasons[column] and column not in weighing]
    reasons |= {column: "weights" for column in weighing if column not in used}
    skipped = [
        f"{_listed(table, [c for c in every if reasons[c] == reason])}: {reason}"
        for reason in dict.fromkeys(filter(None, reasons.values()))
    ]
    if not used:
        raise ValueError(f"it has no column of numbers to cluster (skipped {'; '.join(skipped)})")
    rest = f"; skipped {'; '.join(skipped)}" if skipped else ""
    notes.append(
        f"{len(table):,} rows; using column{'s' * (len(used) > 1)} {_listed(table, used)}{rest}"
    )
    return used


def _listed(table: Table, columns: list[int]) -> str:
    if table.names and len(columns) <= NAMES_SHOWN:
        return ", ".join(map(table.describe, columns))
    consecutive = groupby(enumerate(columns), lambda at: at[1] - at[0])
    runs = [[column + 1 for _, column in run] for _, run in consecutive]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _complete_rows(
    table: Table, values: Floats, columns: list[int], drop: bool, notes: list[str]
) -> Indices:
    is_number = np.isfinite(values)
    is_complete = is_number.all(axis=1)
    if is_complete.all():
        return np.arange(len(values))
    row, count = int(is_complete.argmin()), int((~is_complete).sum())
    column = columns[int(is_number[row].argmin())]
    cell = table.columns[column][row].as_py()
    cell = (
        "an empty cell" if cell is None or not str(cell).strip() else repr(str(cell).strip()[:40])
    )
    fault = f"{table.place(row)}, column {table.describe(column)}: {cell} is not a finite number"
    if not is_complete.any():
        raise ValueError(f"{fault}, and every row has such a cell: choose other --columns")
    rows = f"{count:,} such row{'s' * (count > 1)}"
    if not drop:
        raise ValueError(f"{fault}; --drop-missing leaves out the {rows}")
    notes.append(f"{fault}; dropped {rows}")
    return np.flatnonzero(is_complete)


def _moments(points: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Weighted means and deviations, by exact sums, so that every machine gets the same bits."""
    masses = weights if weights is not None and weights.any() else np.ones(len(points))
    shares, means, deviations = masses / math.fsum(masses), [], []
    for column in points.T:
        means.append(column[0] + math.fsum(shares * (column - column[0])))
        size = float(np.abs(column - means[-1]).max()) or 1.0
        variance = math.fsum(shares * np.square((column - means[-1]) / size))
        deviations.append(size * math.sqrt(variance) or 1.0)
    return np.array(means), np.array(deviations)
