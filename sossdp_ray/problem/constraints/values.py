"""Validate the numbers that constraints are given."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.settings import refusal

# The ranges of values other than 0, in which sums and squares stay far from overflow.
LOADS = 1e-30, 1e30
LENGTHS = 1e-125, 1e145
COSTS = 1e-200, 1e200
ROWS_SHOWN = 5


def checked_number(
    name: str, value: Any, allowed: tuple[float, float], may_be_infinite: bool = False
) -> float | None:
    """Return a limit as a float, or None for no limit."""
    if value is None or (may_be_infinite and isinstance(value, float) and value == math.inf):
        return None
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not (value == 0 or allowed[0] <= value <= allowed[1]):
        raise refusal(name, value, f"0, or a number from {allowed[0]:g} to {allowed[1]:g}")
    return float(value)


def as_names(name: str, values: Any, n: int) -> NDArray[Any]:
    """Return one name or number for each of n rows, in a form that can be sorted."""
    array = np.asarray(values)
    if array.shape != (n,):
        raise ValueError(f"{name} has shape {array.shape}, but must hold one for each of {n} rows")
    if array.dtype.kind not in "Of":
        return array
    for row, label in enumerate(array.tolist()):
        if str(label) in ("None", "nan", "<NA>") and not isinstance(label, str):
            raise refusal(f"{name} at row {row}", label, "a label")
    return array.astype(str)


def listed_rows(rows: Indices) -> str:
    """Return the first few rows, for a message."""
    shown = ", ".join(map(str, rows[:ROWS_SHOWN].tolist()))
    more = f" and {len(rows) - ROWS_SHOWN:,} more" if len(rows) > ROWS_SHOWN else ""
    return f"row{'s' * (len(rows) > 1)} {shown}{more}"
