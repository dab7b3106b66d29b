"""From the keyword arguments and flags that users give to the constraints that they mean."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.constraints.balance import Balance
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.density import Density
from sossdp_ray.problem.constraints.fixed_centers import FixedCenters
from sossdp_ray.problem.constraints.max_diameter import MaxDiameter
from sossdp_ray.problem.constraints.min_split import MinSplit
from sossdp_ray.problem.constraints.outliers import Outliers
from sossdp_ray.problem.constraints.sizes import EqualSizes, Sizes
from sossdp_ray.problem.settings import refusal

LIMIT_NAMES = ("size_min", "size_max", "max_diameter", "min_split")
KINDS = (Outliers, FixedCenters, Sizes, Balance, Density)  # in the order in which they are imposed


@dataclass(frozen=True)
class Limits:
    """All the constraints but the links, as the user gave them."""

    size_min: Any = None
    size_max: Any = None
    loads: Any = None  # by row; by default 1
    max_diameter: float | None = None
    min_split: float | None = None
    equal_sizes: bool = False  # in place of the first three
    listed: tuple[Constraint, ...] = ()  # see `as_listed`

    @property
    def has_distances(self) -> bool:
        return self.max_diameter is not None or bool(self.min_split)

    @property
    def may_be_general(self) -> bool:
        sizes = self.size_min, self.size_max
        return bool(self.listed) or any(isinstance(each, Iterable) for each in sizes)

    def constraints(self, rows: Floats) -> list[Constraint]:
        """Return the constraints that these set on the `rows`, or raise a `ValueError`."""
        distances = [MaxDiameter.of(self.max_diameter), MinSplit.of(rows, self.min_split)]
        given = [*self._sizes(rows, any(distances)), *self.listed]
        in_order = (each for kind in KINDS for each in given if isinstance(each, kind))
        found: list[Constraint] = [each.validated(rows) for each in in_order]
        for kind in KINDS:
            if kind.comes_first and sum(isinstance(each, kind) for each in found) > 1:
                raise ValueError(f"constraints has several {kind.__name__}, but may have only one")
        found += filter(None, distances)
        return [each.beside(found[:at] + found[at + 1 :]) for at, each in enumerate(found)]

    def _sizes(self, rows: Floats, has_distances: bool) -> list[Constraint]:
        has_limit = self.size_min is not None or self.size_max is not None
        if self.equal_sizes and has_limit:
            raise ValueError("--equal-sizes takes the place of --size-min and --size-max")
        if not has_limit and self.loads is None:
            return [EqualSizes()] if self.equal_sizes else []
        sizes = Sizes(self.size_min, self.size_max, self.loads).validated(rows)
        is_void = self.size_min is None and isinstance(sizes.max, float) and sizes.max == math.inf
        # Beside a distance, a checkpoint's fingerprint has the loads of an infinite limit too.
        return [] if is_void and not has_distances else [sizes]


def as_listed(constraints: Any) -> tuple[Constraint, ...]:
    """Return the argument `constraints`, which may be None, one of them or several."""
    if constraints is None:
        return ()
    is_list = isinstance(constraints, Iterable) and not isinstance(constraints, str)
    listed = tuple(constraints) if is_list else (constraints,)
    for each in listed:
        if not isinstance(each, KINDS):
            names = ", ".join(kind.__name__ for kind in KINDS)
            raise refusal("one of the constraints", each, f"one of {names}")
    return listed
