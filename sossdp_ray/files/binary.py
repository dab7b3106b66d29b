"""Formats whose cells have types: Parquet, Arrow, .npy and .xlsx."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from sossdp_ray.files.source import check_bytes, check_cells
from sossdp_ray.files.table import Row, Table


def read_parquet(file: IO[bytes]) -> Table:
    from pyarrow import parquet

    opened = parquet.ParquetFile(file)
    check_cells(opened.metadata.num_rows, opened.metadata.num_columns)
    return _from_arrow(opened.read())


def read_arrow(file: IO[bytes], is_stream: bool) -> Table:
    reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
    source = reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
    batches, rows = [], 0
    for batch in source:
        rows += batch.num_rows
        check_cells(rows, batch.num_columns)
        batch.validate(full=True)
        batches.append(batch)
    return _from_arrow(pa.Table.from_batches(batches, reader.schema))


def read_npy(file: IO[bytes]) -> Table:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which are never loaded: save an array of numbers"
        )
    if len(shape) not in ((1,) if dtype.names else (1, 2)):
        raise ValueError(f"it has shape {shape}, but must be rows by columns")
    start, announced = file.tell(), math.prod(shape) * dtype.itemsize
    if (held := file.seek(0, io.SEEK_END) - start) < announced:
        raise ValueError(
            f"its header announces shape {shape}, or {announced:,} bytes, and it has {held:,}"
        )
    check_cells(shape[0], math.prod(shape[1:]))
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if dtype.names:
        return Table([pa.array(array[name].copy()) for name in dtype.names], list(dtype.names))
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds {dtype}, not real numbers")
    columns = (array[:, None] if array.ndim == 1 else array).T
    plain = np.float64 if dtype.kind in "bf" else array.dtype
    return Table([pa.array(column.astype(plain)) for column in columns], None, is_bare=True)


def sheet_rows(file: IO[bytes], sheet: str | None, notes: list[str]) -> Iterator[Row]:
    """The rows of a sheet that are not blank, as text, from the first column that is used."""
    import openpyxl

    with zipfile.ZipFile(file) as zipped:
        if "xl/workbook.xml" not in zipped.namelist():
            raise ValueError("it is a zip archive, but no .xlsx workbook: unpack it first")
        check_bytes(sum(entry.file_size for entry in zipped.infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet:
            pages = [page for page in book.worksheets if page.title == sheet]
        else:
            pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        if not pages:
            raise ValueError(f"--sheet is {sheet!r}, but the sheets are {book.sheetnames}")
        filled = [(page.title, rows) for page in pages if (rows := _filled_rows(page))]
    numbered = [
        (title, rows)
        for title, rows in filled
        if any(isinstance(v, int | float) for _, row in rows for v in row)
    ]
    if len(numbered) > 1:
        raise ValueError(
            f"its sheets {[title for title, _ in numbered]} all hold numbers: give --sheet"
        )
    if not (numbered or filled):
        return
    title, rows = (numbered or filled)[0]
    if len(filled) > 1:
        notes.append(f"the sheet read is {title!r}")
    first = min(next(at for at, value in enumerate(row) if value is not None) for _, row in rows)
    width = max(len(row) for _, row in rows)
    check_cells(len(rows), width)
    for number, row in rows:
        yield number, [*map(_as_text, row[first:]), *[""] * (width - len(row))]


def _filled_rows(page: Any) -> list[tuple[int, tuple[Any, ...]]]:
    page.reset_dimensions()  # which some writers get wrong
    rows, widest = [], 0
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        if any(value is not None and str(value).strip() for value in row):
            rows.append((number, row))
            if len(row) > widest or len(rows) % 10_000 == 0:
                widest = max(widest, len(row))
                check_cells(len(rows), widest)
    return rows


def _as_text(value: Any) -> str:
    text = "" if value is None else str(value)
    # A stored 1.234 is never 1,234, which one more digit makes plain.
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text


def _from_arrow(table: Any) -> Table:
    result = Table([column.combine_chunks() for column in table.columns], table.column_names)
    for name in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if name in table.column_names:
            result.set_aside[table.column_names.index(name)] = "pandas index"
    return result
