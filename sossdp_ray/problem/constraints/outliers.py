"""Rows that may be left out of every cluster."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.values import COSTS, checked_number
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.leaving_out import LeavingOut
from sossdp_ray.problem.settings import is_whole, refusal


@dataclass(frozen=True)
class Outliers(Constraint):
    """Up to `count` rows, or any number, are left out with the label -1.

    Each costs `cost` times its weight. An outlier is in no cluster: it adds no load, needs no
    neighbours, and keeps every cannot-link and limit on distance. Must-linked rows are left out
    together or not at all.
    """

    count: int | None = None
    cost: float = 0.0

    may_part_equal_rows: ClassVar[bool] = True
    is_general: ClassVar[bool] = True
    comes_first: ClassVar[bool] = True

    def validated(self, rows: Floats) -> "Outliers":
        if self.count is not None and not (is_whole(self.count) and self.count >= 0):
            raise refusal("the count of outliers", self.count, "a whole number, 0 or more")
        cost = checked_number("the cost of an outlier", self.cost, COSTS) or 0.0
        if self.count is None and not cost:
            raise ValueError(
                "any number of outliers at no cost leaves nothing to cluster: "
                "give a count, or a cost above 0"
            )
        return Outliers(None if self.count is None else min(int(self.count), len(rows)), cost)

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        n = len(rows)
        leaving_out = LeavingOut(self.cost, self._most, rows=np.ones(n), scatters=np.zeros(n))
        return replace(rows, leaving_out=leaving_out)

    def stored(self, k: int) -> dict[str, Any]:
        return {"outliers": np.array([self._most, self.cost])}

    @property
    def _most(self) -> float:
        return math.inf if self.count is None else float(self.count)
