"""Fair clusters: each holds the groups in about the shares that all the rows do."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices, by_first_appearance
from sossdp_ray.problem.cluster_limits import ClusterLimits
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.values import as_names, listed_rows
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.settings import refusal

MOST_GROUPS = 50
TOLERANCE = 1e-9  # a share that misses its limit by more than this breaks it


@dataclass(frozen=True)
class Balance(Constraint):
    """In each cluster, each group's share of the rows is `within` this of its share of all rows.

    `groups` has a name or a number for each row. Weights play no part in the shares.
    """

    groups: Any
    within: float

    may_part_equal_rows: ClassVar[bool] = True
    is_general: ClassVar[bool] = True

    def validated(self, rows: Floats) -> "Balance":
        groups = as_names("groups", self.groups, len(rows)).copy()
        if (count := len(np.unique(groups))) > MOST_GROUPS:
            raise ValueError(
                f"there are {count:,} groups to balance, and the most is {MOST_GROUPS}"
            )
        is_real = isinstance(self.within, numbers.Real) and not isinstance(self.within, bool)
        if not (is_real and 0 <= self.within <= 1):
            raise refusal("balance's within", self.within, "a share from 0 to 1")
        return Balance(groups, float(self.within))

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        """A share is at most s if the sum of (1 for a member, or else 0) less s is at most 0."""
        sizes = np.bincount(self._numbers)
        self._check_enough_members(sizes, rows.k - len(rows.fixed_centres))
        limited = 1 if len(sizes) == 2 else len(sizes)  # one of two shares settles the other
        is_member = self._numbers[:, None] == np.arange(limited)
        shares = sizes[:limited] / len(rows)
        within = self.within + TOLERANCE
        loads = np.hstack([is_member - (shares + within), (shares - within) - is_member])
        limits = ClusterLimits(loads, most=np.zeros((rows.k, 2 * limited)))
        return replace(rows, cluster_limits=limits.and_also(rows.cluster_limits))

    def stored(self, k: int) -> dict[str, Any]:
        return {"balance/groups": self._numbers, "balance/within": np.array([self.within])}

    def described(self, labels: Indices, k: int) -> dict[str, list[str]]:
        overall = np.bincount(self._numbers) / len(labels)
        cells = []
        for c in range(k):
            counts = np.bincount(self._numbers[labels == c], minlength=len(overall))
            shares = [
                f"{self._name(group)}: {count / counts.sum():.1%} against {overall[group]:.1%}"
                for group, count in enumerate(counts if counts.any() else [])
            ]
            cells.append("; ".join(shares))
        return {"Groups' shares": cells}

    @cached_property
    def _numbers(self) -> Indices:
        return by_first_appearance(self.groups)

    def _name(self, group: int) -> str:
        return str(self.groups[np.argmax(self._numbers == group)])[:40]

    def _check_enough_members(self, sizes: Indices, clusters: int) -> None:
        shares = sizes / sizes.sum()
        is_too_small = (sizes < clusters) & (shares > self.within + TOLERANCE)
        if is_too_small.any():
            group = int(is_too_small.argmax())
            raise ValueError(
                f"balance within {self.within:g} needs the group {self._name(group)!r} in each of "
                f"{clusters} clusters, as its share is {shares[group]:.3g}, but it has only "
                f"{listed_rows(np.flatnonzero(self._numbers == group))}"
            )
