"""The greatest distance between two rows of one cluster."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.values import LENGTHS, checked_number
from sossdp_ray.problem.far_pairs import FarPairs
from sossdp_ray.problem.instance import Instance


@dataclass(frozen=True)
class MaxDiameter(Constraint):
    limit: float

    @property
    def title(self) -> str:
        return "max_diameter"

    @classmethod
    def of(cls, max_diameter: Any) -> "MaxDiameter | None":
        """Validate the user's option. Return None if it sets no limit."""
        limit = checked_number("max_diameter", max_diameter, LENGTHS, may_be_infinite=True)
        return None if limit is None else cls(limit)

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        far_pairs = FarPairs(rows.points, np.arange(len(rows)), self.limit)
        if not rows.leaving_out:  # or else a chain that is too wide can be left out
            together = chains if rows.k > 1 else np.zeros_like(chains)
            self._check_chains(far_pairs, rows.points, together)
        return replace(rows, far_pairs=far_pairs)

    def stored(self, k: int) -> dict[str, Any]:
        return {"max_diameter": self.limit}

    def _check_chains(self, far_pairs: FarPairs, points: Floats, chains: Indices) -> None:
        pairs = next(far_pairs.breaches(chains), None)
        if pairs is not None:
            i, j = sorted(pairs[0].tolist())
            distance = np.linalg.norm(points[i] - points[j])
            raise ValueError(
                f"rows {i} and {j} must share a cluster, but are {distance:.6g} apart, above "
                f"max_diameter, {self.limit:.15g}"
            )
