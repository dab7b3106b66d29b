"""The caller's side of a solve: its clock, its stop button, and who listens."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from sossdp_ray.search.records import Progress, Status
from sossdp_ray.system.places import without_secrets
from sossdp_ray.system.stopping import never


@dataclass
class Session:
    time_limit: float | None = None
    on_progress: Callable[[Progress], None] = lambda progress: None
    on_notice: Callable[[str], None] = lambda text: None
    on_long_run: Callable[[str], None] = lambda forecast: None
    on_wait: Callable[[str], None] = lambda text: None  # a notice that must not be held back
    interrupt: threading.Event = field(default_factory=threading.Event)
    outer_stop: Callable[[], bool] = never  # of a larger solve, of which this one is a part
    began: float = field(default_factory=time.monotonic)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def restart(self, time_limit: float | None) -> None:
        self.time_limit = time_limit
        self.began = time.monotonic()

    def warn(self, text: str) -> None:
        """Tell of something that even a silent caller must hear."""
        text = without_secrets(text)
        self.warnings.append(text)
        self.on_notice(text)

    def fail(self, text: str) -> None:
        """Tell of an output that could not be written."""
        self.failures.append(without_secrets(text))
        self.warn(text)

    def stop_reason(self) -> Status | None:
        if self.interrupt.is_set() or self.outer_stop():
            return Status.INTERRUPTED
        is_late = self.time_limit is not None and self.seconds >= self.time_limit
        return Status.TIME_LIMIT if is_late else None

    def stopped(self) -> bool:
        return self.stop_reason() is not None
