"""Validate the numbers that constraints are given."""

import math
import numbers
from typing import Any

from sossdp_ray.problem.settings import refusal

LOADS = 1e-30, 1e30
LENGTHS = 1e-125, 1e145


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
