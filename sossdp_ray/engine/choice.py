"""Pick an engine. Ray is imported only once it is wanted."""

import contextlib
import sys
from dataclasses import replace
from typing import Protocol

from sossdp_ray.engine import host
from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.engine.guarded import GuardedEngine
from sossdp_ray.engine.local import MAX_THREADS, LocalEngine
from sossdp_ray.engine.passes import Runner, ThreadRunner
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import Common, Finished, Hint, Task
from sossdp_ray.search.engine import Broken, Capacity, Engine, Message
from sossdp_ray.search.records import Progress, Status
from sossdp_ray.search.session import Session
from sossdp_ray.search.state import State
from sossdp_ray.system import machine
from sossdp_ray.system.stopping import StoppedError

WORTH_RAY_SECONDS = 30  # of queued work in process, which is several times what Ray takes to start


class Cluster(Protocol):
    """A Ray that is up: a private one, or one that this process is connected to."""

    def cores(self) -> int: ...

    def describe_dashboard(self) -> str: ...

    def open_engine(self, common: Common, workers: int | None) -> Engine: ...

    def open_runner(self, workers: int | None) -> Runner: ...


def wants_ray(settings: Settings) -> bool:
    """Whether a solve goes to Ray at once."""
    return settings.engine == "ray" or bool(settings.address or settings.dashboard)


def uses_other_machines(settings: Settings) -> bool:
    """Whether a solve goes at once to a Ray that is not a private one."""
    return wants_ray(settings) and (bool(settings.address) or _is_ray_running())


def reach_ray(settings: Settings) -> contextlib.AbstractContextManager[Cluster]:
    """It raises `StoppedError` if a stop comes before Ray is ready."""
    if _is_ray_running():
        from sossdp_ray.engine.connection import connected

        return connected(settings.address or "auto")
    if settings.address:
        return host.joined(settings.address)
    return host.hosted(settings.workers or machine.cores(), settings.dashboard)


def open_engine(common: Common, settings: Settings, session: Session, state: State) -> Engine:
    is_needed = settings.address or settings.dashboard or not state.is_proved
    if wants_ray(settings) and is_needed and (engine := _open_ray(common, settings, session)):
        return engine
    local = LocalEngine(common, settings.workers or machine.cores(), state.target_with)
    may_move = settings.engine == "auto" and _cores_on_ray(settings) > local.threads
    return MovingEngine(local, settings, session) if may_move else local


def open_runner(settings: Settings, session: Session, stack: contextlib.ExitStack) -> Runner:
    """Return what runs passes: Ray Data, unless threads would use the same few cores as well."""
    threads = min(settings.workers or machine.cores(), MAX_THREADS)
    is_worth_ray = _cores_on_ray(settings) > (0 if _is_ray_running() else threads)
    if not (wants_ray(settings) or (settings.engine == "auto" and is_worth_ray)):
        return ThreadRunner(threads)
    cluster = stack.enter_context(reach_ray(settings))
    if settings.dashboard:
        session.on_notice(cluster.describe_dashboard())
    return cluster.open_runner(settings.workers)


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
    with contextlib.ExitStack() as stack:
        try:
            cluster = stack.enter_context(reach_ray(settings))
            if settings.dashboard:
                session.on_notice(cluster.describe_dashboard())
            return GuardedEngine(_engine_of(cluster, common, settings), stack.pop_all())
        except StoppedError:
            if session.stop_reason() is Status.TIME_LIMIT:
                session.warn("the time limit passed before Ray was ready, so nothing ran on it")
            return None


def _engine_of(cluster: Cluster, common: Common, settings: Settings) -> Engine:
    try:
        return cluster.open_engine(common, settings.workers)
    except StoppedError:
        raise
    except Exception as error:
        raise ClusterError(f"Ray cannot take the solve: {one_line(error)}") from error


class MovingEngine:
    """Begins in process, and moves to Ray once far more work waits than its threads can share.

    If Ray fails, before the move or after it, the solve goes on in process.
    """

    def __init__(self, local: LocalEngine, settings: Settings, session: Session) -> None:
        self.local = local
        self.settings = settings
        self.session = session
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
