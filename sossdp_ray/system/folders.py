"""A folder of whole files, on disk or in remote storage."""

import contextlib
import io
import shutil
from pathlib import Path
from typing import IO, Protocol

from sossdp_ray.system import places
from sossdp_ray.system.atomic import PARTIAL, replacing

ATOMIC_STORES = ("s3", "gcs")  # where an object appears whole or not at all
OBJECT_STORES = (*ATOMIC_STORES, "abfs")  # which need no folders, and would create a bucket for one
PROBE = f".probe{PARTIAL}"


class Folder(Protocol):
    """Each method raises `OSError` when the storage fails."""

    def names(self) -> list[str]: ...

    def read(self, name: str) -> bytes: ...

    def write(self, name: str, data: bytes) -> None:
        """Replace the file whole, or leave it as it was."""

    def delete(self, name: str) -> None: ...


class DiskFolder:
    def __init__(self, path: Path, durable: bool = True) -> None:
        self.path = path
        self.durable = durable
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


class RemoteFolder:
    def __init__(self, uri: str) -> None:
        self.system, self.path = places.open_uri(uri)
        self._may_create_bucket = "allow_bucket_creation=true" in uri.lower()

    def probe(self) -> None:
        """Raise `OSError` unless files can be written here. Deleting need not be allowed."""
        if self._may_create_bucket:
            with places.storage_errors():
                self.system.create_dir(self.path)
        self.write(PROBE, b"")
        with contextlib.suppress(OSError):
            self.delete(PROBE)

    def names(self) -> list[str]:
        from pyarrow import fs

        with places.storage_errors():
            found = self.system.get_file_info(fs.FileSelector(self.path, allow_not_found=True))
        return [info.base_name for info in found]

    def read(self, name: str) -> bytes:
        path = f"{self.path}/{name}"
        with places.storage_errors(), self.system.open_input_stream(path, None) as stream:
            return bytes(stream.read())

    def write(self, name: str, data: bytes) -> None:
        self.upload(name, io.BytesIO(data))

    def upload(self, name: str, source: IO[bytes]) -> None:
        """Like `write`, from a file. The name may lead into a subfolder."""
        path = f"{self.path}/{name}"
        folder, _, base_name = path.rpartition("/")
        is_atomic = self.system.type_name in ATOMIC_STORES
        first = path if is_atomic else f"{folder}/.{base_name}{PARTIAL}"
        with places.storage_errors():
            if self.system.type_name not in OBJECT_STORES:
                self.system.create_dir(folder)
            with self.system.open_output_stream(first, compression=None) as stream:
                shutil.copyfileobj(source, stream)
            if not is_atomic:
                self._rename(first, path)

    def delete(self, name: str) -> None:
        with places.storage_errors():
            self.system.delete_file(f"{self.path}/{name}")

    def _rename(self, old: str, new: str) -> None:
        try:
            self.system.move(old, new)
        except NotImplementedError:  # as on Azure, without a hierarchical namespace
            self.system.copy_file(old, new)
            with contextlib.suppress(OSError):
                self.system.delete_file(old)


def open_folder(name: str, place: str) -> Folder:
    """The folder that the option `name` gives, or a `ValueError` that says why it will not do."""
    try:
        if (path := places.local_path(place)) is not None:
            return DiskFolder(path)
        folder = RemoteFolder(place)
        folder.probe()
    except OSError as error:
        message = f"{name} {place!r} cannot be used as a folder: {places.cause_of(error)}"
        raise ValueError(places.without_secrets(message)) from None
    return folder
