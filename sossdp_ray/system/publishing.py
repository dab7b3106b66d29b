"""Write outputs to a path or a URI. Files that belong together are all made before any is moved."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from sossdp_ray.system import places
from sossdp_ray.system.atomic import PARTIAL, replacing
from sossdp_ray.system.folders import RemoteFolder


def check_writable(name: str, place: str) -> None:
    """Refuse, before any work is done, a file that could not be written after it."""
    folder, file_name = places.split(place)
    try:
        if not file_name or places.is_folder(place):
            message = f"{name} is {place!r}, which is a folder, but must name a file"
            raise ValueError(places.without_secrets(message))
        if places.local_path(folder) is None:
            RemoteFolder(folder).probe()
        scratch_beside(folder).cleanup()
    except OSError as error:
        message = f"{name} cannot be written in {folder}: {places.cause_of(error)}"
        raise ValueError(places.without_secrets(message)) from None


def scratch_beside(folder: str) -> tempfile.TemporaryDirectory[str]:
    """A hidden folder inside `folder` if that is on disk, since the usual one may be in memory."""
    path = places.local_path(folder)
    if path is not None:
        path.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(suffix=PARTIAL, prefix=".", dir=path)


@contextlib.contextmanager
def publishing_file(place: str) -> Iterator[IO[bytes]]:
    """A file that is put at `place`, whole, once the block ends without an error."""
    if (path := places.local_path(place)) is not None:
        with replacing(path) as file:
            yield file
        return
    folder, name = places.split(place)
    with tempfile.TemporaryFile() as file:
        yield file
        file.seek(0)
        RemoteFolder(folder).upload(name, file)


@contextlib.contextmanager
def publishing_folder(folder: str, replaces: Iterable[str], marker: str) -> Iterator[Path]:
    """An empty local folder, whose files go into `folder` once the block ends without an error.

    Any of the names in `replaces` that the block does not write is deleted. Files called `marker`
    are deleted first and arrive last, so a folder that has one is never a mix of two runs.
    """
    with scratch_beside(folder) as made:
        scratch = Path(made)
        yield scratch
        files = (path for path in scratch.rglob("*") if path.is_file())
        names = [str(path.relative_to(scratch)) for path in files]
        names.sort(key=lambda name: (name == marker, Path(name).name == marker))
        outdated = [name for name in reversed(names) if Path(name).name == marker]
        outdated += sorted(set(replaces) - set(names))
        if (path := places.local_path(folder)) is not None:
            _move(scratch, names, outdated, path)
        else:
            _upload(scratch, names, outdated, RemoteFolder(folder))


def _move(scratch: Path, names: list[str], outdated: list[str], folder: Path) -> None:
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
    for name in outdated:
        (folder / name).unlink(missing_ok=True)
    for name in names:
        (scratch / name).replace(folder / name)


def _upload(scratch: Path, names: list[str], outdated: list[str], folder: RemoteFolder) -> None:
    for name in outdated:
        with contextlib.suppress(OSError):  # it is absent, or the credentials may not delete
            folder.delete(name)
    for name in names:
        with (scratch / name).open("rb") as file:
            folder.upload(name, file)
