"""Which columns of a table are coordinates, and what numbers they hold."""

import re
from decimal import Decimal
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sossdp_ray.io.numerals import (
    VECTOR,
    Survey,
    plain_numbers,
    rough_value,
    survey,
    without_common_unit,
)
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.tables import vectors_of

INDEX_NAMES = ("", "unnamed: 0", "__index_level_0__")
COUNTER_NAMES = ("index", "id", "row", "no", "#", "node", "stop", "customer")
NAMES_SHOWN = 12
UNITS = "numbers with units, unless --columns names them"
TRUTH = "True/False, unless --columns names it"
TEXT_TYPES = {pa.string(), pa.large_string(), pa.string_view()}
SPAN = re.compile(r"(?P<first>[0-9]{1,9})(?:(?P<to>[-:])(?P<last>[0-9]{0,9}))?")


class Columns:
    """`decimal` is the decimal mark, and `missing` a list of codes, if the user gave them."""

    def __init__(self, table: Table, decimal: str | None, missing: str | None) -> None:
        self.table = table
        self.decimal = decimal
        self._codes = [code.strip().lower() for code in missing.split(",")] if missing else []
        self._with_units: set[int] = set()  # the columns of amounts that have been surveyed
        self._surveys: dict[int, Survey] = {}
        self._vectors: dict[int, Floats | None] = {}

    def find(self, option: str, wanted: str | int | list[int]) -> list[int]:
        """The columns that `wanted` names: by name first, then by numbers and ranges from 1."""
        parts: list[str | int] = [*wanted] if isinstance(wanted, list) else [wanted]
        known = chain(self.table.names or [], *self.table.other_names)
        if isinstance(wanted, str) and wanted not in known:
            parts = [part.strip() for part in wanted.split(",")]
        found = [column for part in parts for column in self._named(option, part)]
        if len(set(found)) < len(found):
            raise ValueError(f"{option} is {wanted!r}, which names a column twice")
        return found

    def reason_to_skip(self, column: int) -> str | None:
        """Why a column is no coordinate unless the user says so."""
        table = self.table
        kind = self.table.columns[column].type
        if table.is_bare or column in table.set_aside:
            return table.set_aside.get(column)
        if self.vectors(column) is not None:
            return None
        is_spelt = table.lines is not None or (table.is_loose and _holds_text(kind))
        if not is_spelt and not _holds_numbers(kind):
            if kind == pa.bool_():
                return TRUTH
            return "text" if _holds_text(kind) else str(kind)
        if is_spelt and column not in self._plain:
            seen = self._survey(column)
            if column in self._with_units:
                return UNITS
            if not seen.present:
                return "empty"
            if not seen.is_numeric:
                return TRUTH if seen.is_truth else "text"
        return "row numbers" if column == 0 and self._counts_rows() else None

    def is_text(self, column: int) -> bool:
        if not _holds_text(self.table.columns[column].type) or column in self._plain:
            return False
        if self.vectors(column) is not None:
            return False
        seen = self._survey(column)
        return bool(seen.present) and not seen.is_numeric and not seen.is_truth

    def vectors(self, column: int) -> Floats | None:
        """The rows of a column that holds equally long lists of numbers, such as embeddings."""
        if column not in self._vectors:
            cells = self.table.columns[column]
            if column in self._plain:
                return None
            if _holds_text(cells.type) and VECTOR.fullmatch(cells[0].as_py() or ""):
                cells = _as_lists(cells)
            self._vectors[column] = vectors_of(cells)
        return self._vectors[column]

    def values(self, column: int) -> Floats:
        """The column's numbers, with NaN for each cell that is none, or is a missing code."""
        values = self._values(column)
        codes = [rough_value(code) for code in self._codes]
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def is_missing_code(self, cell: str) -> bool:
        return any(
            cell.lower() == code or rough_value(cell) == rough_value(code) for code in self._codes
        )

    def check_no_misspelling(self, column: int, values: Floats) -> None:
        """Refuse a cell of text that has digits and no value, so that none is taken for missing."""
        cells = self.table.columns[column]
        if not _holds_text(cells.type):
            return
        rows = np.flatnonzero(np.isnan(values.reshape(len(cells), -1)).any(axis=1))
        lacking = cells.take(rows)
        for cell in filter(None, pc.unique(lacking).to_pylist()):
            if re.search(r"\d", cell) and not self.is_missing_code(cell.strip()):
                place = self.table.place(int(rows[pc.index(lacking, cell).as_py()]))
                raise ValueError(
                    f"{place}, column {self.table.describe(column)}: {cell[:40]!r} is not a finite "
                    "number: write it as a plain number"
                )

    def _values(self, column: int) -> Floats:
        cells = self.table.columns[column]
        if column in self._plain and self._has_only_points:
            return self._plain[column]
        if (vectors := self.vectors(column)) is not None:
            return vectors
        if _holds_numbers(cells.type) or pa.types.is_boolean(cells.type):
            return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        if not _holds_text(cells.type):
            raise ValueError(
                f"column {self.table.describe(column)} holds {cells.type}, not numbers or equally "
                "long lists of them"
            )
        seen = self._survey(column)
        return (
            seen.truths()
            if not seen.is_numeric and seen.is_truth
            else seen.values(self._mark(column))
        )

    def written(self, column: int, rows: Indices) -> list[Any]:
        """The numbers in some rows of a column, before any rounding."""
        cells = self.table.columns[column]
        if not _holds_text(cells.type):
            return list(cells.take(rows).to_pylist())
        if column not in self._plain or not self._has_only_points:
            cells = self._survey(column).plain(self._mark(column))
        plain = cells.take(rows).to_pylist()
        return [_exact(text) for text in plain]

    def _named(self, option: str, part: str | int) -> range:
        """The columns of one name, number or range."""
        count = len(self.table.columns)
        names = self.table.names or []
        called_so: list[int] = []
        if isinstance(part, str) and part:
            for row in [names, *self.table.other_names]:
                called_so = called_so or [at for at, name in enumerate(row) if name == part]
        if len(called_so) > 1:
            raise ValueError(
                f"{option} names {part!r}, which several columns are called: use numbers"
            )
        if called_so:
            return range(called_so[0], called_so[0] + 1)
        if span := SPAN.fullmatch(str(part)):
            first = int(span["first"])
            last = int(span["last"] or count) if span["to"] else first
            if 1 <= first <= last <= count:
                return range(first - 1, last)
        shown = [*map(repr, names[:NAMES_SHOWN]), *["..."] * (count > NAMES_SHOWN)]
        known = f", called {', '.join(shown)}" if names else ""
        raise ValueError(f"{option} names {part!r}, but the columns are 1 to {count}{known}")

    def _survey(self, column: int) -> Survey:
        if column not in self._surveys:
            seen = survey(self.table.columns[column].cast(pa.large_string()), self._codes)
            if not seen.is_numeric and seen.has_units:
                self._with_units.add(column)
                seen = survey(without_common_unit(seen.cells), self._codes)
            self._surveys[column] = seen
        return self._surveys[column]

    @cached_property
    def _textual(self) -> list[int]:
        return [at for at, cells in enumerate(self.table.columns) if _holds_text(cells.type)]

    @cached_property
    def _plain(self) -> dict[int, Floats]:
        """The values of the text columns that need no survey, if points are the decimal marks."""
        found = {column: plain_numbers(self.table.columns[column]) for column in self._textual}
        return {column: values for column, values in found.items() if values is not None}

    @cached_property
    def _has_only_points(self) -> bool:
        """Whether nothing suggests that a point in a number could group its thousands."""
        if self.decimal:
            return self.decimal == "."
        others = [column for column in self._textual if column not in self._plain]
        return self.table.delimiter != ";" and "," not in self._marks_in(others)

    def _marks_in(self, columns: list[int]) -> set[str]:
        surveys = {column: self._survey(column) for column in columns}
        bare = (seen for column, seen in surveys.items() if column not in self._with_units)
        return {seen.mark for seen in bare if seen.is_numeric and seen.mark}

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the file's numeric columns show."""
        in_amounts = (self._survey(column).mark for column in sorted(self._with_units))
        return self._marks_in(self._textual) or set(filter(None, in_amounts))

    def _mark(self, column: int) -> str:
        seen = self._survey(column)
        if mark := self.decimal or seen.mark:
            return mark
        if len(self._marks) == 1:
            return next(iter(self._marks))
        # 1.234 is a decimal, unless the file hints at a place that writes thousands so.
        may_group_by_points = self._marks or self.table.delimiter == ";"
        for mark in ",." if may_group_by_points else ",":
            if (row := seen.first_doubt(mark)) is not None:
                raise ValueError(
                    f"{self.table.place(row)}, column {self.table.describe(column)}: the "
                    f"{mark!r} in "
                    f"{seen.cells[row].as_py()} may mark decimals or thousands: give "
                    "--decimal , or --decimal ."
                )
        return "."

    def _counts_rows(self) -> bool:
        table = self.table
        if all(self.reason_to_skip(column) for column in range(1, len(table.columns))):
            return False
        values = self.values(0)
        name = table.names[0].lower() if table.names else None
        if name in INDEX_NAMES:
            return bool((values == np.floor(values)).all())
        starts = (0, 1) if name is None or name in COUNTER_NAMES else (1,)
        is_long = len(values) > 2 or name in COUNTER_NAMES
        return is_long and values[0] in starts and bool((np.diff(values) == 1).all())


def _as_lists(cells: Any) -> Any:
    """Cells such as "[0.1, 0.2]" as lists of numbers; as they are, unless all are such or empty."""
    bare = pc.utf8_trim(cells.cast(pa.large_string()), "[] \n")
    parts = pc.split_pattern_regex(pc.if_else(pc.equal(bare, ""), None, bare), r"\s*,\s*|\s+")
    try:
        return parts.cast(pa.large_list(pa.float64()))
    except pa.ArrowInvalid:
        return cells


def _exact(numeral: str) -> int | Decimal | float:
    """The value of a numeral that is finite as a float, however long its zeros or exponent."""
    if numeral.lstrip("-").isdigit():
        return int(Decimal(numeral))
    return Decimal(numeral) if float(numeral) else 0.0


def _holds_numbers(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _holds_text(kind: pa.DataType) -> bool:
    return kind in TEXT_TYPES
