"""Pick an engine. Ray is imported only once it is wanted."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from sossdp_ray.driver.engine import Broken, Capacity, Engine, Message
from sossdp_ray.driver.state import State
from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.engine.guarded import GuardedEngine
from sossdp_ray.engine.local import LocalEngine
from sossdp_ray.model.contract import Common, Finished, Hint, Task
from sossdp_ray.model.records import Progress
from sossdp_ray.model.session import Session, StoppedError
from sossdp_ray.model.settings import Settings
from sossdp_ray.system import machine

WORTH_RAY_SECONDS = 30  # of queued work in process, which is several times what Ray takes to start


class Cluster(Protocol):
    """A Ray that is up: a private one, or one that this process is connected to."""

    def cores(self) -> int: ...

    def describe_dashboard(self) -> str: ...

    def open_engine(self, common: Common, workers: int | None) -> Engine: ...


def wants_ray(settings: Settings) -> bool:
    """Whether a solve goes to Ray at once."""
    return settings.engine == "ray" or bool(settings.address or settings.dashboard)


def reach_ray(
    settings: Settings, stopped: Callable[[], bool]
) -> contextlib.AbstractContextManager[Cluster]:
    """It raises `StoppedError` if `stopped` comes true before Ray is ready."""
    if settings.address or _is_ray_running():
        from sossdp_ray.engine.connection import connected

        return connected(settings.address or "auto", stopped)
    from sossdp_ray.engine.host import hosted

    return hosted(settings.workers or machine.cores(), settings.dashboard, stopped)


def open_engine(common: Common, settings: Settings, session: Session, state: State) -> Engine:
    is_needed = settings.address or settings.dashboard or not state.is_proved
    if wants_ray(settings) and is_needed and (engine := _open_ray(common, settings, session)):
        return engine
    local = LocalEngine(common, settings.workers or machine.cores(), state.target_with)
    may_move = settings.engine == "auto" and _cores_on_ray(settings) > local.threads
    return MovingEngine(local, settings, session) if may_move else local


def _is_ray_running() -> bool:
    return "ray" in sys.modules and getattr(sys.modules["ray"], "is_initialized", bool)()


def _cores_on_ray(settings: Settings) -> int:
    """That a move would bring. Under Ray Client, or inside a Ray task, a solve stays put."""
    cores = machine.cores()
    if _is_ray_running():
        from sossdp_ray.engine.connection import is_plain_driver

        cores = int(sys.modules["ray"].cluster_resources().get("CPU", 0)) * is_plain_driver()
    return min(cores, settings.workers or cores)


def _open_ray(common: Common, settings: Settings, session: Session) -> Engine | None:
    """None if the solve is stopped first."""
    with contextlib.ExitStack() as stack, contextlib.suppress(StoppedError):
        cluster = stack.enter_context(reach_ray(settings, session.stopped))
        if settings.dashboard:
            session.on_notice(cluster.describe_dashboard())
        try:
            return GuardedEngine(cluster.open_engine(common, settings.workers), stack.pop_all())
        except Exception as error:
            raise ClusterError(f"Ray cannot take the solve: {one_line(error)}") from error
    return None


class MovingEngine:
    """Begins in process, and moves to Ray once far more work waits than its threads can share.

    If Ray fails, before the move or after it, the solve goes on in process.
    """

    def __init__(self, local: LocalEngine, settings: Settings, session: Session) -> None:
        self.local, self.settings, self.session = local, settings, session
        self.current: Engine = local
        self._has_tried = False
        self._task_seconds = 0.0  # a moving average

    def capacity(self) -> Capacity:
        return self.current.capacity()

    def prepare(self, expected: int) -> None:
        self.current.prepare(expected)

    def has_idle_worker(self) -> bool:
        return self.current.has_idle_worker()

    def has_room(self, waiting: int, size: int) -> bool:
        threads = self.local.threads
        is_long = waiting * self._task_seconds > WORTH_RAY_SECONDS * threads
        if not self._has_tried and waiting > threads and is_long:
            self._move()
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
        if isinstance(message, Broken):
            self.current.close()
            self.current = self.local
            return replace(message, is_final=False)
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

    def _move(self) -> None:
        self._has_tried = True
        self.session.on_notice("moving to Ray, to use more cores")
        try:
            self.current = _open_ray(self.local.common, self.settings, self.session) or self.local
        except (OSError, ImportError) as error:
            self.session.warn(f"the solve goes on in process: {error}")
