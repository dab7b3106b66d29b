"""Arrays, frames and Arrow tables from a caller, as float64."""

import math
import warnings
from typing import Any

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.errors import TooLargeError
from sossdp_ray.problem.precision import rounding_note
from sossdp_ray.problem.settings import refusal
from sossdp_ray.system import machine

COPIES = 6  # of the points, at most, that a solve holds at once


def check_memory(shape: tuple[int, ...], name: str = "points") -> None:
    needed = 8.0 * COPIES * math.prod(shape)
    free = machine.free_memory()
    if needed > free:
        raise TooLargeError(
            f"{name} has shape {shape}, which needs about {needed / 1e9:,.1f} GB of memory; "
            f"{free / 1e9:,.1f} GB are free"
        )


def as_arrow(points: Any) -> Any:
    """An Arrow table or polars frame as a table with no pandas index; None for anything else."""
    if hasattr(points, "to_arrow") and hasattr(points, "columns"):
        points = points.to_arrow()
    if not hasattr(points, "column_names"):
        return None
    return points.drop_columns(index_columns(points))


def index_columns(table: Any) -> list[str]:
    """Of an Arrow table: those that hold the index of the pandas frame that it came from."""
    marked = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in table.column_names if name in marked or name == "__index_level_0__"]


def vectors_of(column: Any) -> Floats | None:
    """An Arrow column of equally long lists of numbers, as rows. Missing ones are NaN."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = getattr(column.type, "value_type", None)
    is_list = kind is not None and pa.types.is_nested(column.type)
    if not is_list or not (pa.types.is_floating(kind) or pa.types.is_integer(kind)):
        return None
    lengths = pc.unique(pc.list_value_length(column).drop_null()).to_pylist()
    if len(lengths) != 1 or not lengths[0]:
        return None
    rows = np.full((len(column), lengths[0]), np.nan)
    numbers = pc.list_flatten(column).to_numpy(zero_copy_only=False)
    rows[column.is_valid().to_numpy(zero_copy_only=False)] = numbers.reshape(-1, lengths[0])
    return rows


def as_points(points: Any) -> Floats:
    """An n x d float64 copy of an array-like, DataFrame or Arrow table. A vector is one column."""
    if isinstance(shape := getattr(points, "shape", None), tuple):
        check_memory(shape)
    given = points
    names = getattr(points, "columns", None)
    if (arrow := as_arrow(points)) is not None and arrow.num_columns:
        pairs = list(zip(arrow.column_names, arrow.columns, strict=True))
        blocks = [_arrow_block(name, column) for name, column in pairs]
        names = np.repeat(arrow.column_names, [block.shape[1] for block in blocks]).tolist()
        points = np.hstack(blocks)
        given = arrow if len(names) == arrow.num_columns else points
    elif hasattr(points, "toarray"):
        points = points.toarray()
    table = as_floats("points", points, names)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.size == 0:
        raise ValueError(
            f"points has shape {table.shape}, but must be a table with at least one row and column"
            + (": the data is empty" if table.size == 0 else "")
        )
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        value = "NaN" if np.isnan(table[row, column]) else f"{table[row, column]} (infinity)"
        place = column if names is None else repr(names[column])
        raise ValueError(f"points has {value} at row {row}, column {place}; all must be finite")
    warn_of_rounding(given, table)
    return table


def _arrow_block(name: str, column: Any) -> Floats:
    if (vectors := vectors_of(column)) is not None:
        return vectors
    cells = column.to_numpy(zero_copy_only=False)
    if cells.dtype.kind in "mM":
        raise refusal(f"points at row 0, column {name!r}", cells[0], "a real number")
    return as_floats("points", cells[:, None], [name])


def warn_of_rounding(given: Any, table: Floats) -> None:
    """`table` is the n x d float64 copy of `given`."""
    names = getattr(given, "column_names", getattr(given, "columns", None))

    def values(column: int, rows: Indices) -> list[Any]:
        if hasattr(given, "column_names"):  # Arrow
            return list(given.column(column).take(rows).to_pylist())
        if names is not None:  # a frame, whose columns have types of their own
            cells = given.iloc[:, column] if hasattr(given, "iloc") else given[names[column]]
            return list(cells.to_numpy()[rows])
        if hasattr(given, "tocsr"):
            return list(given.tocsr()[rows][:, [column]].toarray().ravel())
        if hasattr(given, "__array__"):
            return list(np.asarray(given).reshape(table.shape)[rows, column])
        return [np.asarray(given[row], object).ravel()[column] for row in rows.tolist()]

    def name(column: int) -> str:
        return f"{column if names is None else repr(names[column])} of points"

    if getattr(given, "dtype", None) in (np.float64, np.float32):
        return
    if note := rounding_note(table, values, name):
        warnings.warn(note, RuntimeWarning, stacklevel=2)


def as_floats(name: str, values: Any, names: Any = None) -> Floats:
    try:
        array = np.asarray(values)
    except ValueError:
        lengths = [np.size(row) for row in values]
        row = next((i for i, length in enumerate(lengths) if length != lengths[0]), 0)
        raise ValueError(
            f"{name} has {lengths[row]} values in row {row} and {lengths[0]} in row 0; "
            "all rows must be flat and equally long"
        ) from None
    if array.dtype.kind in "biuf":
        floats = np.array(array, np.float64, order="C")
        if np.ma.is_masked(values):
            floats[np.ma.getmaskarray(values)] = np.nan
        return floats
    if array.dtype.kind not in "OUS" or array.ndim == 0:
        raise refusal(name, values if array.ndim == 0 else array.dtype, "an array of real numbers")
    floats = np.empty(array.shape)
    for place, value in np.ndenumerate(np.asarray(values, object)):
        try:
            if isinstance(value, str | bytes):
                raise TypeError
            floats[place] = np.nan if value is None else float(value)
        except (TypeError, ValueError, OverflowError):
            columns = [f", column {c if names is None else repr(names[c])}" for c in place[1:2]]
            where = f"{name} at row {place[0]}{''.join(columns)}"
            raise refusal(where, value, "a real number") from None
    return floats
