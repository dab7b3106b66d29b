"""Tell a file's format from its content, and read it as a table."""

from dataclasses import dataclass
from typing import IO, Any, get_type_hints

from sossdp_ray.files import arff_tsplib, binary
from sossdp_ray.files.delimited import split_rows
from sossdp_ray.files.layout import find_table
from sossdp_ray.files.source import open_source, read_text
from sossdp_ray.files.table import Table

OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Reading:
    """How to get points from a file. A certificate keeps this, with the columns as numbers."""

    columns: str | list[int] | None = None  # names and ranges as typed, or numbers from 1
    weights: str | int | None = None
    drop_missing: bool = False
    standardize: bool = False
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or mark in '"\n\r' or mark.isalnum()):
            raise ValueError(f"--delimiter is {mark!r}, but must be one sign, 'tab' or 'space'")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal is {self.decimal!r}, but must be . or ,")

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Reading":
        if not isinstance(stored, dict):
            raise ValueError("its reading options are not a JSON object")
        for name, kind in (get_type_hints(cls) | {"columns": list | None}).items():
            if name in stored and not isinstance(stored[name], kind):
                raise ValueError(f"its reading option {name} is {stored[name]!r}")
        if not all(type(number) is int for number in stored.get("columns") or []):
            raise ValueError("its columns are not numbers")
        return cls(**stored)


def read_table(path: str, reading: Reading, notes: list[str]) -> Table:
    """Add to `notes` whatever was skipped or assumed."""
    with open_source(path) as file:
        start = file.read(8)
        file.seek(0)
        if start.startswith(OLD_EXCEL):
            raise ValueError("it is an old or encrypted Excel file: save it as .xlsx or CSV")
        return _read_binary(file, start, reading, notes) or _read_text(file, reading, notes)


def _read_binary(file: IO[bytes], start: bytes, reading: Reading, notes: list[str]) -> Table | None:
    readers = {
        b"PAR1": ("Parquet", lambda: binary.read_parquet(file)),
        b"ARROW1": ("Arrow", lambda: binary.read_arrow(file, is_stream=False)),
        b"\xff\xff\xff\xff": ("Arrow", lambda: binary.read_arrow(file, is_stream=True)),
        b"\x93NUMPY": (".npy", lambda: binary.read_npy(file)),
        b"PK\x03\x04": (
            ".xlsx",
            lambda: find_table(
                binary.sheet_rows(file, reading.sheet, notes), reading.header, None, notes
            ),
        ),
    }
    for mark, (kind, read) in readers.items():
        is_a_word = mark == b"PAR1" and start[4:].decode("latin-1").isprintable()
        if start.startswith(mark) and not is_a_word:
            try:
                table = read()
            except Exception as error:  # each library has its own errors for a damaged file
                if type(error) is ValueError:
                    raise
                raise ValueError(f"it is a damaged or cut-off {kind} file ({error})") from error
            if not len(table):
                raise ValueError("it is empty")
            return table
    return None


def _read_text(file: IO[bytes], reading: Reading, notes: list[str]) -> Table:
    text = read_text(file, reading.encoding, notes)
    if arff_tsplib.is_arff(text):
        return arff_tsplib.read_arff(text)
    if arff_tsplib.is_tsplib(text):
        return arff_tsplib.read_tsplib(text, notes)
    rows, delimiter = split_rows(text, reading.delimiter, reading.decimal)
    return find_table(rows, reading.header, delimiter, notes)
