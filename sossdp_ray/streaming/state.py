"""All that the driver knows of a streamed solve. None of it grows with the rows of a shard."""

import math
from dataclasses import dataclass, field

import numpy as np

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.errors import check_bound
from sossdp_ray.search.records import NodeRecord, Progress, gap_target
from sossdp_ray.streaming.moments import Moments


@dataclass
class Dealing:
    """One way to deal the rows into shards. Those with no bound yet share a spectral one."""

    bounds: Floats  # by shard, as is `costs`
    costs: Floats  # of its best clustering, or 0 before it is solved
    bounded: Moments  # of the shards that have a bound
    rest: float  # the bound of the others

    @classmethod
    def of(cls, count: int, whole: Moments, k: int, rows: int) -> "Dealing":
        none = Moments(np.zeros_like(whole.matrix))
        return cls(np.zeros(count), np.zeros(count), none, whole.bound_without(none, k, rows))

    @property
    def count(self) -> int:
        return len(self.bounds)

    @property
    def bound(self) -> float:
        return (float(self.bounds.sum()) + self.rest) * (1 - EPSILON * (self.count + 8))


@dataclass
class StreamState:
    k: int
    gap: float
    centres: Floats | None = None  # of the incumbent, which gives each row to the nearest
    objective: float = math.inf
    sizes: Indices | None = None  # of its clusters
    lattice_exponent: int = 0  # of the strongest lattice
    lattice_bound: float = 0.0
    dealings: list[Dealing] = field(default_factory=list)  # the latest, and the strongest before it
    node_log: list[NodeRecord] = field(default_factory=list)
    history: list[Progress] = field(default_factory=list)
    nodes: int = 0

    @property
    def strongest_dealing(self) -> Dealing | None:
        """None unless it proves more than the lattice."""
        best = max(self.dealings, key=lambda dealing: dealing.bound, default=None)
        return best if best and best.bound > self.lattice_bound else None

    @property
    def method(self) -> str:
        if dealing := self.strongest_dealing:
            return "shards" if dealing.bounds.any() else "spectral"
        return "lattice" if self.lattice_bound else "shards"

    @property
    def lower_bound(self) -> float:
        dealing = self.strongest_dealing
        bound = dealing.bound if dealing else self.lattice_bound
        check_bound(bound, self.objective, f"method {self.method}")
        return min(bound, self.objective)

    @property
    def is_proved(self) -> bool:
        return self.lower_bound >= gap_target(self.objective, self.gap)

    def log(self, kind: str, size: int, bound: float, cost: float, seconds: float) -> None:
        """Add a line for a lattice or a shard that was solved."""
        record = NodeRecord(
            node=self.nodes,
            parent=-1,
            kind=kind,
            depth=0,
            size=size,
            lower_bound=bound,
            upper_bound=cost,
            rounds=0,
            pair_cuts=0,
            triangle_cuts=0,
            star_cuts=0,
            clique_cuts=0,
            branch_i=-1,
            branch_j=-1,
            seconds=seconds,
            worker="",
        )
        self.node_log.append(record)
        self.nodes += 1
