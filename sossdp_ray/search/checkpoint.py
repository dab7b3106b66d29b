"""Save and restore the driver's state. docs/cluster.md describes the format."""

import contextlib
import hashlib
import io
import zipfile
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sossdp_ray.problem.errors import ROUNDING
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import Candidate
from sossdp_ray.search.records import NodeRecord, Progress
from sossdp_ray.search.saved import ANY_NUMBER, Saved
from sossdp_ray.search.state import State
from sossdp_ray.system import archive
from sossdp_ray.system.atomic import PARTIAL
from sossdp_ray.system.folders import open_folder
from sossdp_ray.system.places import without_secrets

FORMAT = "sossdp checkpoint"
VERSION = 3
NAME = "checkpoint.zip"
MAX_ARRAY_BYTES = 1 << 32
OLD_SLOTS = ("search", "earlier")  # of the two searches that versions 1 and 2 hold
HISTORY = ("seconds", "upper_bound", "lower_bound", "nodes", "open_nodes", "busy_workers")
DIFFERENCES = {
    "rows": "a different number of rows",
    "points": "other data",
    "objective": "another objective",
    "k": "another k",
    "weights": "other weights",
    "constraints": "other constraints",
    "limits": "other limits",
    "general": "other constraints",
}


class Checkpoint:
    """One folder's checkpoint. Nothing in the folder changes before `write`."""

    def __init__(self, place: str, state: State) -> None:
        self.place = without_secrets(place)
        self.state = state
        self.folder = open_folder("checkpoint", place)
        self.has_evidence = False  # whether the leaves' evidence is kept beside it
        self._written = b""  # the digest of what was last written

    @cached_property
    def _fingerprint(self) -> dict[str, Any]:
        return self.state.reduction.problem.fingerprint()

    def read(self) -> bytes | None:
        return self.folder.read(NAME) if NAME in self.folder.names() else None

    def restore(self, data: bytes, settings: Settings) -> None:
        try:
            with archive.reading(), zipfile.ZipFile(io.BytesIO(data)) as zipped:
                manifest = archive.read_manifest(zipped, FORMAT, VERSION)
                theirs = dict.fromkeys(["limits", "general", "objective"]) | manifest["problem"]
                ours = self._fingerprint
                differing = [text for key, text in DIFFERENCES.items() if theirs[key] != ours[key]]
                if not differing:
                    self._load(zipped, manifest, settings)
        except archive.DamagedError as error:
            raise ValueError(
                f"checkpoint {self.place!r} is damaged or unreadable ({error}); it was left as it "
                "is: name another folder to start again"
            ) from error
        if differing:
            raise ValueError(
                f"checkpoint {self.place!r} belongs to a problem with {differing[0]}; it was left "
                "as it is: name another folder"
            )

    def write(self, arrays: archive.Arrays, manifest: dict[str, Any]) -> None:
        """Replace the file, unless it would not change: some stores bill for each version."""
        digest = _digest(arrays, manifest)
        if digest != self._written:
            self.folder.write(NAME, archive.pack(arrays, manifest))
            self._written = digest

    def sweep_up(self) -> None:
        """Delete what a writer that was killed left half done."""
        with contextlib.suppress(OSError):
            for name in self.folder.names():
                if name.startswith(".") and name.endswith(PARTIAL):
                    self.folder.delete(name)

    def contents(self) -> tuple[archive.Arrays, dict[str, Any]]:
        """For `write`, on any thread: no search changes an array that it has given out."""
        state = self.state
        manifest: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self._fingerprint,
            "evidence": self.has_evidence,
            "tasks": state.tasks,
            "nodes": state.nodes,
            "points": len(state.reduction.instance),
            "incumbent": state.labels is not None,
            "searches": [search.method for search in state.searches],
        }
        history = [[getattr(row, name) for name in HISTORY] for row in state.history]
        arrays: dict[str, Any] = {"history": np.array(history, float).reshape(-1, len(HISTORY))}
        if state.labels is not None:
            arrays["labels"] = state.labels
        for at, search in enumerate(state.searches):
            arrays |= {f"search-{at}/{name}": array for name, array in search.arrays().items()}
        for name, kind in NodeRecord.__annotations__.items():
            column = np.array([getattr(record, name) for record in state.node_log])
            if kind is str:
                words, column = np.unique(column, return_inverse=True)
                manifest[f"{name}_names"] = words.tolist()
            arrays[f"log/{name}"] = column
        return arrays, manifest

    def _load(self, zipped: zipfile.ZipFile, manifest: dict[str, Any], settings: Settings) -> None:
        state = self.state
        instance = self.state.reduction.instance
        names = [name.removesuffix(".npy") for name in zipped.namelist() if name.endswith(".npy")]
        arrays = {name: archive.read_array(zipped, name, MAX_ARRAY_BYTES) for name in names}
        saved = Saved(arrays, settings)
        if manifest["points"] != len(instance):
            raise archive.DamagedError("its points are merged in another way")
        saved.require("labels", bool(manifest["incumbent"]) == ("labels" in saved))
        if "labels" in saved:
            labels = saved.indices("labels", (len(instance),), end=instance.label_count)
            if not state.offer(Candidate.of(instance, labels)):
                raise archive.DamagedError("its clustering breaks a constraint")
            saved = replace(saved, labels=labels)
        kinds = {
            kind.method: kind for kind in state.kinds if instance.geometry in kind.scope.geometries
        }
        for slot, method in _slots(manifest).items():
            search = kinds[method].restored(instance, saved.within(slot))
            saved.require(slot, search.bound <= max(state.objective, state.cost) * (1 + ROUNDING))
            state.searches.append(search)
        least = -state.reduction.bounds.added  # of any cost or bound
        state.node_log = _node_log(saved.within("log"), manifest, least)
        state.history = _history(saved, instance.k, least)
        for name in ("tasks", "nodes"):
            saved.require(name, type(manifest[name]) is int and 0 <= manifest[name] < ANY_NUMBER)
        state.tasks = manifest["tasks"]
        state.nodes = manifest["nodes"]
        self.has_evidence = bool(manifest["evidence"])


def _digest(arrays: archive.Arrays, manifest: dict[str, Any]) -> bytes:
    shapes = {name: array.shape for name, array in arrays.items()}
    digest = hashlib.sha256(repr((manifest, shapes)).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.digest()


def _slots(manifest: dict[str, Any]) -> dict[str, str]:
    """The folder of each search's arrays, and its method."""
    if manifest["version"] < 3:
        return {slot: manifest[slot] for slot in OLD_SLOTS if slot in manifest}
    return {f"search-{at}": method for at, method in enumerate(manifest["searches"])}


def _node_log(saved: Saved, manifest: dict[str, Any], least: float) -> list[NodeRecord]:
    columns: list[list[Any]] = []
    for name, kind in NodeRecord.__annotations__.items():
        if kind is str:
            words = [str(word) for word in manifest[f"{name}_names"]]
            columns.append([words[code] for code in saved.indices(name, (-1,), end=len(words))])
        elif kind is int:
            columns.append(saved.indices(name, (-1,), low=-1).tolist())
        else:
            columns.append(saved.reals(name, (-1,), least, np.inf).tolist())
    return [NodeRecord._make(row) for row in zip(*columns, strict=True)]


def _history(saved: Saved, k: int, least: float) -> list[Progress]:
    kinds = Progress.__annotations__
    rows = saved.reals("history", (-1, len(HISTORY)), least, np.inf).tolist()
    named = (zip(HISTORY, row, strict=True) for row in rows)
    return [Progress(k=k, **{name: kinds[name](value) for name, value in row}) for row in named]
