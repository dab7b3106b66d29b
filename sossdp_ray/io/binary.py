"""Formats whose cells have types: Parquet, Arrow, .npy, .npz and .mat."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np
import pyarrow as pa

from sossdp_ray.io.source import check_cells
from sossdp_ray.io.table import Table
from sossdp_ray.problem.tables import index_columns


def read_parquet(file: IO[bytes]) -> Table:
    from pyarrow import parquet

    opened = parquet.ParquetFile(file)
    check_cells(opened.metadata.num_rows, opened.metadata.num_columns)
    return from_arrow(opened.read())


def read_arrow(file: IO[bytes], is_stream: bool) -> Table:
    reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
    source = reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
    batches = []
    rows = 0
    for batch in source:
        rows += batch.num_rows
        check_cells(rows, batch.num_columns)
        batch.validate(full=True)
        batches.append(batch)
    return from_arrow(pa.Table.from_batches(batches, reader.schema))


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
    start = file.tell()
    announced = math.prod(shape) * dtype.itemsize
    if (held := file.seek(0, io.SEEK_END) - start) < announced:
        raise ValueError(
            f"its header announces shape {shape}, or {announced:,} bytes, and it has {held:,}"
        )
    check_cells(shape[0], math.prod(shape[1:]))
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return from_array(array)


def read_npz(zipped: zipfile.ZipFile, file: IO[bytes], wanted: str | None) -> Table:
    from scipy import sparse

    if "format.npy" in zipped.namelist() and "shape.npy" in zipped.namelist():
        return _from_sparse(sparse.load_npz(file))
    tables = {}
    faults = []
    for name in zipped.namelist():
        try:
            tables[name.removesuffix(".npy")] = read_npy(io.BytesIO(zipped.read(name)))
        except ValueError as fault:
            faults.append(fault)
    if not tables:
        raise faults[0]
    return _chosen(tables, wanted)


def read_mat(file: IO[bytes], wanted: str | None) -> Table:
    from scipy import io as matlab

    tables = {}
    for name, shape, _ in matlab.whosmat(file):
        if len(shape) == 2:
            check_cells(*shape)
            array = matlab.loadmat(file, variable_names=[name])[name]
            if array.dtype.kind in "biuf":
                array = array.T if array.shape[0] == 1 else array  # a vector is stored as a row
                tables[name] = _from_sparse(array) if hasattr(array, "tocsr") else from_array(array)
    return _chosen(tables, wanted)


def _chosen(tables: dict[str, Table], wanted: str | None) -> Table:
    """The array that is wanted, or the only one, or the only one with several columns."""
    wide = [name for name, table in tables.items() if len(table.columns) > 1]
    names = [wanted] if wanted else wide or list(tables)
    if len(names) != 1 or names[0] not in tables:
        raise ValueError(f"its tables of numbers are {list(tables)}: give --sheet with one of them")
    return tables[names[0]]


def _from_sparse(matrix: Any) -> Table:
    check_cells(*matrix.shape)
    (matrix := matrix.tocsc() if matrix.format == "csc" else matrix.tocsr()).check_format()
    return from_array(matrix.toarray())


def from_array(array: Any) -> Table:
    dtype = array.dtype
    array = array.astype(dtype.newbyteorder("="), copy=False)
    if dtype.names:
        return Table([pa.array(array[name].copy()) for name in dtype.names], list(dtype.names))
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds {dtype}, not real numbers")
    columns = (array[:, None] if array.ndim == 1 else array).T
    plain = np.float64 if dtype.kind in "bf" else array.dtype
    return Table([pa.array(column.astype(plain)) for column in columns], None, is_bare=True)


def from_arrow(table: Any) -> Table:
    result = Table([column.combine_chunks() for column in table.columns], table.column_names)
    for name in index_columns(table):
        result.set_aside[table.column_names.index(name)] = "pandas index"
    return result
