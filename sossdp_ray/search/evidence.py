"""The leaves of a certificate, kept in a folder until it is written.

They are numbered as they come, and written in *packs*, each named after the numbers that it spans.
Only `put` and the properties are for the driver's thread.
"""

import contextlib
import io
import re
import zipfile
from bisect import bisect_left
from collections.abc import Iterable

from sossdp_ray.system.folders import Folder

PACK_BYTES = 8e6
FILE = re.compile(r"leaves-(\d+)-(\d+)\.zip|leaf-(\d+)\.npz")  # or one leaf, up to version 2


class EvidenceStore:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._spans: dict[str, range] = {}
        for match in filter(None, map(FILE.fullmatch, folder.names())):
            numbers = [int(number) for number in match.groups() if number]
            self._spans[match[0]] = range(numbers[0], numbers[-1] + 1)
        self.count = max((span.stop for span in self._spans.values()), default=0)
        self._unwritten: dict[int, bytes] = {}
        self._opened: tuple[str, zipfile.ZipFile] | None = None

    @property
    def unwritten_bytes(self) -> int:
        return sum(map(len, list(self._unwritten.values())))

    def put(self, data: bytes) -> int:
        self._unwritten[self.count] = data
        self.count += 1
        return self.count - 1

    def write(self, numbers: Iterable[int]) -> None:
        """Those that are not yet written. What cannot be stays in memory."""
        pack: list[int] = []
        size = 0
        for number in sorted(number for number in numbers if number in self._unwritten):
            pack.append(number)
            if (size := size + len(self._unwritten[number])) >= PACK_BYTES:
                self._write_pack(pack)
                pack = []
                size = 0
        if pack:
            self._write_pack(pack)

    def get(self, number: int) -> bytes:
        """It is quickest in rising order."""
        if number in self._unwritten:
            return self._unwritten[number]
        for name in (name for name, span in self._spans.items() if number in span):
            if name.endswith(".npz"):
                return self.folder.read(name)
            with contextlib.suppress(KeyError, zipfile.BadZipFile):
                if not self._opened or self._opened[0] != name:
                    self._opened = name, zipfile.ZipFile(io.BytesIO(self.folder.read(name)))
                return self._opened[1].read(str(number))
        raise OSError(f"leaf {number} is missing or damaged")

    def lacks(self, numbers: Iterable[int]) -> bool:
        held = set[int]().union(*self._spans.values())
        return not held.issuperset(number for number in numbers if number >= 0)

    def keep_only(self, numbers: Iterable[int], count: int) -> None:
        """Of the first `count` leaves."""
        kept = set(numbers)
        for number in [each for each in list(self._unwritten) if each < count and each not in kept]:
            del self._unwritten[number]
        ordered = [*sorted(kept), count]
        for name, span in list(self._spans.items()):
            if span.stop <= count and ordered[bisect_left(ordered, span.start)] not in span:
                with contextlib.suppress(OSError):
                    self.folder.delete(name)
                    del self._spans[name]

    def _write_pack(self, numbers: list[int]) -> None:
        buffer = io.BytesIO()
        name = f"leaves-{numbers[0]}-{numbers[-1]}.zip"
        with zipfile.ZipFile(buffer, "w") as zipped:
            for number in numbers:
                zipped.writestr(str(number), self._unwritten[number])
        self.folder.write(name, buffer.getvalue())
        self._spans[name] = range(numbers[0], numbers[-1] + 1)
        for number in numbers:
            del self._unwritten[number]
