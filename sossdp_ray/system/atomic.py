"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

PARTIAL = ".partial"


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once the block ends without an error."""
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        with partial.open("xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def check_writable(name: str, path: Path) -> None:
    """Refuse, before any work is done, a file that could not be written after it."""
    if path.is_dir():
        raise ValueError(f"{name} is {str(path)!r}, which is a folder, but must name a file")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = path.with_name(f".{uuid.uuid4().hex[:12]}{PARTIAL}")
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"{name} cannot be written in {path.parent}: {error.strerror}") from error
