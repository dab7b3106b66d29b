"""Write a table's rows with their clusters, as CSV or Parquet, in one part or in several."""

from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from sossdp_ray.io.columns import Columns
from sossdp_ray.io.csv_writing import csv_header, csv_lines
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Floats


def fresh_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name


class RowWriter:
    """Call `write` for each part, and then `close`."""

    def __init__(self, file: IO[bytes], as_parquet: bool, labels_only: bool) -> None:
        self._file = file
        self._as_parquet = as_parquet
        self._labels_only = labels_only
        self._parquet: Any = None
        self._names: list[str] | None = None
        self._rows = 0

    def write(self, columns: Columns, numeric: list[int], added: dict[str, Any]) -> None:
        """`added` has the new columns. Parquet gets the `numeric` ones as numbers, and not text."""
        table = columns.table
        names = ["row"]
        arrays = [pa.array(self._rows + np.arange(len(table)))]
        if not self._labels_only:
            names = [table.name(column) for column in range(len(table.columns))]
            arrays = list(table.columns)
            if self._as_parquet and _is_spelt(table):
                for column in numeric:
                    arrays[column] = _as_arrow(columns.values(column))
        for name, array in added.items():
            names.append(fresh_name(name, names))
            arrays.append(array)
        if self._names not in (None, names):
            raise ValueError("its files have different columns: write --labels-only")
        self._append(names, arrays)
        self._names = names
        self._rows += len(table)

    def close(self) -> None:
        if self._parquet:
            self._parquet.close()

    def _append(self, names: list[str], arrays: list[Any]) -> None:
        if self._as_parquet:
            part = pa.table(arrays, names=names)
            self._parquet = self._parquet or parquet.ParquetWriter(self._file, part.schema)
            self._parquet.write_table(part.cast(self._parquet.schema))
            return
        if self._names is None:
            self._file.write(csv_header(names))
        self._file.writelines(csv_lines(arrays))


def _as_arrow(values: Floats) -> Any:
    return pa.array(list(values) if values.ndim > 1 else values, from_pandas=True)


def _is_spelt(table: Table) -> bool:
    return table.lines is not None or table.is_loose
