"""What the driver needs of a place to run tasks, and the messages that come back from it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from sossdp_ray.search.contract import Candidate, Finished, Hint, Proved, Task
from sossdp_ray.search.records import Progress


@dataclass(frozen=True)
class Lost:
    """A task ended without an answer, as when its machine died."""

    task: int
    reason: str


@dataclass(frozen=True)
class Notice:
    """Something to tell the user."""

    text: str


@dataclass(frozen=True)
class Broken:
    """No running task will answer. Unless that `is_final`, the engine can take new ones."""

    reason: str
    is_final: bool


Message = Candidate | Proved | Finished[Any] | Lost | Notice | Broken


class Capacity(NamedTuple):
    largest: int  # the greatest `size` that one task may have
    workers: int  # how many tasks may come to run at once


class Engine(Protocol):
    def capacity(self) -> Capacity: ...

    def prepare(self, expected: int) -> None:
        """Get workers ready for about this many small tasks to come."""

    def has_idle_worker(self) -> bool:
        """Whether a task that there is room for would start at once."""

    def has_room(self, waiting: int, size: int) -> bool:
        """Whether a task can be taken now, of `waiting` ones of up to this `size`."""

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        """Run a task. One that `is_alone` may use all the cores of its machine."""

    def refine(self, hint: Hint) -> None:
        """Have the heuristic follow a hint. It may answer with a `Candidate`."""

    def announce(self, target: float) -> None:
        """Tell running tasks of a better upper bound."""

    def poll(self, seconds: float) -> Message | None: ...

    def halt(self) -> None:
        """Ask running tasks to end with what they have."""

    def show(self, progress: Progress) -> None:
        """Publish the state of the solve, if the engine has a place for that."""

    def close(self) -> None: ...
