"""A file's bytes and text, within stated limits."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable
from typing import IO, Any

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
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def shown(path: str) -> str:
    """The name of a file in a message."""
    path = places.without_secrets(path)
    return "standard input" if path == "-" else path if path.isprintable() else repr(path)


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
        raise ValueError(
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
    chosen = encoding or _marked_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding is {encoding!r}, which is no known encoding") from None
    except UnicodeError as error:
        if chosen:
            raise ValueError(f"it is not valid {chosen} ({error}): give its --encoding") from None
        # Digits and separators are the same in all code pages, so only names can come out wrong.
        text = data.decode("cp1252", "replace")
        notes.append("it is not UTF-8, so its text was read as Windows-1252 (see --encoding)")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"it is neither text nor a known table format: line {line} has a NUL byte")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _gathered(stream: IO[bytes]) -> io.BytesIO:
    whole = io.BytesIO()
    while chunk := stream.read(CHUNK):
        check_bytes(whole.tell() + len(chunk))
        whole.write(chunk)
    whole.seek(0)
    return whole
