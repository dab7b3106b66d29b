"""Clusters whose centres are given, such as existing depots."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.settings import refusal
from sossdp_ray.problem.tables import as_floats

FARTHEST = 1e100  # of a coordinate, so that weighted squares stay in range


@dataclass(frozen=True)
class FixedCenters(Constraint):
    """Clusters 0 to m - 1, of the k, have these m `centers`. Only they may be empty."""

    centers: Any

    may_part_equal_rows: ClassVar[bool] = True
    is_general: ClassVar[bool] = True
    comes_first: ClassVar[bool] = True
    has_coordinates: ClassVar[bool] = True

    def validated(self, rows: Floats) -> "FixedCenters":
        centres = as_floats("the fixed centers", self.centers)
        columns = rows.shape[1]
        if centres.ndim == 1 and (columns == 1 or len(centres) == columns):
            centres = centres.reshape(-1, columns)
        if centres.ndim != 2 or centres.shape[1] != columns or not len(centres):
            raise ValueError(
                f"the fixed centers have shape {centres.shape}, but must be one or more rows of "
                f"{columns} numbers, as the points are"
            )
        if not (is_in_range := np.abs(centres) <= FARTHEST).all():
            row, column = np.argwhere(~is_in_range)[0]
            place = f"fixed center {row}, column {column}"
            raise refusal(place, centres[row, column], f"a number within ±{FARTHEST:g}")
        if np.abs(rows).max() > FARTHEST:
            raise ValueError(f"beside fixed centers, the points must be within ±{FARTHEST:g}")
        return FixedCenters(np.array(centres, order="C"))

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        if len(self.centers) > rows.k:
            raise ValueError(
                f"there are {len(self.centers)} fixed centers, but k is {rows.k}, and counts them"
            )
        return replace(rows, fixed_centres=self.centers)

    def described(self, labels: Indices, k: int) -> dict[str, list[str]]:
        return {"Centre": ["fixed" if c < len(self.centers) else "its mean" for c in range(k)]}

    def stored(self, k: int) -> dict[str, Any]:
        return {"fixed_centers": self.centers}
