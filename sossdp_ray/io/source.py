"""A file's bytes and text, within stated limits."""

import bz2
import gzip
import io
import lzma
import math
import re
import sys
import zlib
from collections.abc import Callable
from typing import IO, Any

from charset_normalizer import from_bytes

from sossdp_ray.problem.errors import TooLargeError
from sossdp_ray.system import machine, places

MAX_BYTES = 2_000_000_000  # of a text file or spreadsheet, once unpacked
MAX_CELLS = 500_000_000  # rows times columns
MAX_COLUMNS = 1_000_000
BYTES_PER_CELL = 24  # of memory, while a binary table is read
BYTES_PER_BYTE = 12  # of memory, while text is read
CHUNK = 1 << 24

UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&|\x17rE8)": bz2.open,  # the level, and then the mark of a block or of the end
    rb"\xfd7zXZ\x00": lzma.open,
}
# Digits and separators are the same in all code pages, so a wrong guess can only spoil names.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
UNMARKED_UTF_16 = ["utf_16_le", "utf_16_be"]  # every other byte of a number is NUL


def shown(path: str) -> str:
    """The name of a file in a message."""
    path = places.without_secrets(path)
    if path == "-":
        return "standard input"
    return path if path.isprintable() else repr(path)


def byte_limit() -> int:
    return int(min(MAX_BYTES, machine.free_memory() / BYTES_PER_BYTE))


def check_bytes(size: int) -> None:
    if size > (limit := byte_limit()):
        raise ValueError(
            f"it holds over {limit / 1e6:,.0f} MB, the limit here for text: use Parquet or .npy"
        )


def check_cells(rows: int, columns: int) -> None:
    limit = int(min(MAX_CELLS, machine.free_memory() / BYTES_PER_CELL))
    if columns > MAX_COLUMNS or rows * columns > limit:
        raise TooLargeError(
            f"it announces {rows:,} rows of {columns:,} columns, and the limits here are "
            f"{limit:,} cells and {MAX_COLUMNS:,} columns"
        )


def is_folder(path: str) -> bool:
    try:
        return path != "-" and places.is_folder(path)
    except OSError as error:
        raise ValueError(f"it cannot be read: {places.cause_of(error)}") from error


def open_source(path: str) -> IO[bytes]:
    """The content, unpacked if it is compressed, as a file that can seek."""
    try:
        file: IO[bytes] = sys.stdin.buffer if path == "-" else places.open_input(path)
        if path == "-" or not file.seekable():
            file = _gathered(file)
        start = file.read(8)
        file.seek(0)
        for mark, unpack in UNPACKERS.items():
            if re.match(mark, start):
                with file, unpack(file) as unpacked:
                    return _gathered(unpacked)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise ValueError(f"its compression is damaged or cut short ({error})") from error
    except OSError as error:
        raise ValueError(f"it cannot be read: {places.cause_of(error)}") from error
    return file


def read_text(file: IO[bytes], encoding: str | None, notes: list[str]) -> str:
    """The text, with \\n for each kind of line end."""
    check_bytes(file.seek(0, io.SEEK_END))
    file.seek(0)
    data = file.read()
    if encoding is None:
        encoding = encoding_of(data)
        if not encoding.startswith("utf"):
            notes.append(f"it is not UTF-8, so its text was read as {encoding} (see --encoding)")
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding is {encoding!r}, which is no known encoding") from None
    except UnicodeError as error:
        raise ValueError(f"it is not valid {encoding} ({error}): give its --encoding") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"it is neither text nor a known table format: line {line} has a NUL byte")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    """The library ranks encodings as for prose, so it is offered only those that suit a table."""
    start = data[:400].rstrip(b"\0")
    offered = ENCODINGS + UNMARKED_UTF_16 * (4 * start.count(0) > len(start))
    matches = from_bytes(data, cp_isolation=offered, threshold=math.inf, preemptive_behaviour=False)
    return max(matches, key=lambda m: m.encoding == "utf_8" and m.multi_byte_usage > 0).encoding


def _gathered(stream: IO[bytes]) -> io.BytesIO:
    whole = io.BytesIO()
    while chunk := stream.read(CHUNK):
        check_bytes(whole.tell() + len(chunk))
        whole.write(chunk)
    whole.seek(0)
    return whole
