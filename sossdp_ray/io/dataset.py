"""From a file to points: choose the columns, check each cell, and prepare the numbers."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sossdp_ray.io import cautions, earth
from sossdp_ray.io.categories import category_codes, check_few
from sossdp_ray.io.choosing import Choice, choose
from sossdp_ray.io.columns import Columns
from sossdp_ray.io.formats import Reading, read_table
from sossdp_ray.io.odd_rows import DOUBTFUL, SURE, Totals
from sossdp_ray.io.preparation import Feature, Preparation
from sossdp_ray.io.row_checks import (
    check_not_negative,
    check_on_earth,
    complete_rows,
    grouped_rows,
    lacking_by_column,
)
from sossdp_ray.io.source import shown
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.precision import rounding_note

WARNING = "warning: "  # begins a note


@dataclass(frozen=True)
class Dataset:
    table: Table
    reading: Reading  # as it was applied
    used: list[int]  # the columns that hold coordinates
    kept: Indices  # the rows that are points
    points: Floats  # kept x coordinates
    weights: Floats | None  # by point
    loads: Floats | None
    groups: Any  # by point, as text; None unless a column is to be balanced
    preparation: Preparation
    titles: int | None  # the first column of text
    notes: list[str]
    table_notes: list[str]  # the first of those, which hold whatever columns are chosen

    @property
    def names(self) -> list[str]:
        """Of the columns of `in_file_units`."""
        return self.preparation.names

    def in_file_units(self, points: Floats) -> Floats:
        return self.preparation.in_file_units(points)

    def by_group(self) -> dict[str, "Dataset"]:
        """Return the rows for each value of the column `group_by`. All share one preparation."""
        if not isinstance(self.reading.group_by, int):
            return {}
        columns = Columns(self.table, self.reading.decimal, self.reading.missing)
        codes, names = category_codes(columns, self.reading.group_by - 1, None)
        codes = codes[self.kept].astype(np.int64)
        ends = np.cumsum(np.bincount(codes))
        members = np.split(np.argsort(codes, kind="stable"), ends[:-1])
        named = zip(names, members, strict=False)
        return {name: self._part(name, rows) for name, rows in named if len(rows)}

    def _part(self, group: str, rows: Indices) -> "Dataset":
        by_point = {
            name: getattr(self, name) for name in ("kept", "points", "weights", "loads", "groups")
        }
        taken = {name: None if own is None else own[rows] for name, own in by_point.items()}
        return replace(self, reading=replace(self.reading, group=group), **taken)  # type: ignore[arg-type]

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
        return prepared(read_table(path, reading, notes), reading, notes)


def setting_aside(dataset: Dataset, reading: Reading, column: int, reason: str) -> Dataset:
    """What `reading` makes of the same table, once this column is no coordinate."""
    set_aside = dataset.table.set_aside | {column: reason}
    table = replace(dataset.table, set_aside=set_aside, is_bare=False)
    return _without_totals(table, reading, list(dataset.table_notes))


def _without_totals(table: Table, reading: Reading, notes: list[str]) -> Dataset:
    """Of a table whose totals are gone. Its `reading` is still that of the whole file."""
    dataset = prepared(table, replace(reading, totals=False), notes)
    return replace(dataset, reading=replace(dataset.reading, totals=reading.totals))


def prepared(table: Table, reading: Reading, notes: list[str]) -> Dataset:
    if not len(table):
        raise ValueError("it is empty: it has no rows of data")
    columns = Columns(table, reading.decimal, reading.missing)
    choice = choose(columns, reading)
    cells = _Cells.of(columns, choice)
    warnings: list[str] = []
    if (row := _row_of_totals(columns, cells.values, choice, reading.totals, warnings)) is not None:
        notes.append(f"{table.place(row)} is skipped as the totals; --no-totals makes it a point")
        return _without_totals(table.without_row(row), reading, notes)
    table_notes = list(notes)
    notes.append(f"{len(table):,} rows; {choice.summary}")
    preparation = Preparation(cells.features, latlon=reading.latlon is not None)
    if reading.impute:
        preparation = cells.imputed(columns, preparation, notes)
    kept = complete_rows(columns, cells.values, cells.sources, reading, notes)
    for column in (choice.group_by, choice.groups):
        if column is not None:
            kept = grouped_rows(columns, column, kept, reading, notes)
    values = cells.values[kept, : cells.width]
    amounts = {role: cells.values[kept, cells.width + at] for at, role in enumerate(choice.roles)}
    for role, amount in amounts.items():
        check_not_negative(table, choice.roles[role], role, amount, kept)
    if reading.latlon is not None:
        check_on_earth(table, choice.used, values, kept)
    elif cells.width == len(choice.used):
        warnings += _cautions(columns, choice, values, kept, reading)
    notes += [*warnings, *_scaling_notes(reading)]
    preparation = preparation.with_scaling(values, amounts.get("weights"), reading)
    groups = None
    if choice.groups is not None:
        codes, names = category_codes(columns, choice.groups, None)
        groups = np.array(names)[codes[kept].astype(np.int64)]
    dataset = Dataset(
        table=table,
        reading=_as_applied(reading, choice),
        used=choice.used,
        kept=kept,
        points=preparation.points(values),
        weights=amounts.get("weights"),
        loads=amounts.get("loads"),
        groups=groups,
        preparation=preparation,
        titles=choice.titles,
        notes=notes,
        table_notes=table_notes,
    )
    if reading.group is None:
        return dataset
    if reading.group not in (parts := dataset.by_group()):
        raise ValueError(f"it has no row of the group {reading.group!r}")
    return parts[reading.group]


@dataclass(frozen=True)
class _Cells:
    """The numbers in the features' columns, and then in those of the weights and the loads."""

    values: Floats  # NaN for a cell that has none
    sources: list[int]  # the table's column for each column of `values`
    features: list[Feature]

    @classmethod
    def of(cls, columns: Columns, choice: Choice) -> "_Cells":
        table = columns.table
        blocks = []
        features = []
        for column in choice.used:
            categories = None
            if column in choice.categorical:
                values, categories = category_codes(columns, column, None)
                check_few(columns, column, categories)
            elif columns.is_text(column):
                raise ValueError(
                    f"column {table.describe(column)} holds text: --categorical clusters by its "
                    "categories"
                )
            else:
                values = columns.values(column)
            blocks.append(values.reshape(len(table), -1))
            features.append(
                Feature(table.name(column), column + 1, blocks[-1].shape[1], categories)
            )
        blocks += [columns.values(column)[:, None] for column in choice.roles.values()]
        read = choice.used + list(choice.roles.values())
        sources = np.repeat(read, [block.shape[1] for block in blocks]).tolist()
        return cls(np.hstack(blocks), sources, features)

    @property
    def width(self) -> int:
        return sum(feature.width for feature in self.features)

    def imputed(self, columns: Columns, preparation: Preparation, notes: list[str]) -> Preparation:
        """Fill in the features' missing cells, and return the preparation that does so."""
        own = self.values[:, : self.width]
        sources = self.sources[: self.width]
        for feature in self.features:
            if feature.categories is None:
                column = feature.position - 1
                columns.check_no_misspelling(column, own[:, np.equal(sources, column)])
        if lacking := lacking_by_column(columns.table, np.isfinite(own), sources):
            notes.append(f"medians and commonest categories were imputed; of the rows, {lacking}")
        preparation = preparation.with_fills(own)
        own[:] = preparation.filled(own)
        return preparation


def _as_applied(reading: Reading, choice: Choice) -> Reading:
    """Return it with the columns as numbers."""
    singles = {"balance": choice.groups, "group_by": choice.group_by, **choice.roles}
    numbered: dict[str, Any] = {name: at + 1 for name, at in singles.items() if at is not None}
    used = [column + 1 for column in choice.used]
    numbered["categorical"] = [column + 1 for column in choice.categorical] or None
    numbered["latlon"] = None if reading.latlon is None else used
    return replace(reading, columns=used, exclude=None, **numbered)


def _cautions(
    columns: Columns, choice: Choice, values: Floats, kept: Indices, reading: Reading
) -> Iterator[str]:
    """Yield those about the columns of numbers, none of which holds lists."""
    table = columns.table
    places = [at for at, column in enumerate(choice.used) if column not in choice.categorical]
    used = [choice.used[at] for at in places]
    if not used:
        return
    points = values[:, places] if choice.categorical else values
    if not reading.impute and (
        note := rounding_note(
            points,
            lambda at, rows: columns.written(used[at], kept[rows]),
            lambda at: table.describe(used[at]),
        )
    ):
        yield note
    yield from _warnings(table, points, used, reading)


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


def _warnings(table: Table, points: Floats, used: list[int], reading: Reading) -> Iterator[str]:
    if reading.columns is None:
        for at, kind in cautions.suspects(points, [table.name(column) for column in used]):
            yield (
                f"{WARNING}column {table.describe(used[at])} looks like {kind}, and is clustered "
                f"by: --exclude {used[at] + 1} leaves it out"
            )
    if places := earth.named_columns([table.name(column) for column in used]):
        yield (
            f"{WARNING}columns {' and '.join(table.describe(used[at]) for at in places)} look like "
            "places, but are clustered as plane degrees: --latlon "
            f"{','.join(str(used[at] + 1) for at in places)} measures in km"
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


def _scaling_notes(reading: Reading) -> Iterator[str]:
    if reading.standardize:
        which = "column of numbers" if reading.categorical else "column"
        yield f"each {which} is scaled to mean 0 and variance 1, and costs are in those units"
    if reading.normalize:
        yield "each row that is not 0 is scaled to length 1, and centres are in those units"
    if reading.latlon:
        yield "the places are on the Earth: distances are in km, costs in km², centres in degrees"
