"""A folder of whole files, on disk or behind a pyarrow filesystem URI."""

import re
from pathlib import Path
from typing import Any, Protocol

from sossdp_ray.system.atomic import PARTIAL, replacing

OBJECT_STORES = ("s3", "gcs")  # where an object appears whole or not at all
PROBE = f".probe{PARTIAL}"
GCS_RETRY_SECONDS = 15  # in place of 15 minutes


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

        self.system, self.path = open_uri(uri)
        self._everything = fs.FileSelector(self.path, allow_not_found=True)
        try:
            self.system.create_dir(self.path)
        except OSError:  # credentials that are limited to a prefix may not look at its bucket
            self.write(PROBE, b"")
            self.delete(PROBE)

    def names(self) -> list[str]:
        return [info.base_name for info in self.system.get_file_info(self._everything)]

    def read(self, name: str) -> bytes:
        with self.system.open_input_stream(f"{self.path}/{name}", compression=None) as stream:
            return bytes(stream.read())

    def write(self, name: str, data: bytes) -> None:
        path = f"{self.path}/{name}"
        first = path if self.system.type_name in OBJECT_STORES else f"{self.path}/.{name}{PARTIAL}"
        with self.system.open_output_stream(first, compression=None) as stream:
            stream.write(data)
        if first != path:
            self.system.move(first, path)

    def delete(self, name: str) -> None:
        self.system.delete_file(f"{self.path}/{name}")


def without_secrets(text: str) -> str:
    """`text` with the user and password of each URI hidden, as logs are shared."""
    return re.sub(r"(?<=://)[^\s:/@]*:[^\s@]*@", "***@", text)


def open_uri(uri: str) -> tuple[Any, str]:
    """The pyarrow filesystem, and the path in it."""
    from pyarrow import fs

    if uri.startswith(("gs://", "gcs://")) and "retry_limit_seconds" not in uri:
        uri += f"{'&' if '?' in uri else '?'}retry_limit_seconds={GCS_RETRY_SECONDS}"
    system, path = fs.FileSystem.from_uri(uri)
    return system, path.rstrip("/")


def open_folder(name: str, place: str) -> Folder:
    try:
        return ArrowFolder(place) if "://" in place else DiskFolder(Path(place))
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        message = f"{name} {place!r} cannot be used as a folder: {cause}"
        raise ValueError(without_secrets(message)) from None
