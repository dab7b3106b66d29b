"""Limits on clusters' sizes and shapes, as the user gave them, and checked once."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sossdp_ray.model.instance import Floats, Indices
from sossdp_ray.model.settings import refusal
from sossdp_ray.model.sizes import Sizes, tolerance
from sossdp_ray.model.tables import as_floats

LIMIT_NAMES = ("size_min", "size_max", "max_diameter", "min_split")
LOADS = 1e-30, 1e30
LENGTHS = 1e-125, 1e145


@dataclass(frozen=True)
class Limits:
    size_min: float | None = None
    size_max: float | None = None
    loads: Any = None  # by row; by default 1
    max_diameter: float | None = None
    min_split: float | None = None
    equal_sizes: bool = False  # in place of the first three

    @property
    def has_sizes(self) -> bool:
        return self.equal_sizes or self.size_min is not None or self.size_max is not None

    @property
    def has_distances(self) -> bool:
        return self.max_diameter is not None or bool(self.min_split)

    def checked(self, n: int) -> "Limits":
        """With floats for numbers, and n loads if there are limits on them."""
        if self.equal_sizes and replace(self, equal_sizes=False).has_sizes:
            raise ValueError("--equal-sizes takes the place of --size-min and --size-max")
        if self.loads is not None and (self.equal_sizes or not self.has_sizes):
            raise ValueError("loads count towards size_min and size_max: give one of those")
        return replace(
            self,
            size_min=_number("size_min", self.size_min, LOADS),
            size_max=_number("size_max", self.size_max, LOADS, may_be_infinite=True),
            loads=_as_loads(self.loads, n) if self.has_sizes else None,
            max_diameter=_number("max_diameter", self.max_diameter, LENGTHS, may_be_infinite=True),
            min_split=_number("min_split", self.min_split, LENGTHS),
        )

    def size_range(self, k: int) -> tuple[float, float]:
        if self.equal_sizes:
            return float(len(self.loads) // k), float(-(-len(self.loads) // k))
        return self.size_min or 0.0, math.inf if self.size_max is None else self.size_max

    def numbers(self, k: int) -> Floats:
        """The four limits, with 0 or infinity for any that is not given."""
        diameter = math.inf if self.max_diameter is None else self.max_diameter
        return np.array([*self.size_range(k), diameter, self.min_split or 0.0])

    def sizes(self, k: int, chains: Indices) -> Sizes | None:
        """Raises `ValueError` if they plainly cannot hold for these must-link `chains`."""
        if not self.has_sizes:
            return None
        low, high = self.size_range(k)
        total = float(self.loads.sum())
        room = tolerance(self.loads, total)
        if low > high:
            raise ValueError(f"size_min is {low:.15g}, which is above size_max, {high:.15g}")
        if k * high < total - room:
            raise ValueError(
                f"k={k} clusters of size_max {high:.15g} hold {k * high:.15g}, and the rows' total "
                f"is {total:.15g}"
            )
        if k * low > total + room:
            raise ValueError(
                f"k={k} clusters of size_min {low:.15g} need {k * low:.15g}, and the rows' total "
                f"is {total:.15g}"
            )
        held = np.bincount(chains, self.loads)
        if held.max() > high + room:
            rows = np.flatnonzero(chains == held.argmax())
            raise ValueError(
                f"{describe_chain(rows)} has the load {held.max():.15g}, "
                f"above size_max, {high:.15g}"
            )
        return Sizes.tightened(self.loads, low, high, k)


def describe_chain(rows: Indices) -> str:
    others = f", with the {len(rows) - 1:,} that must share its cluster," if len(rows) > 1 else ""
    return f"row {rows[0]}{others}"


def _number(
    name: str, value: Any, allowed: tuple[float, float], may_be_infinite: bool = False
) -> float | None:
    if value is None or (may_be_infinite and isinstance(value, float) and value == math.inf):
        return None
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_real or not (value == 0 or allowed[0] <= value <= allowed[1]):
        raise refusal(name, value, f"0, or a number from {allowed[0]:g} to {allowed[1]:g}")
    return float(value)


def _as_loads(given: Any, n: int) -> Floats:
    loads = np.ones(n) if given is None else as_floats("loads", given)
    if loads.shape != (n,):
        raise ValueError(f"loads has shape {loads.shape}, but must hold one for each of {n} rows")
    low, high = LOADS
    if len(bad := np.flatnonzero(~((loads == 0) | ((low <= loads) & (loads <= high))))):
        raise refusal(f"loads at row {bad[0]}", loads[bad[0]], f"0, or from {low:g} to {high:g}")
    return loads
