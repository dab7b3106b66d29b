"""One solve at a time in a checkpoint's folder.

Object stores have no locks, so the solve that uses a folder keeps a small file there, and renews
it as it runs. No clocks of different machines are compared.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from operator import call
from typing import Any

import psutil

from sossdp_ray.system import stopping
from sossdp_ray.system.folders import Folder

NAME = "in-use.json"
VERSION = 1
RENEW_SECONDS = 10.0  # between two writes by which the holder shows that it still runs
MISSED_RENEWALS = 3  # after which the holder is taken to be gone

_own_tokens: set[str] = set()  # of the leases that this process holds


@dataclass(frozen=True)
class Holder:
    """The content of the file."""

    token: str
    host: str
    pid: int
    started: float  # seconds after its machine's boot, to tell it from a later process of that id
    renewals: int = 0
    version: int = VERSION

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    @property
    def is_on_this_machine(self) -> bool:
        return self.host == socket.gethostname()

    @property
    def is_running(self) -> bool:
        """Whether its process, which is on this machine, still has the folder open."""
        if self.pid == os.getpid():
            return self.token in _own_tokens
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(self.pid)
            is_same = abs(_started(process) - self.started) < 2
            return is_same and process.status() != psutil.STATUS_ZOMBIE
        return False


class Lease:
    """Call `acquire` once the folder's `holder` is gone, and `release` in the end."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._own = Holder(
            token=uuid.uuid4().hex,
            host=socket.gethostname(),
            pid=os.getpid(),
            started=_started(psutil.Process()),
        )
        self._expected: Holder | None = None  # what the file holds unless another has written it
        self._lock = threading.Lock()
        self._is_released = threading.Event()

    def holder(self) -> Holder | None:
        """Whoever last used the folder, unless it has released it."""
        if NAME not in self.folder.names():
            return None
        try:
            return Holder(**json.loads(self.folder.read(NAME)))
        except (ValueError, TypeError):  # empty once released, if it cannot be deleted
            return None

    def departed_holder(
        self, place: str, on_wait: Callable[[str], None], run: Callable[..., Any] = call
    ) -> Holder | None:
        """Return the solve that last held the folder and is gone, or raise a `ValueError`.

        `run` makes each call to the storage.
        """
        holder = run(self.holder)
        if holder is None or (holder.is_on_this_machine and not holder.is_running):
            return holder
        if not holder.is_on_this_machine:
            seconds = MISSED_RENEWALS * RENEW_SECONDS
            on_wait(f"waiting up to {seconds:.0f} s to see if {holder} still runs")
            deadline = time.monotonic() + seconds
            while not stopping.is_requested():
                time.sleep(RENEW_SECONDS / 20)
                found = run(self.holder)
                if found is None or (found == holder and time.monotonic() >= deadline):
                    return found
                if found != holder:
                    break
        raise ValueError(
            f"checkpoint {place!r} is in use by {holder}; it was left as it is: wait for that "
            "solve to end, or name another folder"
        )

    def acquire(self, previous: Holder | None) -> None:
        """Take the folder over from its `previous` holder. This does not wait for the storage."""
        self._expected = previous
        _own_tokens.add(self._own.token)
        threading.Thread(target=self._keep_renewing, name="sossdp-lease", daemon=True).start()

    def check(self) -> None:
        """Raise `OSError` unless the folder is still this solve's to write."""
        with self._lock:
            self._check()

    def abandon(self) -> None:
        """Renew no more."""
        self._is_released.set()
        _own_tokens.discard(self._own.token)

    def release(self) -> None:
        self.abandon()
        with self._lock:
            self._check()
            try:
                self.folder.delete(NAME)
            except OSError:
                self.folder.write(NAME, b"")

    def _check(self) -> None:
        found = self.holder()
        is_own = found is not None and found.token == self._own.token
        if not is_own and found != self._expected:
            raise OSError(f"another solve has taken its folder over ({found or 'now ended'})")

    def _keep_renewing(self) -> None:
        while not self._is_released.is_set():
            with self._lock, contextlib.suppress(OSError):  # the next save will tell of it
                self._check()
                if not self._is_released.is_set():
                    self._own = replace(self._own, renewals=self._own.renewals + 1)
                    self.folder.write(NAME, json.dumps(asdict(self._own)).encode())
                    self._expected = self._own
            self._is_released.wait(RENEW_SECONDS)


def _started(process: psutil.Process) -> float:
    return process.create_time() - psutil.boot_time()
