"""All that the driver and the engines know of a search and its tasks.

Bounds and clusterings here are those of the reduced instance.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from sossdp_ray.model.instance import Indices, Instance
from sossdp_ray.model.saved import Saved
from sossdp_ray.system import archive

Outcome = TypeVar("Outcome")

NO_EVIDENCE = -1  # in place of the number under which the driver stored a bound's evidence
NO_TASK = -1


@dataclass(frozen=True)
class Common:
    """What all the tasks of a solve share. On Ray it sits in the object store."""

    instance: Instance
    gap: float
    backend: str
    cuts: bool
    seed: int
    certify: bool


@dataclass
class Signals:
    """What can reach a task while it runs."""

    target: float  # a bound of this much proves the gap
    stop: bool = False


@dataclass(frozen=True)
class TaskContext:
    common: Common
    signals: Signals
    threads: int

    def stopped(self) -> bool:
        return self.signals.stop

    def evidence(self, arrays: archive.Arrays) -> bytes | None:
        """The arrays as a certificate's leaf, if a certificate is wanted."""
        return archive.pack(arrays) if self.common.certify else None

    def rng(self, task: int) -> np.random.Generator:
        return np.random.default_rng([self.common.seed, task])


@dataclass(frozen=True)
class Candidate:
    """A feasible clustering."""

    labels: Indices
    cost: float


class Hint(ABC):
    """A place to start the heuristic from."""

    @abstractmethod
    def follow(self, common: Common, signals: Signals) -> Candidate | None: ...


@dataclass(frozen=True)
class Proved:
    """A valid lower bound for a task's part of the problem, with what a certificate needs of it."""

    task: int
    bound: float = 0.0
    evidence: bytes | None = field(default=None, repr=False)


class WarmStart(Protocol):
    """What a task leaves for later ones. The engine keeps it, and may lose it."""

    @property
    def nbytes(self) -> int: ...


@dataclass(frozen=True)
class Finished(Generic[Outcome]):
    """A task's last message. Only its own search reads the `outcome`."""

    proved: Proved
    outcome: Outcome
    candidate: Candidate | None = None
    warm_start: WarmStart | None = None  # the driver never sees it
    seconds: float = 0.0  # filled in by the engine, as is `worker`
    worker: str = ""


Report = Hint | Proved | Finished[Any]  # from a task to its engine


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """A piece of work that any worker can run, given only its context."""

    id: int
    size: int  # the points of an SDP that takes as much memory
    warm_from: int = NO_TASK  # the task whose warm start it would like

    @property
    @abstractmethod
    def name(self) -> str:
        """For logs and the dashboard."""

    @property
    def reports_early(self) -> bool:
        """Whether its reports should be passed on before it ends, which costs the driver more."""
        return False

    @abstractmethod
    def run(self, context: TaskContext, warm_start: Any) -> Iterator[Report]:
        """Yield hints and bounds as they come, and last a `Finished`."""


@dataclass(frozen=True)
class CutCounts:
    pair: int = 0
    triangle: int = 0
    star: int = 0  # with three leaves or more
    clique: int = 0


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What a search makes of a finished task: a line for the node log, and perhaps a hint."""

    kind: str
    node: int
    size: int
    parent: int = -1
    depth: int = 0
    bound: float | None = None  # unless the task bounds nothing on its own
    own_cost: float | None = None  # if `bound` is for another problem: that one's upper bound
    rounds: int = 0
    cuts: CutCounts = CutCounts()
    pair: tuple[int, int] | None = None  # that it was branched on
    hint: Hint | None = None


class Search(Protocol):
    """One way to prove a bound. It is paused by not being asked for tasks."""

    method: ClassVar[str]

    @property
    def bound(self) -> float:
        """Proved, whatever tasks are running."""

    @property
    def waiting(self) -> int:
        """At most this many tasks are ready to be handed out."""

    @property
    def size(self) -> int:
        """About the `size` of the largest of them."""

    def next_task(self, number: int, labels: Indices | None, target: float) -> Task | None:
        """A task with this id, given the incumbent and the bound that would prove it."""

    def improve(self, proved: Proved, evidence: int) -> None:
        """Take a bound for a task that was handed out."""

    def finish(self, finished: Finished[Any], target: float) -> Summary:
        """End a task, whose bound `improve` has been given."""

    def drop(self, task: int, again: bool) -> None:
        """Forget a task that was lost, and queue it `again` or not."""

    def key(self, task: int) -> object:
        """What stays the same when a task is handed out again."""

    def evidence(self) -> Indices:
        """The evidence that `bound` rests on, by leaf of the certificate; negative for none."""

    def proof(self) -> archive.Arrays:
        """How the pieces of `evidence` fit together, as a certificate has it."""

    def arrays(self) -> archive.Arrays:
        """The state, as a checkpoint has it. Running tasks count as waiting."""

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "Search":
        """The search whose `arrays` were saved."""
