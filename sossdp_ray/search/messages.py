"""What the driver sends to workers, and what they send back."""

from dataclasses import dataclass, field

import numpy as np

from sossdp_ray import archive
from sossdp_ray.bound.start import Start
from sossdp_ray.instance import Floats, Indices, Instance, Singles
from sossdp_ray.prices.cells import Cells
from sossdp_ray.prices.cover import Cover
from sossdp_ray.prices.fitting import Quote
from sossdp_ray.prices.frame import Frame


@dataclass(frozen=True)
class Brief:
    """What all the tasks of a solve share. On Ray it sits in the object store."""

    instance: Instance
    gap: float
    backend: str
    cuts: bool
    seed: int
    certify: bool


@dataclass(frozen=True)
class NodeTask:
    """Bound one node of the tree or, while no clustering is known, look for a feasible one."""

    id: int
    node: int
    path: Indices  # the branchings from the root: rows of (i, j, 1 if together else 0)
    size: int  # points in its SDP
    labels: Indices | None  # the incumbent, to start from if the inheritance is lost
    parent_task: int = -1  # whose inheritance to start from, if the engine still has it

    @property
    def name(self) -> str:
        return f"node {self.node} (depth {len(self.path)}, size {self.size})"


@dataclass(frozen=True)
class SubsetTask:
    """Bound a weighted subset: to `wanted`, if that is about `gap` below its best clustering."""

    id: int
    instance: Instance
    labels: Indices
    wanted: float
    gap: float
    parent_task: int = -1  # an earlier task on the same subset
    bequeaths: bool = False  # whether its cuts are worth keeping for a later one
    is_hurried: bool = False  # it is expected to stall, and should do so early
    is_brief: bool = False  # one round, for whatever bound that gives

    def target(self, upper: float) -> float:
        return min(max(self.wanted, upper * (1 - 1.2 * self.gap)), upper * (1 - self.gap / 2))

    @property
    def size(self) -> int:
        return len(self.instance)

    @property
    def name(self) -> str:
        return f"subset {self.id} (size {self.size})"


@dataclass(frozen=True)
class PriceTask:
    """Fit prices, and cover what they let a cluster earn, in about `cells` cells or fewer."""

    id: int
    size: int  # of a node that takes as much memory
    labels: Indices
    target: float
    bound: float  # what is proved already
    cells: float
    frame: Frame | None  # with `start`, where an earlier fit ended
    start: Quote | None
    parent_task: int = -1

    @property
    def name(self) -> str:
        return f"prices {self.id}"


@dataclass(frozen=True)
class CellTask:
    """Cover one cell that a `PriceTask` deferred. The last three are as in `Pricing`."""

    id: int
    size: int  # of a node that takes as much memory
    frame: Frame
    prices: Floats
    cell: Cells
    goal: float
    margin: float
    most: float
    parent_task: int = -1

    @property
    def name(self) -> str:
        return f"cell {self.id}"


Task = NodeTask | SubsetTask | PriceTask | CellTask


@dataclass
class Signals:
    """What can reach a task while it runs."""

    target: float  # a node with this bound, on the brief's instance, is pruned
    stop: bool = False


@dataclass(frozen=True)
class Desk:
    """What a task has to work with."""

    brief: Brief
    signals: Signals
    threads: int

    def evidence(self, arrays: archive.Arrays) -> bytes | None:
        return archive.pack(arrays) if self.brief.certify else None

    def rng(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.brief.seed, number])


@dataclass(frozen=True)
class Hint:
    """A place to start the heuristic from: a factor of Z, or centres."""

    seed: int
    factor: Singles | None = None
    centres: Floats | None = None


@dataclass(frozen=True)
class Candidate:
    """A feasible clustering of the brief's instance."""

    labels: Indices
    cost: float


@dataclass(frozen=True)
class Proved:
    """A valid lower bound for a task, with what a certificate needs to show it."""

    task: int
    bound: float
    evidence: bytes | None = field(repr=False)


@dataclass(frozen=True)
class Pricing:
    """What a `PriceTask` leaves. It has a `cover` if one was affordable and worth its time."""

    frame: Frame
    quote: Quote
    is_spent: bool  # no larger cover would prove more
    cover: Cover | None = None
    bound: float = 0.0  # proved, if none of the deferred cells gives a lower one
    goal: float = 0.0  # with `margin`, for the `Survey` of each deferred cell
    margin: float = 0.0
    most: float = 0.0  # cells to measure in each


@dataclass(frozen=True)
class Finished:
    """A task's last message."""

    proved: Proved
    seconds: float = 0.0
    rounds: int = 0
    cuts: tuple[int, int, int, int] = (0, 0, 0, 0)
    pair: tuple[int, int] | None = None  # to branch on, unless the bound is enough
    final: bool = False  # no work can raise this node's bound, or this subset's SDP has stalled
    candidate: Candidate | None = None  # for a subset that was not stopped, its best clustering
    centres: Floats | None = None  # of a subset's best clustering, or that a cover gave way to
    worker: str = ""
    inheritance: Start | None = None  # the engine keeps this; the driver never sees it
    pricing: Pricing | None = None


@dataclass(frozen=True)
class Lost:
    """A task ended without an answer, as when its machine died."""

    task: int
    reason: str


@dataclass(frozen=True)
class Notice:
    """Something to tell the user."""

    text: str


Report = Hint | Proved | Finished  # from a task to its engine
Message = Candidate | Proved | Finished | Lost | Notice  # from an engine to the driver
