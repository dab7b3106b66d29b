"""The leaves of a certificate, kept in a folder until it is written."""

import contextlib
import re
from collections.abc import Callable, Iterable

from sossdp_ray.model.contract import NO_EVIDENCE
from sossdp_ray.system.folders import Folder


class EvidenceStore:
    """Each bound's evidence, written as it arrives so that the driver holds none of it."""

    def __init__(self, folder: Folder, warn: Callable[[str], None]) -> None:
        self.folder, self.warn = folder, warn
        matches = (re.fullmatch(r"leaf-(\d+)\.npz", name) for name in folder.names())
        self._held = {int(match[1]) for match in matches if match}
        self._next = max(self._held, default=-1) + 1
        self._failed = False

    def put(self, data: bytes | None) -> int:
        if data is None:
            return NO_EVIDENCE
        try:
            self.folder.write(f"leaf-{self._next}.npz", data)
        except OSError as error:
            if not self._failed:
                self.warn(f"the certificate will prove less than the solve: {error}")
            self._failed = True
            return NO_EVIDENCE
        self._held.add(self._next)
        self._next += 1
        return self._next - 1

    def get(self, number: int) -> bytes:
        return self.folder.read(f"leaf-{number}.npz")

    def lacks(self, numbers: Iterable[int]) -> bool:
        return not self._held.issuperset(number for number in numbers if number >= 0)

    def keep_only(self, numbers: Iterable[int]) -> None:
        for number in self._held.difference(numbers):
            with contextlib.suppress(OSError):
                self.folder.delete(f"leaf-{number}.npz")
                self._held.remove(number)
