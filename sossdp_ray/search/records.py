"""What the driver says of a solve: its status, its progress, and each node."""

import math
from enum import StrEnum
from typing import Any, NamedTuple

PROVISO = " that keeps the constraints"  # follows "no clustering", if there are any
MAX_HISTORY = 2000  # points; past this, every other one is dropped

TOO_FINE = "The rest of the gap is lost in rounding: ask for a wider gap."


class Status(StrEnum):
    """Why a solve ended. Each compares equal to its name in lower case."""

    OPTIMAL = "optimal"
    TIME_LIMIT = "time_limit"
    NODE_LIMIT = "node_limit"
    MEMORY_LIMIT = "memory_limit"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"


def relative_gap(objective: float, lower_bound: float) -> float:
    """0 when the bound meets the objective, and infinite while no clustering is known."""
    if lower_bound >= objective:
        return 0.0
    if objective == 0 or not math.isfinite(objective):
        return math.inf
    return (objective - lower_bound) / abs(objective)


def gap_target(objective: float, gap: float) -> float:
    """A bound that proves `gap`, with room for the last digits of the final objective."""
    allowed = gap - min(1e-11, gap / 100)
    return objective * (1 - allowed if objective >= 0 else 1 + allowed)


class Progress(NamedTuple):
    """A solve as it stands. `lower_bound` is proved."""

    seconds: float
    upper_bound: float
    lower_bound: float
    nodes: int
    open_nodes: int
    busy_workers: int
    k: int
    is_last: bool = False

    @property
    def gap(self) -> float:
        return relative_gap(self.upper_bound, self.lower_bound)

    def line(self) -> str:
        lower = rounded(self.lower_bound, 7, math.floor)
        gap = rounded(self.gap, 3, math.ceil)
        return (
            f"upper {self.upper_bound:.7g}  lower {lower:.7g}  gap {gap:.2e}  "
            f"nodes {self.nodes} ({self.open_nodes} open)  {self.seconds:.1f} s"
        )


def add_to_history(history: list[Progress], progress: Progress) -> None:
    """Append `progress`, if a bound has moved."""
    bounds = progress.upper_bound, progress.lower_bound
    if not history or (history[-1].upper_bound, history[-1].lower_bound) != bounds:
        if len(history) >= MAX_HISTORY:
            del history[1::2]
        history.append(progress)


class NodeRecord(NamedTuple):
    """One bound computed. A subset has its own bounds, and prices and cells the whole solve's."""

    node: int
    parent: int  # -1 for a root, and outside the tree
    kind: str  # its method's name, or "subset", "cell", "shard" or "feasibility"
    depth: int
    size: int
    lower_bound: float
    upper_bound: float
    rounds: int
    pair_cuts: int
    triangle_cuts: int
    star_cuts: int
    clique_cuts: int
    branch_i: int  # the input rows branched on, or -1
    branch_j: int
    seconds: float
    worker: str


def rounded(value: float, digits: int, direction: Any) -> float:
    """`value` to `digits` digits by `math.floor` or `math.ceil`, so that a claim stays true."""
    if value == 0 or not math.isfinite(value):
        return value
    unit = 10.0 ** (math.floor(math.log10(abs(value))) - digits + 1)
    return float(direction(value / unit) * unit)


def percent_above(share: float) -> str:
    """A share as a percentage, rounded up to two digits."""
    value = min(rounded(100 * max(share, 1e-14), 2, math.ceil), 100.0)
    return f"{value:.13f}".rstrip("0").rstrip(".") + "%"


for _public in (Status, Progress, NodeRecord):  # pickles name the module, so it must never change
    _public.__module__ = "sossdp_ray.result"


class Ending(NamedTuple):
    """How a search ended."""

    status: Status
    cause: str  # why no search could go on, if the status is `MEMORY_LIMIT`
