"""Pick an engine. Ray is imported only once it is wanted."""

import sys
from typing import TYPE_CHECKING

from sossdp_ray.driver.engine import Engine, Message
from sossdp_ray.driver.state import State
from sossdp_ray.engine.local import LocalEngine
from sossdp_ray.model.contract import Common, Finished, Hint, Task
from sossdp_ray.model.records import Progress
from sossdp_ray.model.session import Session, StoppedError
from sossdp_ray.model.settings import Settings
from sossdp_ray.system import machine

if TYPE_CHECKING:
    from sossdp_ray.engine.on_ray import RayEngine

WORTH_RAY_SECONDS = 30  # of queued work in process, which is several times what Ray takes to start


def wants_ray(settings: Settings) -> bool:
    """Whether a solve goes to Ray at once."""
    if settings.engine != "auto":
        return settings.engine == "ray"
    is_running = "ray" in sys.modules and getattr(sys.modules["ray"], "is_initialized", bool)()
    return bool(settings.address or settings.dashboard or is_running)


def open_engine(common: Common, settings: Settings, session: Session, state: State) -> Engine:
    workers = settings.workers or machine.cores()
    is_needed = settings.address or settings.dashboard or not state.is_proved
    if wants_ray(settings) and is_needed and (engine := _open_ray(common, settings, session)):
        return engine
    local = LocalEngine(common, workers, state.target_with)
    may_move = settings.engine == "auto" and local.cores > local.threads
    return MovingEngine(local, settings, session) if may_move else local


def _open_ray(common: Common, settings: Settings, session: Session) -> "RayEngine | None":
    """None if the solve is stopped first."""
    from sossdp_ray.engine.on_ray import RayEngine

    try:
        engine = RayEngine(common, settings, settings.workers or machine.cores(), session.stopped)
    except StoppedError:
        return None
    if settings.dashboard:
        session.on_notice(engine.connection.describe_dashboard())
    return engine


class MovingEngine:
    """Begins in process, and moves to Ray once far more work waits than its threads can share."""

    def __init__(self, local: LocalEngine, settings: Settings, session: Session) -> None:
        self.local, self.settings, self.session = local, settings, session
        self.current: Engine = local
        self._task_seconds = 0.0  # a moving average

    def largest_node(self) -> int:
        return self.current.largest_node()

    def prepare(self, expected: int) -> None:
        self.current.prepare(expected)

    def has_idle_worker(self) -> bool:
        return self.current.has_idle_worker()

    def has_room(self, waiting: int, size: int) -> bool:
        threads = self.local.threads
        is_worth_it = (
            waiting > threads and waiting * self._task_seconds > WORTH_RAY_SECONDS * threads
        )
        if self.current is self.local and is_worth_it:
            self.session.on_notice(f"moving to Ray, to use all {self.local.cores} cores")
            self.current = _open_ray(self.local.common, self.settings, self.session) or self.local
            self._task_seconds = 0.0
        is_draining = self.current is not self.local and self.local.is_busy
        return not is_draining and self.current.has_room(waiting, size)

    def submit(self, task: Task, target: float, is_alone: bool) -> None:
        self.current.submit(task, target, is_alone)

    def refine(self, hint: Hint) -> None:
        self.current.refine(hint)

    def announce(self, target: float) -> None:
        self.current.announce(target)

    def poll(self, seconds: float) -> Message | None:
        message = (self.local if self.local.is_busy else self.current).poll(seconds)
        if isinstance(message, Finished):
            self._task_seconds += (message.seconds - self._task_seconds) / 8
        return message

    def halt(self) -> None:
        self.local.halt()
        self.current.halt()

    def show(self, progress: Progress) -> None:
        self.current.show(progress)

    def close(self) -> None:
        self.local.close()
        if self.current is not self.local:
            self.current.close()
