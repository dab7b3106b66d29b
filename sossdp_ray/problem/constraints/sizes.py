"""The least and the greatest size, or load, of each cluster."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.cluster_limits import ClusterLimits
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.values import LOADS, checked_number
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit, tolerance
from sossdp_ray.problem.settings import refusal
from sossdp_ray.problem.tables import as_floats


@dataclass(frozen=True)
class Sizes(Constraint):
    """The `loads` of each cluster's rows sum to a value from `min` to `max`, both included.

    Each limit is a number, or k numbers, of which cluster c has the c-th. A row's load is 1 by
    default, whatever its weight. Several `Sizes` may be given, such as for weight and volume.
    """

    min: Any = None
    max: Any = None
    loads: Any = None

    may_part_equal_rows: ClassVar[bool] = True
    suits_pair_costs: ClassVar[bool] = True

    def validated(self, rows: Floats) -> "Sizes":
        if self.min is None and self.max is None:
            raise ValueError("loads count towards size_min and size_max: give one of those")
        least = _as_limits("size_min", self.min, unset=0.0)
        most = _as_limits("size_max", self.max, unset=math.inf)
        return replace(self, min=least, max=most, loads=_as_loads(self.loads, len(rows)))

    def beside(self, others: list[Constraint]) -> "Sizes":
        is_uniform = np.ndim(self.min) == np.ndim(self.max) == 0
        if is_uniform and not any(each.is_general or isinstance(each, Sizes) for each in others):
            return self
        return SizesByCluster(self.min, self.max, self.loads)

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        least, most = self.ranges(rows.k)
        self._check_possible(rows, chains)
        # An instance has only one `load_limit`, and that must count every row.
        if rows.leaving_out or rows.cluster_limits:
            return rows
        widest = LinearLimit.tightened(self.loads, float(least.min()), float(most.max()), rows.k)
        return replace(rows, load_limit=widest)

    def stored(self, k: int) -> dict[str, Any]:
        least, most = self.ranges(k)
        return {"size_min": least[0], "size_max": most[0], "loads": self.loads}

    def described(self, labels: Indices, k: int) -> dict[str, list[str]]:
        least, most = self.ranges(k)
        cells = []
        for c in range(k):
            limits = [f"at least {least[c]:,.10g}"] if least[c] else []
            limits += [f"at most {most[c]:,.10g}"] if most[c] < math.inf else []
            cells.append("; ".join([f"{self.loads[labels == c].sum():,.10g}", *limits]))
        return {"Load": cells}

    def ranges(self, k: int) -> tuple[Floats, Floats]:
        """Return the least and the most load of each cluster."""
        for name, limit in (("size_min", self.min), ("size_max", self.max)):
            if np.ndim(limit) and len(limit) != k:
                raise ValueError(f"{name} has {len(limit)} numbers, but must have 1, or k={k}")
        return np.full(k, self.min, float), np.full(k, self.max, float)

    def _check_possible(self, rows: Instance, chains: Indices) -> None:
        k = rows.k
        least, most = self.ranges(k)
        total = float(self.loads.sum())
        room = tolerance(self.loads, total)
        if (least > most).any():
            c = (least > most).argmax()
            whose = f" of cluster {c}" if np.ndim(self.min) + np.ndim(self.max) else ""
            raise ValueError(
                f"size_min{whose} is {least[c]:.15g}, which is above size_max, {most[c]:.15g}"
            )
        outliers = int(min(rows.leaving_out.most, len(rows))) if rows.leaving_out else 0
        kept = float(np.sort(self.loads)[:-outliers].sum()) if outliers else total
        if most.sum() < kept - room:
            less = f" without the {outliers} heaviest" if outliers else ""
            raise ValueError(
                f"k={k} clusters of size_max {_shown(most)} hold {most.sum():.15g}, and the rows' "
                f"total{less} is {kept:.15g}"
            )
        if least.sum() > total + room:
            raise ValueError(
                f"k={k} clusters of size_min {_shown(least)} need {least.sum():.15g}, and the "
                f"rows' total is {total:.15g}"
            )
        held = np.bincount(chains, self.loads)
        if np.count_nonzero(held[chains] > most.max() + room) > outliers:
            chain = _describe_chain(np.flatnonzero(chains == held.argmax()))
            raise ValueError(
                f"{chain} has the load {held.max():.15g}, above size_max, {most.max():.15g}"
            )


class EqualSizes(Sizes):
    """The clusters' numbers of rows differ by at most one."""

    def validated(self, rows: Floats) -> Sizes:
        return EqualSizes(loads=np.ones(len(rows)))

    def beside(self, others: list[Constraint]) -> Sizes:
        if any(each.is_general for each in others):
            raise ValueError(
                "beside the other constraints, give --equal-sizes as --size-min and --size-max"
            )
        return self

    def ranges(self, k: int) -> tuple[Floats, Floats]:
        mean = len(self.loads) / k
        return np.full(k, float(math.floor(mean))), np.full(k, float(math.ceil(mean)))


class SizesByCluster(Sizes):
    """The general form. The widest range is also given to the searches that know only one."""

    is_general: ClassVar[bool] = True
    suits_pair_costs: ClassVar[bool] = False

    @property
    def title(self) -> str:
        return "Sizes that differ by cluster, or stand beside other limits,"

    def imposed_on(self, rows: Instance, chains: Indices) -> Instance:
        least, most = self.ranges(rows.k)
        below = [tolerance(self.loads, each) - each if each else math.inf for each in least]
        above = [each + tolerance(self.loads, each) for each in most]
        limits = ClusterLimits(
            loads=np.column_stack([self.loads, -self.loads]), most=np.column_stack([above, below])
        )
        rows = super().imposed_on(rows, chains)
        return replace(rows, cluster_limits=limits.and_also(rows.cluster_limits))

    def stored(self, k: int) -> dict[str, Any]:
        return {"sizes/ranges": np.column_stack(self.ranges(k)), "sizes/loads": self.loads}


def _as_limits(name: str, given: Any, unset: float) -> Any:
    """Return one number, or an array of one for each cluster."""
    is_list = isinstance(given, list | tuple) or np.ndim(given) > 0
    values = list(given) if is_list else [given]
    checked = (checked_number(name, each, LOADS, may_be_infinite=unset > 0) for each in values)
    limits = np.array([unset if each is None else each for each in checked])
    return float(limits[0]) if len(limits) == 1 else limits


def _shown(limits: Floats) -> str:
    shown = limits if np.any(limits != limits[0]) else limits[:1]
    return ", ".join(f"{each:.15g}" for each in shown)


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
