"""A file's columns as they were written, before any is chosen or turned into numbers."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sossdp_ray.problem.arrays import Indices


@dataclass
class Table:
    columns: list[Any]  # Arrow arrays
    names: list[str] | None  # None without a header
    lines: Indices | None = None  # each row's line, if the cells are text that may spell numbers
    set_aside: dict[int, str] = field(default_factory=dict)  # what the file marks columns as
    is_bare: bool = False  # the format holds nothing but coordinates
    is_loose: bool = False  # its cells have types, but those of text may spell numbers
    delimiter: str | None = None
    other_names: list[list[str]] = field(default_factory=list)  # the header's further rows
    k: int | None = None  # if the file names one

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def without_row(self, row: int) -> "Table":
        kept = np.delete(np.arange(len(self)), row)
        lines = None if self.lines is None else self.lines[kept]
        return replace(self, columns=[column.take(kept) for column in self.columns], lines=lines)

    def name(self, column: int) -> str:
        return self.names[column] if self.names and self.names[column] else f"column{column + 1}"

    def describe(self, column: int) -> str:
        """A column in a message, counted from 1."""
        has_name = self.names and self.names[column]
        return f"{column + 1} ({self.name(column)[:40]!r})" if has_name else str(column + 1)

    def place(self, row: int) -> str:
        return f"row {row} (counted from 0)" if self.lines is None else f"line {self.lines[row]}"
