"""Save and restore the driver's state. docs/cluster.md describes the format."""

import contextlib
import io
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from sossdp_ray import archive
from sossdp_ray.atomic import PARTIAL
from sossdp_ray.result import NodeRecord, Progress
from sossdp_ray.search.pricing import PriceSearch
from sossdp_ray.search.searches import Search, TreeSearch
from sossdp_ray.search.state import State
from sossdp_ray.search.storage import open_folder, without_secrets
from sossdp_ray.search.subsets import SubsetSearch
from sossdp_ray.search.tree import Tree

FORMAT = "sossdp checkpoint"
VERSION = 2
NAME = "checkpoint.zip"
MAX_ARRAY_BYTES = 1 << 32
SLOTS = ("search", "earlier")
TEXT_FIELDS = ("kind", "worker")
DIFFERENCES = {
    "rows": "a different number of rows",
    "points": "other data",
    "k": "another k",
    "weights": "other weights",
    "constraints": "other constraints",
}


class Checkpoint:
    """One folder's checkpoint. Nothing in the folder changes before `save`."""

    def __init__(self, place: str, state: State, warn: Callable[[str], None]) -> None:
        self.place, self.state, self.warn = without_secrets(place), state, warn
        self.folder = open_folder(place)
        self.has_evidence = False  # whether the leaves' evidence is kept beside it
        self._fingerprint = state.reduction.problem.fingerprint()
        self._failing = False

    def restore(self, order: str) -> bool:
        """Load the state, if the folder has one."""
        try:
            if NAME not in self.folder.names():
                return False
            data = self.folder.read(NAME)
        except OSError as error:
            raise ValueError(f"checkpoint {self.place!r} cannot be read: {error}") from error
        try:
            with archive.reading(), zipfile.ZipFile(io.BytesIO(data)) as zipped:
                manifest = archive.read_manifest(zipped, FORMAT, VERSION)
                saved = manifest["problem"]
                differing = [
                    text
                    for key, text in DIFFERENCES.items()
                    if saved[key] != self._fingerprint[key]
                ]
                if not differing:
                    self._load(zipped, manifest, order)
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
        return True

    def save(self) -> bool:
        """Replace the checkpoint. A failure is told once, and leaves the last one whole."""
        try:
            self.folder.write(NAME, archive.pack(*self._contents()))
        except OSError as error:
            if not self._failing:
                self.warn(f"the checkpoint could not be saved, and the solve goes on: {error}")
            self._failing = True
            return False
        self._failing = False
        return True

    def sweep_up(self) -> None:
        """Delete what a writer that was killed left half done."""
        with contextlib.suppress(OSError):
            for name in self.folder.names():
                if name.startswith(".") and name.endswith(PARTIAL):
                    self.folder.delete(name)

    def _contents(self) -> tuple[archive.Arrays, dict[str, Any]]:
        state = self.state
        arrays: dict[str, Any] = {
            "history": np.array([row[:6] for row in state.history], np.float64)
        }
        manifest: dict[str, Any] = {"format": FORMAT, "version": VERSION}
        manifest |= {"problem": self._fingerprint, "evidence": self.has_evidence}
        manifest |= {
            "tasks": state.tasks,
            "nodes": state.nodes,
            "points": len(state.reduction.instance),
        }
        manifest["incumbent"] = state.labels is not None
        if state.labels is not None:
            arrays["labels"] = state.labels
        for slot in SLOTS:
            if search := getattr(state, slot):
                manifest[slot] = search.method
                arrays |= {f"{slot}/{name}": array for name, array in search.arrays().items()}
        for at, name in enumerate(NodeRecord._fields):
            column = np.array([record[at] for record in state.node_log])
            if name in TEXT_FIELDS:
                words, column = np.unique(column, return_inverse=True)
                manifest[f"{name}_names"] = words.tolist()
            arrays[f"log/{name}"] = column
        return arrays, manifest

    def _load(self, zipped: zipfile.ZipFile, manifest: dict[str, Any], order: str) -> None:
        state, k = self.state, self.state.reduction.problem.k
        names = [
            name.removesuffix(".npy") for name in zipped.namelist() if name != archive.MANIFEST
        ]
        arrays = {name: archive.read_array(zipped, name, MAX_ARRAY_BYTES) for name in names}
        if manifest["points"] != len(state.reduction.instance):
            raise archive.DamagedError("its points are merged in another way")
        if manifest["incumbent"] and not state.offer(arrays["labels"].astype(np.int64)):
            raise archive.DamagedError("its clustering breaks a constraint")
        for slot in SLOTS:
            if slot in manifest:
                own = {
                    n.removeprefix(f"{slot}/"): a
                    for n, a in arrays.items()
                    if n.startswith(f"{slot}/")
                }
                setattr(state, slot, self._search(manifest[slot], own, order))
        columns = []
        for name in NodeRecord._fields:
            column = arrays[f"log/{name}"].tolist()
            words = manifest[f"{name}_names"] if name in TEXT_FIELDS else None
            columns.append([words[code] for code in column] if words else column)
        state.node_log = [NodeRecord(*row) for row in zip(*columns, strict=True)]
        state.history = [
            Progress._make([*row[:3], *map(int, row[3:]), k, False])
            for row in arrays["history"].tolist()
        ]
        state.tasks, state.nodes = int(manifest["tasks"]), int(manifest["nodes"])
        self.has_evidence = bool(manifest["evidence"])

    def _search(self, method: str, arrays: archive.Arrays, order: str) -> Search:
        instance = self.state.reduction.instance
        if method == "subsets":
            return SubsetSearch.restored(instance, arrays)
        if method == "prices":
            return PriceSearch.restored(instance, arrays)
        for_feasibility = self.state.labels is None
        tree = Tree.restored("depth" if for_feasibility else order, arrays)
        return TreeSearch(instance, tree, for_feasibility)
