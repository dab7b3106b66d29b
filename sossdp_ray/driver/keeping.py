"""What a solve keeps on disk as it goes: checkpoints, and the evidence for a certificate."""

import tempfile
import time
from pathlib import Path

from sossdp_ray.driver.checkpoint import Checkpoint
from sossdp_ray.driver.evidence import EvidenceStore
from sossdp_ray.driver.state import State
from sossdp_ray.model.contract import NO_EVIDENCE
from sossdp_ray.model.session import Session
from sossdp_ray.model.settings import Settings
from sossdp_ray.system.folders import DiskFolder

SAVE_SECONDS = 2.0  # the least time between saves,
SAVE_SHARE = 0.03  # and the most of the driver's time that saving may take


class Keeper:
    """Restores `state` on creation. Call `close` when the evidence is no longer needed."""

    def __init__(self, state: State, settings: Settings, session: Session) -> None:
        self.state = state
        self.checkpoint: Checkpoint | None = None
        self.store: EvidenceStore | None = None
        self._scratch: tempfile.TemporaryDirectory[str] | None = None
        self._due = 0.0
        if settings.checkpoint is not None:
            self._resume(
                Checkpoint(str(settings.checkpoint), state, session.warn), settings, session
            )
        elif settings.certificate is not None:
            # Beside the certificate, since the temporary folder may be memory.
            self._scratch = tempfile.TemporaryDirectory(
                ".partial", ".", Path(settings.certificate).parent
            )
            self.store = EvidenceStore(
                DiskFolder(Path(self._scratch.name), durable=False), session.warn
            )

    def put(self, evidence: bytes | None) -> int:
        return self.store.put(evidence) if self.store else NO_EVIDENCE

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        if (self.checkpoint is None or self.checkpoint.save()) and self.store:
            self.store.keep_only(self.state.evidence())
        now = time.monotonic()
        self._due = now + max(SAVE_SECONDS, (now - began) / SAVE_SHARE)

    def close(self) -> None:
        if self._scratch:
            self._scratch.cleanup()

    def _resume(self, checkpoint: Checkpoint, settings: Settings, session: Session) -> None:
        state, place, certify = self.state, checkpoint.place, settings.certificate is not None
        resumed = checkpoint.restore(settings)
        if certify and (state.nodes or state.strongest) and not checkpoint.has_evidence:
            raise ValueError(
                f"checkpoint {place!r} was made without a certificate, so it cannot show its "
                "bound: resume without one, or name another folder"
            )
        if certify or checkpoint.has_evidence:
            self.store = EvidenceStore(checkpoint.folder, session.warn)
            if self.store.lacks(state.evidence()):
                if certify:
                    raise ValueError(
                        f"checkpoint {place!r} has lost some of its leaf files, so it cannot show "
                        "its bound: resume without a certificate, or name another folder"
                    )
                self.store = None
        checkpoint.has_evidence = self.store is not None
        checkpoint.sweep_up()
        self.checkpoint = checkpoint
        if resumed:
            session.on_notice(f"resuming from {place}, after {state.nodes} nodes")
