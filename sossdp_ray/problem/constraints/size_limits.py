"""The least and the greatest size, or load, of every cluster."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.values import LOADS, checked_number
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit, tolerance
from sossdp_ray.problem.settings import refusal
from sossdp_ray.problem.tables import as_floats


@dataclass(frozen=True)
class SizeLimits(Constraint):
    """The `loads` of each cluster's rows sum to a value from `least` to `most`."""

    loads: Floats  # by row
    least: float = 0.0
    most: float = math.inf
    is_equal: bool = False  # in place of those two: the sizes differ by at most one

    may_part_equal_rows: ClassVar[bool] = True

    @classmethod
    def of(
        cls, n: int, size_min: Any, size_max: Any, loads: Any, is_equal: bool
    ) -> "SizeLimits | None":
        """Validate the user's options for `n` rows. Return None if they set no limit."""
        has_limit = size_min is not None or size_max is not None
        if is_equal and has_limit:
            raise ValueError("--equal-sizes takes the place of --size-min and --size-max")
        if loads is not None and not has_limit:
            raise ValueError("loads count towards size_min and size_max: give one of those")
        if not has_limit:
            return cls(np.ones(n), is_equal=True) if is_equal else None
        least = checked_number("size_min", size_min, LOADS)
        most = checked_number("size_max", size_max, LOADS, may_be_infinite=True)
        amounts = _as_loads(loads, n)
        if least is None and most is None:
            return None
        return cls(amounts, least or 0.0, math.inf if most is None else most)

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        k = rows.k
        low, high = self._range(k)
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
            chain = _describe_chain(np.flatnonzero(chains == held.argmax()))
            raise ValueError(f"{chain} has the load {held.max():.15g}, above size_max, {high:.15g}")
        return replace(rows, load_limit=LinearLimit.tightened(self.loads, low, high, k))

    def stored(self, k: int) -> dict[str, Any]:
        low, high = self._range(k)
        return {"size_min": low, "size_max": high, "loads": self.loads}

    def _range(self, k: int) -> tuple[float, float]:
        if self.is_equal:
            return float(len(self.loads) // k), float(-(-len(self.loads) // k))
        return self.least, self.most


def _describe_chain(rows: Indices) -> str:
    others = f", with the {len(rows) - 1:,} that must share its cluster," if len(rows) > 1 else ""
    return f"row {rows[0]}{others}"


def _as_loads(given: Any, n: int) -> Floats:
    loads = np.ones(n) if given is None else as_floats("loads", given)
    if loads.shape != (n,):
        raise ValueError(f"loads has shape {loads.shape}, but must hold one for each of {n} rows")
    low, high = LOADS
    if len(bad := np.flatnonzero(~((loads == 0) | ((low <= loads) & (loads <= high))))):
        raise refusal(f"loads at row {bad[0]}", loads[bad[0]], f"0, or from {low:g} to {high:g}")
    return loads
