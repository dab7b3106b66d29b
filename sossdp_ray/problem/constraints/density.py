"""Dense clusters: no row is far from the rest of its own."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.values import LENGTHS, checked_number, listed_rows
from sossdp_ray.problem.far_pairs import TOLERANCE
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.settings import is_whole, refusal
from sossdp_ray.problem.support import Support, pairs_within


@dataclass(frozen=True)
class Density(Constraint):
    """Each row has at least `neighbors` other rows of its own cluster within the `radius`."""

    radius: float
    neighbors: int

    may_part_equal_rows: ClassVar[bool] = True
    is_general: ClassVar[bool] = True

    def validated(self, rows: Floats) -> "Density":
        radius = checked_number("density's radius", self.radius, LENGTHS)
        if radius is None:
            raise refusal("density's radius", radius, "a number")
        if not (is_whole(self.neighbors) and 0 <= self.neighbors < len(rows)):
            allowed = f"a whole number from 0 to the number of other rows, {len(rows) - 1}"
            raise refusal("density's neighbors", self.neighbors, allowed)
        return Density(radius, int(self.neighbors))

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        n = len(rows)
        pairs = pairs_within(rows.points, self.radius * (1 + TOLERANCE), "density's radius")
        ones, others = np.concatenate([pairs, pairs[:, ::-1]]).T
        neighbours = csr_array((np.ones(len(ones)), (ones, others)), (n, n))
        support = Support(neighbours, owners=np.arange(n), least=self.neighbors)
        self._check_enough_neighbours(support, rows)
        return replace(rows, supports=(*rows.supports, support))

    def stored(self, k: int) -> dict[str, Any]:
        return {"density/limits": np.array([self.radius, self.neighbors])}

    def _check_enough_neighbours(self, support: Support, rows: Instance) -> None:
        clusters = rows.k - len(rows.fixed_centres)
        if clusters * (self.neighbors + 1) > len(rows):
            raise ValueError(
                f"{clusters} clusters with {self.neighbors} neighbors for each row need "
                f"{clusters * (self.neighbors + 1)} rows, and there are {len(rows)}"
            )
        # Rows that must be left out are no neighbours either, so others may follow them.
        is_out = np.zeros(len(rows), np.int64)
        most = rows.leaving_out.most if rows.leaving_out else 0
        while len(lonely := support.lacking(is_out, k=1)):
            is_out[lonely] = 1
            if is_out.sum() > most:
                raise ValueError(
                    f"{listed_rows(np.flatnonzero(is_out))} cannot have {self.neighbors} neighbors "
                    f"within {self.radius:.15g}, and {most:.0f} rows may be left out as outliers"
                )
