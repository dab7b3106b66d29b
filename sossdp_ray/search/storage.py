"""A folder of whole files, on disk or behind a pyarrow filesystem URI, and the evidence in it."""

import contextlib
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Protocol

from sossdp_ray.atomic import PARTIAL, replacing
from sossdp_ray.search.tree import NO_EVIDENCE


class Folder(Protocol):
    """Each method raises `OSError` when the storage fails."""

    def names(self) -> list[str]: ...

    def read(self, name: str) -> bytes: ...

    def write(self, name: str, data: bytes) -> None:
        """Replace the file whole, or leave it as it was."""

    def delete(self, name: str) -> None: ...


class DiskFolder:
    def __init__(self, path: Path, durable: bool = True) -> None:
        self.path, self.durable = path, durable
        path.mkdir(parents=True, exist_ok=True)

    def names(self) -> list[str]:
        return [entry.name for entry in self.path.iterdir()]

    def read(self, name: str) -> bytes:
        return (self.path / name).read_bytes()

    def write(self, name: str, data: bytes) -> None:
        with replacing(self.path / name, self.durable) as file:
            file.write(data)

    def delete(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)


class ArrowFolder:
    def __init__(self, uri: str) -> None:
        from pyarrow import fs

        self.system, self.path = fs.FileSystem.from_uri(uri)
        self.system.create_dir(self.path)
        self._everything = fs.FileSelector(self.path, allow_not_found=True)

    def names(self) -> list[str]:
        return [info.base_name for info in self.system.get_file_info(self._everything)]

    def read(self, name: str) -> bytes:
        with self.system.open_input_stream(f"{self.path}/{name}", compression=None) as stream:
            return bytes(stream.read())

    def write(self, name: str, data: bytes) -> None:
        partial = f"{self.path}/.{name}{PARTIAL}"
        with self.system.open_output_stream(partial, compression=None) as stream:
            stream.write(data)
        self.system.move(partial, f"{self.path}/{name}")

    def delete(self, name: str) -> None:
        self.system.delete_file(f"{self.path}/{name}")


def without_secrets(text: str) -> str:
    """`text` with the user and password of each URI hidden, as logs are shared."""
    return re.sub(r"(?<=://)[^\s:/@]*:[^\s@]*@", "***@", text)


def open_folder(place: str) -> Folder:
    try:
        return ArrowFolder(place) if "://" in place else DiskFolder(Path(place))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        message = f"checkpoint {place!r} cannot be used as a folder: {cause}"
        raise ValueError(without_secrets(message)) from None


class Spool:
    """Each bound's evidence, written as it arrives so that the driver holds none of it."""

    def __init__(self, folder: Folder, warn: Callable[[str], None]) -> None:
        self.folder, self.warn = folder, warn
        self._held = {
            int(m[1]) for name in folder.names() if (m := re.fullmatch(r"leaf-(\d+)\.npz", name))
        }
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
