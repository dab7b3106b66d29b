"""Names of files and folders. A *place* is a path, or a URI of one of pyarrow's filesystems."""

import contextlib
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, unquote, urlsplit

GCS_RETRY_SECONDS = 15  # in place of 15 minutes
READ_BYTES = 1 << 22  # of one request to remote storage
SCHEME = r"[A-Za-z][\w+.-]*://"
# A password may hold an unescaped / or @, so it is taken to reach the last @ before any query.
CREDENTIALS = re.compile(r"(?<=://)[^\s:/@]*:[^\s?]*@")
QUERY = re.compile(rf"""({SCHEME}[^?\n'"]*\?)(?:(?!['"]?[:,;)]?(?:\s|$))\S)+""")


def is_uri(place: str | None) -> bool:
    return bool(re.match(SCHEME, place or ""))


def without_secrets(text: str) -> str:
    """`text` with the credentials and the query of each URI hidden, as logs are shared."""
    return QUERY.sub(r"\1***", CREDENTIALS.sub("***@", text))


def local_path(place: str) -> Path | None:
    """The path on this machine that a place names, or None if it is in remote storage."""
    if place.startswith("file://"):
        return Path(open_uri(place)[1] or "/")
    if re.match(r"(s3|gs|gcs|abfss?|hdfs):/[^/]", place):  # what `Path` makes of a URI
        raise OSError("a URI needs two slashes, so give it as a string, not as a Path")
    return None if is_uri(place) else Path(place)


def split(place: str) -> tuple[str, str]:
    """The place of the folder that holds this file, and the file's name."""
    if not is_uri(place):
        return str(Path(place).parent), Path(place).name
    stem, mark, query = place.partition("?")
    if place.startswith("file://") or urlsplit(stem).path.strip("/"):
        folder, _, name = stem.rstrip("/").rpartition("/")
        return f"{folder}/{mark}{query}", unquote(name)
    return place, ""  # a whole bucket


def join(folder: str, name: str) -> str:
    """The place of a file or subfolder in a folder."""
    if not is_uri(folder):
        return str(Path(folder, name))
    stem, mark, query = folder.partition("?")
    return f"{stem.removesuffix('/')}/{quote(name)}{mark}{query}"


def identity(place: str) -> object:
    """What two places have in common exactly if they name the same file."""
    if (path := local_path(place)) is None:
        return unquote(without_secrets(place.partition("?")[0]).replace("***@", ""))
    if not path.exists():
        return path.resolve()
    status = path.stat()
    return status.st_dev, status.st_ino


def is_folder(place: str) -> bool:
    if (path := local_path(place)) is not None:
        return os.path.isdir(path)
    from pyarrow import fs

    system, key = open_uri(place)
    with storage_errors():
        return bool(system.get_file_info(key).type == fs.FileType.Directory)


def open_input(place: str) -> IO[bytes]:
    """The file, open for reading. Remote storage is read only where the file is read."""
    if (path := local_path(place)) is not None:
        return path.open("rb")
    system, key = open_uri(place)
    with storage_errors():
        return io.BufferedReader(system.open_input_file(key), READ_BYTES)


def open_uri(uri: str) -> tuple[Any, str]:
    """The pyarrow filesystem, and the path in it."""
    from pyarrow import fs

    if uri.startswith(("gs://", "gcs://")) and "retry_limit_seconds" not in uri:
        uri += f"{'&' if '?' in uri else '?'}retry_limit_seconds={GCS_RETRY_SECONDS}"
    with storage_errors():
        system, path = fs.FileSystem.from_uri(uri.replace(" ", "%20"))
    return system, path.rstrip("/")


@contextlib.contextmanager
def storage_errors() -> Iterator[None]:
    """Raise each failure of a pyarrow filesystem as an `OSError` of one line, with no secret."""
    from pyarrow import ArrowException

    try:
        yield
    except (OSError, ArrowException, ImportError, ValueError) as error:
        raise OSError(without_secrets(" ".join(str(error).split()))) from None


def cause_of(error: OSError) -> str:
    """An error's cause, without the name of a temporary file."""
    return error.strerror or str(error)
