"""What a solve stores as it goes: checkpoints, and the evidence for a certificate."""

import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial
from pathlib import Path

from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search import lease
from sossdp_ray.search.checkpoint import Checkpoint
from sossdp_ray.search.contract import NO_EVIDENCE
from sossdp_ray.search.evidence import PACK_BYTES, EvidenceStore
from sossdp_ray.search.parameters import params
from sossdp_ray.search.session import Session
from sossdp_ray.search.state import State
from sossdp_ray.system import places
from sossdp_ray.system.background import Background
from sossdp_ray.system.folders import DiskFolder
from sossdp_ray.system.publishing import scratch_beside


class Checkpointer:
    """Call `open` first, and `close` when the evidence is no longer needed."""

    def __init__(self, state: State, session: Session) -> None:
        self.state = state
        self.session = session
        self.checkpoint: Checkpoint | None = None
        self.store: EvidenceStore | None = None
        self._background = Background()
        self._lease: lease.Lease | None = None
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._saving: Future[None] | None = None
        self._due = 0.0
        self._size = 0
        self._is_failing = False
        self._first_unpacked = self._unpacked_bytes = 0

    def open(self, settings: Settings) -> None:
        """Restore the state, if there is a checkpoint."""
        if settings.checkpoint is not None:
            try:
                self._resume(str(settings.checkpoint), settings)
            except OSError as error:
                cause = f"checkpoint {str(settings.checkpoint)!r} cannot be read: {error}"
                raise ValueError(places.without_secrets(cause)) from None
        elif settings.certificate is not None:
            self._scratch = scratch_beside(places.split(os.fspath(settings.certificate))[0])
            self.store = EvidenceStore(DiskFolder(Path(self._scratch.name), durable=False))

    def put(self, evidence: bytes | None) -> int:
        if not self.store or evidence is None:
            return NO_EVIDENCE
        number = self.store.put(evidence)
        self._unpacked_bytes += len(evidence)
        if self._unpacked_bytes >= PACK_BYTES:
            numbers = range(self._first_unpacked, number + 1)
            self._background.start(partial(self._write_leaves, self.store, numbers))
            self._first_unpacked = number + 1
            self._unpacked_bytes = 0
        return number

    def leaves(self, numbers: Indices) -> Iterator[tuple[int, bytes]]:
        """Each place in `numbers` that has evidence, with that evidence."""
        for leaf in numbers.argsort().tolist():
            if self.store and numbers[leaf] >= 0:
                yield leaf, self._background.run(partial(self.store.get, int(numbers[leaf])))

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due and (self._saving is None or self._saving.done()):
            self._finish_save()
            self._begin_save()

    def save(self) -> None:
        """And wait for it."""
        self._finish_save()
        self._begin_save()
        self._finish_save()

    def close(self) -> None:
        if self._lease:
            self._lease.abandon()
            self._background.start(self._lease.release)
        self._background.close()
        if self._scratch:
            self._scratch.cleanup()

    def _check_lease(self) -> None:
        if self._lease:
            self._lease.check()

    def _write_leaves(self, store: EvidenceStore, numbers: range) -> None:
        self._check_lease()
        store.write(numbers)

    def _begin_save(self) -> None:
        began = time.monotonic()
        checkpoint = self.checkpoint
        store = self.store
        contents = checkpoint.contents() if checkpoint else None
        needed, count = (self.state.evidence(), store.count) if store else ([], 0)

        def write() -> None:
            self._check_lease()
            if checkpoint and contents:
                if store:
                    store.write(needed)
                checkpoint.write(*contents)
            if store:
                store.keep_only(needed, count)

        self._size = sum(array.nbytes for array in contents[0].values()) if contents else 0
        self._saving = self._background.start(write)
        now = time.monotonic()
        by_age = min(params.save_age_share * self.session.seconds, params.longest_save_seconds)
        self._due = now + max(params.save_seconds, by_age, (now - began) / params.save_time_share)

    def _finish_save(self) -> None:
        """A failure is told once, and leaves the last checkpoint whole."""
        saving = self._saving
        self._saving = None
        if saving is None:
            return
        try:
            self._background.wait(
                saving, self._size + (self.store.unwritten_bytes if self.store else 0)
            )
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                self.session.warn(f"the checkpoint could not be saved: {error}")
            self._is_failing = True

    def _resume(self, place: str, settings: Settings) -> None:
        state = self.state
        certify = settings.certificate is not None
        run = self._background.run
        checkpoint = run(partial(Checkpoint, place, state))
        place = checkpoint.place
        folder_lease = lease.Lease(checkpoint.folder)
        previous = folder_lease.departed_holder(place, self.session.on_wait, run)
        saved = run(checkpoint.read)
        if saved is not None:
            checkpoint.restore(saved, settings)
        if certify and (state.nodes or state.strongest) and not checkpoint.has_evidence:
            raise ValueError(
                f"checkpoint {place!r} was made without a certificate, so it cannot show its "
                "bound: resume without one, or name another folder"
            )
        if certify or checkpoint.has_evidence:
            self.store = run(partial(EvidenceStore, checkpoint.folder))
            self._first_unpacked = self.store.count
            if self.store.lacks(state.evidence()):
                if certify:
                    raise ValueError(
                        f"checkpoint {place!r} has lost some of its leaf files, so it cannot show "
                        "its bound: resume without a certificate, or name another folder"
                    )
                self.store = None
        checkpoint.has_evidence = self.store is not None
        run(checkpoint.sweep_up)
        folder_lease.acquire(previous)
        self._lease = folder_lease
        self.checkpoint = checkpoint
        if saved is not None:
            self.session.on_notice(f"resuming from {place}, after {state.nodes} nodes")
