"""All that the driver and the engines know of a search and its tasks.

Bounds and clusterings here are those of the reduced instance. *Work* is counted by formulas, never
by a clock, in units of about a second on one core.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.clusters import spread
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import Scope
from sossdp_ray.system import archive
from sossdp_ray.system.kernel_sets import KernelSet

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
    """What passes between a task and its engine while it runs."""

    target: float  # a bound of this much proves the gap
    stop: bool = False
    meter: Callable[[], float] = float  # the task's work so far, which any thread may ask for

    def is_stopped(self) -> bool:
        return self.stop


@dataclass(frozen=True)
class TaskContext:
    common: Common
    signals: Signals
    threads: int

    def measure_by(self, meter: Callable[[], float]) -> None:
        """Let the engine follow the work, so that it can hear from quicker tasks meanwhile.

        `meter` never falls, and reads no clock.
        """
        self.signals.meter = meter

    def evidence(self, arrays: archive.Arrays) -> bytes | None:
        """The arrays as a certificate's leaf, if a certificate is wanted."""
        return archive.pack(arrays) if self.common.certify else None

    def rng(self, task: int) -> np.random.Generator:
        return np.random.default_rng([self.common.seed, task])


@dataclass(frozen=True)
class Candidate:
    """A clustering, measured by the worker that found it."""

    labels: Indices
    cost: float
    centres: Floats  # k x d: its means, some twice if it has fewer clusters

    @classmethod
    def of(cls, instance: Instance, labels: Indices) -> "Candidate":
        if instance.is_general or instance.geometry is not Geometry.COORDINATES:
            return cls(labels, instance.cost(labels), instance.centres(labels))
        clusters = spread(instance.points, instance.weights, labels)
        shape = instance.k, instance.points.shape[1]
        centres = np.resize(clusters.means[clusters.weights > 0], shape)
        return cls(labels, float(instance.weights @ clusters.errors), centres)


class Hint(ABC):
    """A place to start the heuristic from."""

    @abstractmethod
    def follow(self, common: Common) -> Candidate | None: ...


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
    work: float = 0.0
    is_paused: bool = False  # one later task goes on from `warm_start`, which is kept until then
    seconds: float = 0.0  # filled in by the engine, as is `worker`
    worker: str = ""


Report = Hint | Proved | Finished[Any]  # from a task to its engine


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """A piece of work that any worker can run, given only its context."""

    id: int
    size: int  # the points of an SDP that takes as much memory
    work: float  # what it is expected to take; one that can pause does so after this much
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
    earlier_seconds: float = 0.0  # of the tasks on this node that paused
    hint: Hint | None = None


@dataclass(frozen=True, kw_only=True)
class SolveState:
    """The solve as the driver sees it."""

    labels: Indices | None  # the incumbent
    centres: Floats | None  # its means
    cost: float
    target: float  # a bound of this much proves the gap
    bound: float  # the best of any search
    work: float  # done by all the searches
    task_work: float  # the work after which a task should pause
    largest: int  # the greatest `size` that a task may have
    workers: int
    is_compiling: bool = False  # so that some searches cannot run yet


@dataclass(frozen=True, kw_only=True)
class SearchEstimate:
    """What a search has to offer. These are estimates, which only steer the work."""

    waiting: int  # at most this many tasks are ready to be handed out
    size: int  # about that of the largest of them
    step: float  # the least work of the next
    bound: float | None = None  # that the work in hand will prove; None if it never proves any
    work: float = 0.0  # that is left of it
    may_leap: bool = False  # its bound tends to rest, and then to close the gap at once


class Search(ABC):
    """One way to narrow the gap. It is paused by not being asked for tasks.

    The driver schedules it by the four abstract methods. The other members are for a search that
    proves a bound or has a state to save, and their defaults suit one that does neither.
    """

    method: ClassVar[str]
    scope: ClassVar[Scope]
    finds_optimum = False  # by itself, so that it needs no first clustering
    is_complete: ClassVar[bool] = False  # it closes any gap, given the time and the memory

    @abstractmethod
    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        """Return what it has to offer, or None if it can do nothing now and no task is running."""

    @abstractmethod
    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        """Return a task with this id, or None if those that were waiting are no longer needed."""

    @abstractmethod
    def finish(self, finished: Finished[Any], target: float) -> Summary | None:
        """End a task, whose bound `improve` has been given. With a summary, it counts as a node."""

    @abstractmethod
    def drop(self, task: int, again: bool) -> None:
        """Forget a task that was lost, and queue it `again` or not."""

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "Search | None":
        """Return a new search of an instance in its scope, if the settings want one."""
        return None

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        """What must be compiled before it joins the race. Other kernels compile on first use."""
        return ()

    def key(self, task: int) -> object:
        """Return what stays the same when a task is handed out again."""
        return None

    @property
    def bound(self) -> float:
        """The lower bound that is proved, whatever tasks are running."""
        return 0.0

    def improve(self, proved: Proved, evidence: int) -> None:
        """Take a bound for a task that was handed out."""
        return None

    def evidence(self) -> Indices:
        """Return all the evidence that it still needs; negative for none."""
        return np.empty(0, np.int64)

    def leaves(self) -> Indices:
        """Return the evidence that `bound` rests on, by leaf of the certificate."""
        return self.evidence()

    def proof(self) -> archive.Arrays:
        """Return how the leaves fit together, as a certificate has it."""
        return {}

    def arrays(self) -> archive.Arrays:
        """Return the state, as a checkpoint has it. Running tasks count as waiting."""
        return {}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "Search":
        """Return the search whose `arrays` were saved."""
        raise archive.DamagedError(f"method {cls.method} saves no state")


def begin_searches(
    kinds: Iterable[type[Search]], instance: Instance, settings: Settings
) -> list[Search]:
    """Return a new search of each kind that applies and is wanted."""
    in_scope = (kind for kind in kinds if not kind.scope.objection(instance))
    return [search for kind in in_scope if (search := kind.create(instance, settings))]
