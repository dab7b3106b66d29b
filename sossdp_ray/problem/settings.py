"""The options of a solve, checked once."""

import math
import numbers
import os
from dataclasses import dataclass
from typing import Any

ENGINES = ("auto", "local", "ray")
BACKENDS = ("admm", "clarabel")
METHODS = (
    "auto",
    "tree",
    "subsets",
    "prices",
    "lattice",
    "line",
    "spectral",
    "types",
    "anchors",
    "enumeration",
    "medoids",
    "heuristic",
)
KERNELS = (
    "rbf",
    "laplacian",
    "poly",
    "polynomial",
    "sigmoid",
    "linear",
    "cosine",
    "chi2",
    "additive_chi2",
    "precomputed",
)
CUTS = ("normalized", "ratio")
ORDERS = ("best", "depth", "breadth")

LEAST_GAP = 1e-9  # every bound is less a margin for rounding, so a gap of 0 cannot be proved
CLARABEL_POINTS = 100  # its memory grows as n^4, and its time as n^6


@dataclass(frozen=True)
class Settings:
    """See `sossdp_ray.solve` for the meaning of each."""

    gap: float | None = None
    time_limit: float | None = None
    node_limit: int | None = None
    seed: int = 0
    engine: str = "auto"
    address: str | None = None
    workers: int | None = None
    dashboard: bool = False
    backend: str = "admm"
    method: str = "auto"
    order: str = "best"
    cuts: bool = True
    starts: int | None = None
    checkpoint: str | os.PathLike[str] | None = None
    certificate: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.gap is not None and not (_is_real(self.gap) and LEAST_GAP <= self.gap < 1):
            raise refusal("gap", self.gap, f"a number from {LEAST_GAP:g} up to, but not, 1")
        if self.time_limit is not None and not (_is_real(self.time_limit) and self.time_limit >= 0):
            raise refusal("time_limit", self.time_limit, "a number of seconds, 0 or more")
        for name, least in (("node_limit", 0), ("workers", 1), ("starts", 1), ("seed", 0)):
            value = getattr(self, name)
            if (value is not None or name == "seed") and not (is_whole(value) and value >= least):
                raise refusal(name, value, f"a whole number, {least} or more")
        choices = {"engine": ENGINES, "backend": BACKENDS, "method": METHODS, "order": ORDERS}
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                raise refusal(name, getattr(self, name), "one of " + ", ".join(allowed))
        for name in ("cuts", "dashboard"):
            if getattr(self, name) not in (True, False):
                raise refusal(name, getattr(self, name), "True or False")
        for name in ("checkpoint", "certificate"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str | os.PathLike) and str(value)):
                raise refusal(name, value, "a path")
        if self.address is not None and not (isinstance(self.address, str) and self.address):
            raise refusal("address", self.address, "HOST:PORT of a Ray cluster, or 'auto'")
        if self.engine == "local" and (self.address or self.dashboard):
            raise refusal("engine", self.engine, "auto or ray, given an address or a dashboard")

    def wants(self, method: str) -> bool:
        """Whether to run a search with no nodes' SDPs. Under `auto`, an SDP option bars those."""
        return self.method == method or (
            self.method == "auto" and self.backend == "admm" and self.cuts
        )

    def gap_for(self, rows: int) -> float:
        """The gap asked for, or else the paper's for data of this size."""
        if self.gap is not None:
            return float(self.gap)
        return 1e-4 if rows < 1000 else 1e-3


def refusal(name: str, value: object, allowed: str) -> ValueError:
    """The error for a bad argument, on one short line."""
    shown = " ".join((str(value) if isinstance(value, numbers.Number) else repr(value)).split())
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    return ValueError(f"{name} is {shown}, but must be {allowed}")


def is_whole(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)
