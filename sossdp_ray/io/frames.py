"""A caller's frame, Arrow table or array as a `Table`, with its text columns too."""

from typing import Any

import numpy as np
import pyarrow as pa

from sossdp_ray.io.binary import from_array, from_arrow
from sossdp_ray.io.table import Table
from sossdp_ray.problem.tables import as_arrow, as_floats


def as_table(data: Any) -> Table:
    if (arrow := as_arrow(data)) is not None:
        return from_arrow(arrow)
    try:
        if hasattr(data, "iloc") and hasattr(data, "columns"):
            return from_arrow(pa.Table.from_pandas(data, preserve_index=False))
        if isinstance(data, dict):
            return from_arrow(pa.table(data))
    except pa.ArrowException as error:
        raise ValueError(f"the table has a column of mixed types: {error}") from None
    array = as_floats("the table", data.toarray() if hasattr(data, "toarray") else data)
    if np.ndim(array) not in (1, 2):
        raise ValueError(f"the table has shape {array.shape}, but must be rows by columns")
    return from_array(array)
