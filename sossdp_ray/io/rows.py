"""Rows of text cells, which may differ in length, before any table is found among them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sossdp_ray.io.source import check_cells
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Indices


class Row(NamedTuple):
    line: int  # that it starts on, counted from 1
    cells: list[str]


@dataclass(frozen=True)
class Rows:
    """Cell c of row r is `cells[starts[r] + c * strides[r]]`, so that no parser's cells move."""

    cells: Any  # an Arrow array of text
    starts: Indices
    strides: Indices
    widths: Indices
    lines: Indices

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Rows":
        listed = list(rows)
        lists = pa.array([row.cells for row in listed], pa.large_list(pa.large_string()))
        return cls.of_lists(lists, np.array([row.line for row in listed], np.int64))

    @classmethod
    def of_lists(cls, lists: Any, lines: Indices) -> "Rows":
        """From an Arrow array with a list of cells for each row."""
        offsets = lists.offsets.to_numpy().astype(np.int64)
        cells = lists.values.cast(pa.large_string())
        return cls(cells, offsets[:-1], np.ones(len(lines), np.int64), np.diff(offsets), lines)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, chosen: slice | Indices | NDArray[np.bool_]) -> "Rows":
        return replace(
            self,
            starts=self.starts[chosen],
            strides=self.strides[chosen],
            widths=self.widths[chosen],
            lines=self.lines[chosen],
        )

    def row(self, at: int) -> Row:
        places = self.starts[at] + self.strides[at] * np.arange(self.widths[at])
        return Row(int(self.lines[at]), self.cells.take(places).to_pylist())

    def head(self, count: int) -> list[Row]:
        first = self[:count]
        return list(map(Row, first.lines.tolist(), first.as_lists()))

    def as_lists(self) -> list[list[str]]:
        """The cells of each row."""
        offsets = np.append(0, np.cumsum(self.widths))
        columns = np.arange(offsets[-1]) - offsets[:-1].repeat(self.widths)
        places = self.starts.repeat(self.widths) + columns * self.strides.repeat(self.widths)
        return list(pa.LargeListArray.from_arrays(offsets, self.cells.take(places)).to_pylist())

    def column(self, column: int) -> Any:
        """That cell of every row, which must all have it."""
        return self.cells.take(self.starts + column * self.strides)

    def are_blank(self, first: int = 0) -> NDArray[np.bool_]:
        """By row: whether all its cells from the column `first` on are blank."""
        is_blank = np.ones(len(self), bool)
        undecided = np.flatnonzero(self.widths > first)
        column = first
        while len(undecided):
            cells = pc.utf8_trim_whitespace(self[undecided].column(column))
            is_blank[undecided] = pc.binary_length(cells).to_numpy() == 0
            column += 1
            undecided = undecided[is_blank[undecided] & (self.widths[undecided] > column)]
        return is_blank

    def without_blank_cells(self) -> "Rows":
        return Rows.of(
            Row(line, [*filter(str.strip, cells)]) for line, cells in self.head(len(self))
        )

    def first_misfit(self, width: int) -> Row | None:
        """The first row that is shorter than `width`, or has more than blank cells beyond it."""
        misfits = np.flatnonzero((self.widths < width) | ~self.are_blank(width))
        return self.row(misfits[0]) if len(misfits) else None

    def table(self, width: int, names: list[str] | None) -> Table:
        """The first `width` cells of every row, which must all have them."""
        n = len(self)
        check_cells(n, width)
        by_column = self.cells.take(
            (self.starts + np.arange(width)[:, None] * self.strides).ravel()
        )
        return Table([by_column.slice(c * n, n) for c in range(width)], names, self.lines)
