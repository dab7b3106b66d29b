"""What a streamed solve stores: its checkpoint, and the certificates of its lattice and shards."""

import io
import tempfile
import time
import zipfile
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.checkpoint import MAX_ARRAY_BYTES, NAME
from sossdp_ray.search.lease import Lease
from sossdp_ray.search.parameters import params
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.session import Session
from sossdp_ray.streaming.moments import Moments
from sossdp_ray.streaming.reader import Reader
from sossdp_ray.streaming.state import Dealing, StreamState
from sossdp_ray.system import archive, places
from sossdp_ray.system.folders import DiskFolder, Folder, open_folder
from sossdp_ray.system.publishing import scratch_beside

FORMAT = "sossdp checkpoint of streamed data"
VERSION = 1
DIFFERENCES = {"k": "another k", "reading": "other columns or options", "data": "other data"}


def lattice_name(exponent: int) -> str:
    return f"lattice{exponent:+}.zip"


def shard_name(count: int, shard: int) -> str:
    return f"shard-{shard}-of-{count}.zip"


class Store:
    """A proof is only ever replaced by a stronger one, so it is written before the state is."""

    def __init__(self, settings: Settings, session: Session, stack: ExitStack) -> None:
        """The `stack` releases the folder."""
        self.settings = settings
        self.session = session
        self.has_proofs = settings.certificate is not None
        self._fingerprint: dict[str, Any] | None = None  # None while nothing may be saved
        self._lease: Lease | None = None
        self._due = 0.0
        self.folder: Folder
        if settings.checkpoint is not None:
            self._place = places.without_secrets(str(settings.checkpoint))
            self.folder = open_folder("checkpoint", str(settings.checkpoint))
            self._lease = Lease(self.folder)
            self._lease.acquire(self._lease.departed_holder(self._place, session.on_wait))
            stack.enter_context(suppress(OSError))
            stack.callback(self._lease.release)
        else:
            beside = places.split(str(settings.certificate))[0] if self.has_proofs else None
            scratch = scratch_beside(beside) if beside else tempfile.TemporaryDirectory()
            self.folder = DiskFolder(Path(stack.enter_context(scratch)), durable=False)

    def restore(self, state: StreamState, fingerprint: dict[str, Any], reader: Reader) -> Reader:
        """Fill in the state from any checkpoint, and return the reader that it was made with.

        That may differ in the last digits of its scaling, which the proofs depend on.
        """
        self._reader = reader
        if not self._lease:
            return reader
        if NAME in self.folder.names():
            try:
                with archive.reading():
                    fault = self._load(state, fingerprint)
            except archive.DamagedError as error:
                fault = f"is damaged or unreadable ({error})"
            if fault:
                raise ValueError(
                    f"checkpoint {self._place!r} {fault}; it was left as it is: name another folder"
                )
            self.session.on_notice(f"resuming from {self._place}, after {state.nodes} nodes")
        self._fingerprint = fingerprint
        return self._reader

    def save_if_due(self, state: StreamState) -> None:
        if time.monotonic() >= self._due:
            self.save(state)

    def save(self, state: StreamState) -> None:
        self._due = time.monotonic() + params.save_seconds
        if not (self._lease and self._fingerprint) or state.centres is None or state.sizes is None:
            return
        arrays = {
            "centres": state.centres,
            "sizes": state.sizes,
            "bounds": np.array([state.objective, state.lattice_bound]),
            "counts": np.array([state.nodes, state.lattice_exponent]),
        }
        for at, dealing in enumerate(state.dealings):
            arrays[f"{at}/bounds"] = dealing.bounds
            arrays[f"{at}/costs"] = dealing.costs
            arrays[f"{at}/moments"] = dealing.bounded.matrix
            arrays[f"{at}/rest"] = np.array([dealing.rest])
        manifest = {"format": FORMAT, "version": VERSION, "problem": self._fingerprint}
        try:
            self._lease.check()
            self.folder.write(
                NAME,
                archive.pack(
                    arrays, manifest | {"proofs": self.has_proofs, "reader": asdict(self._reader)}
                ),
            )
        except OSError as error:
            self.session.warn(f"the checkpoint could not be saved: {error}")

    def _load(self, state: StreamState, fingerprint: dict[str, Any]) -> str | None:
        """Return why the checkpoint cannot be used, or else None."""
        with zipfile.ZipFile(io.BytesIO(self.folder.read(NAME))) as zipped:
            manifest = archive.read_manifest(zipped, FORMAT, VERSION)
            names = [name[:-4] for name in zipped.namelist() if name.endswith(".npy")]
            arrays = {name: archive.read_array(zipped, name, MAX_ARRAY_BYTES) for name in names}
        for key, text in DIFFERENCES.items():
            if manifest["problem"][key] != fingerprint[key]:
                return f"belongs to a problem with {text}"
        if self.has_proofs and not manifest["proofs"]:
            return "was made without a certificate, so it cannot show its bound"
        self.has_proofs = bool(manifest["proofs"])
        self._reader = Reader.from_json(manifest["reader"])
        saved = Saved(arrays, self.settings)
        state.centres = saved.reals("centres", (state.k, self._reader.d))
        state.sizes = saved.indices("sizes", (state.k,))
        state.objective, state.lattice_bound = saved.reals("bounds", (2,), low=0).tolist()
        state.nodes, state.lattice_exponent = saved.indices("counts", (2,), low=-2000).tolist()
        for own in (each for each in map(saved.within, "01") if "bounds" in each):
            bounds = own.reals("bounds", (-1,), low=0)
            moments = Moments(own.reals("moments", (-1, -1)))
            rest = float(own.reals("rest", (1,), low=0)[0])
            state.dealings.append(Dealing(bounds, own.reals("costs", bounds.shape), moments, rest))
        bounds_saved = [state.lattice_bound, *(dealing.bound for dealing in state.dealings)]
        saved.require("bounds", max(bounds_saved) <= state.objective * (1 + 1e-9))
        return None
