"""From the keyword arguments and flags that users give to the constraints that they mean."""

from dataclasses import dataclass
from typing import Any

from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.max_diameter import MaxDiameter
from sossdp_ray.problem.constraints.min_split import MinSplit
from sossdp_ray.problem.constraints.size_limits import SizeLimits

LIMIT_NAMES = ("size_min", "size_max", "max_diameter", "min_split")


@dataclass(frozen=True)
class Limits:
    """Limits on the clusters' sizes and shapes, as the user gave them."""

    size_min: float | None = None
    size_max: float | None = None
    loads: Any = None  # by row; by default 1
    max_diameter: float | None = None
    min_split: float | None = None
    equal_sizes: bool = False  # in place of the first three

    @property
    def has_distances(self) -> bool:
        return self.max_diameter is not None or bool(self.min_split)

    def constraints(self, rows: Floats) -> list[Constraint]:
        """Return the constraints that these set on the `rows`, or raise a `ValueError`."""
        sizes = SizeLimits.of(len(rows), self.size_min, self.size_max, self.loads, self.equal_sizes)
        distances = [MaxDiameter.of(self.max_diameter), MinSplit.of(rows, self.min_split)]
        if not sizes and self.size_max is not None and any(distances):
            # Beside these, a checkpoint's fingerprint has the loads of an infinite `size_max` too.
            sizes = SizeLimits.of(len(rows), 0, None, self.loads, is_equal=False)
        found = [sizes, *distances]
        return [constraint for constraint in found if constraint]
