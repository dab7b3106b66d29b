"""The answer, and the record of how it was reached."""

import html
import math
from dataclasses import dataclass, field, replace
from typing import Any

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.search.records import (
    PROVISO,
    TOO_FINE,
    NodeRecord,
    Progress,
    Status,
    percent_above,
    relative_gap,
    rounded,
)

__all__ = ["NodeRecord", "Progress", "Result", "Status", "finite"]

RESULT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Result:
    """A clustering, and a proved bound on how much better any other can be.

    With no clustering, `labels` and `centers` are None and `objective` is infinite. So is
    `lower_bound` once the constraints are proved infeasible. Kernels and graphs have no `centers`.
    Streamed data has no `labels`.
    """

    status: Status
    labels: Indices | None = field(repr=False)  # -1 for an outlier
    centers: Floats | None = field(repr=False)
    objective: float
    lower_bound: float
    gap: float
    nodes: int
    seconds: float
    n: int
    d: int
    k: int
    method: str  # what gave the bound, as the option of that name has it
    initial_objective: float | None = field(default=None, repr=False)  # of `initial_labels`
    indices: dict[str, float] = field(default_factory=dict, repr=False)  # filled in by `sweep`
    node_log: tuple[NodeRecord, ...] = field(default=(), repr=False)
    history: tuple[Progress, ...] = field(default=(), repr=False)
    cause: str = field(default="", repr=False)  # of the status `memory_limit`, as a sentence
    constrained: bool = field(default=False, repr=False)  # so a free clustering may cost less
    criterion: str = field(default="k-means", repr=False)  # the name of the objective
    medoids: Indices | None = field(default=None, repr=False)  # each cluster's row, in k-medoids

    @property
    def has_clustering(self) -> bool:
        return math.isfinite(self.objective)

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values, where None stands for infinity; without the logs."""
        fields: dict[str, Any] = {"version": RESULT_VERSION, "status": self.status.value}
        for name in ("objective", "lower_bound", "gap", "nodes", "seconds", "n", "d", "k"):
            fields[name] = finite(getattr(self, name))
        fields["method"] = self.method
        if self.criterion != "k-means":
            fields["criterion"] = self.criterion
        if self.initial_objective is not None:
            fields["initial_objective"] = self.initial_objective
            fields["initial_gap"] = relative_gap(self.initial_objective, self.lower_bound)
        fields |= {name: finite(value) for name, value in self.indices.items()}
        if self.medoids is not None:
            fields["medoids"] = self.medoids.tolist()
        fields["labels"] = None if self.labels is None else self.labels.tolist()
        fields["centers"] = None if self.centers is None else self.centers.tolist()
        return fields

    def verdict(self) -> str:
        """What was proved, in plain words, and why no more if the searches ran out."""
        clusters = f"{self.k} cluster{'s' * (self.k != 1)}"
        if self.status is Status.INFEASIBLE:
            return f"No clustering into {clusters} can keep all the constraints."
        if not self.has_clustering:
            proviso = " that keeps all the constraints" if self.constrained else ""
            return f"The solve stopped before it found a clustering{proviso}."
        if self.method == "heuristic" and self.gap > 0:
            return (
                f"This is the best clustering into {clusters} that was found. No bound was sought."
            )
        if self.gap >= 1 and self.criterion != "k-means":
            found = f"This is the best clustering into {clusters} that was found"
            return f"{found}. No useful bound is proved. {self.cause}".rstrip()
        points = "vertices" if self.criterion.endswith("cut") else "points"
        start = f"No clustering of these {self.n:,} {points} into {clusters}{self._proviso} is"
        if self.gap == 0:
            return f"{start} better than this one."
        proved = f"{start} more than {percent_above(self.gap)} better than this one."
        return f"{proved} {self.cause}".rstrip()

    def sentences(self) -> list[str]:
        """The verdict, and what it says of the initial labels."""
        if self.initial_objective is None:
            return [self.verdict()]
        cost = self.initial_objective
        at_most = percent_above(relative_gap(cost, self.lower_bound))
        saving = relative_gap(cost, self.objective)
        found = (
            f"This one is {100 * saving:.3g}% better."
            if saving > 1e-12
            else "No better one was found."
        )
        return [
            self.verdict(),
            f"The initial labels cost {cost:.6g}, and no clustering{self._proviso} is more than "
            f"{at_most} better than they are. {found}",
        ]

    def facts(self) -> list[tuple[str, str]]:
        """The summary, as (name, value) rows."""
        rows = [("status", self.status.value)]
        named = "" if self.criterion == "k-means" else f" ({self.criterion})"
        if self.has_clustering:
            rows += [
                ("objective", f"{self.objective:.6g}{named}"),
                ("lower bound", f"{rounded(self.lower_bound, 6, math.floor):.6g}"),
                ("gap", f"{rounded(self.gap, 3, math.ceil):.2e}"),
                ("method", self.method),
            ]
        return [*rows, ("nodes", f"{self.nodes:,}"), ("seconds", f"{self.seconds:.2f}")]

    @property
    def _proviso(self) -> str:
        return PROVISO if self.constrained else ""

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(v)}</td></tr>" for name, v in self.facts()
        )
        return f"<p>{html.escape(' '.join(self.sentences()))}</p><table>{rows}</table>"


def rebounded(result: Result, objective: float, bound: float, gap: float) -> Result:
    """The result with these bounds. It stays `optimal` only if they prove the `gap`."""
    bound = max(min(bound, objective), 0.0)
    proved = relative_gap(objective, bound)
    result = replace(result, objective=objective, lower_bound=bound, gap=proved)
    if result.status is Status.OPTIMAL and proved > gap:
        return replace(result, status=Status.MEMORY_LIMIT, cause=TOO_FINE)
    return result


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
