"""Tell a file's format from its content, and read it as a table."""

import io
import re
import zipfile
from dataclasses import asdict, dataclass, fields
from itertools import dropwhile
from typing import IO, Any, get_type_hints

from sossdp_ray.io import arff_tsplib, binary, records
from sossdp_ray.io.delimited import split_rows
from sossdp_ray.io.foreign import refuse_foreign_bytes, refuse_foreign_text
from sossdp_ray.io.layout import find_table
from sossdp_ray.io.parquet_folder import read_parquet_folder
from sossdp_ray.io.rows import Rows
from sossdp_ray.io.source import check_bytes, is_folder, open_source, read_text
from sossdp_ray.io.table import Table
from sossdp_ray.io.workbook import sheet_rows
from sossdp_ray.problem.errors import TooLargeError

START_BYTES, START_CHARACTERS = 512, 1 << 18  # that tell the format
BESIDE_DATA = r"(?i)/$|(^|/)(__MACOSX/|\.|(readme|licen[cs]e)[^/]*$)"  # in a zip archive
COMMENT = re.compile(r"^[ \t]*(#|//|```).*", re.MULTILINE)  # or a Markdown fence
ZIPPED_FORMATS = {
    "content.xml": "an OpenDocument file, such as .ods",
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "word/document.xml": "a Word document",
    ".iwa": "an Apple Numbers file",
    "/data.pkl": "a PyTorch file",
}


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
    exclude: str | None = None
    normalize: bool = False
    totals: bool | None = None
    loads: str | int | None = None
    skip_rows: int | None = None
    missing: str | None = None  # further codes for a missing cell, between commas
    balance: str | int | None = None  # the column of the groups
    categorical: str | list[int] | None = None
    impute: bool = False
    latlon: str | list[int] | None = None  # the columns of the latitude and the longitude
    group_by: str | int | None = None  # the column whose values each get a solve
    group: str | None = None  # the one of those values whose rows are wanted

    def __post_init__(self) -> None:
        mark = self.delimiter
        if mark is not None and (len(mark) != 1 or mark in '"\n\r' or mark.isalnum()):
            raise ValueError(f"--delimiter is {mark!r}, but must be one sign, 'tab' or 'space'")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal is {self.decimal!r}, but must be . or ,")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"--skip-rows is {self.skip_rows}, but must be 0 or more")
        if self.impute and self.latlon:
            raise ValueError("--impute would invent places for --latlon: use --drop-missing")
        if self.latlon and (self.standardize or self.normalize or self.categorical):
            raise ValueError("--latlon clusters places alone, by km, so no column can be scaled")

    def to_json(self) -> dict[str, Any]:
        """The later options are left out unless given, so that any checker reads the rest."""
        stored = asdict(self)
        for field in dropwhile(lambda field: field.name != "skip_rows", fields(self)):
            if stored[field.name] is field.default:
                del stored[field.name]
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Reading":
        if not isinstance(stored, dict):
            raise ValueError("its reading options are not a JSON object")
        lists = "columns", "categorical", "latlon"
        for name, kind in (get_type_hints(cls) | dict.fromkeys(lists, list | None)).items():
            if name in stored and not isinstance(stored[name], kind):
                raise ValueError(f"its reading option {name} is {stored[name]!r}")
        if not all(type(number) is int for name in lists for number in stored.get(name) or []):
            raise ValueError("its columns are not numbers")
        return cls(**stored)


def read_table(path: str, reading: Reading, notes: list[str]) -> Table:
    """Add to `notes` whatever was skipped or assumed."""
    if is_folder(path):
        table = read_parquet_folder(path)
    else:
        with open_source(path) as file:
            table = _read_file(file, reading, notes)
    if reading.skip_rows and table.lines is None and not table.is_loose:
        raise ValueError("--skip-rows passes over lines above a table, and this format has none")
    return table


def _read_file(
    file: IO[bytes], reading: Reading, notes: list[str], may_unzip: bool = True
) -> Table:
    start = file.read(START_BYTES)
    file.seek(0)
    refuse_foreign_bytes(start)
    readers = {
        rb"PAR1[\0-\x08\x0e-\x1f]": ("Parquet", lambda: binary.read_parquet(file)),
        rb"ARROW1": ("Arrow", lambda: binary.read_arrow(file, is_stream=False)),
        rb"\xff{4}": ("Arrow", lambda: binary.read_arrow(file, is_stream=True)),
        rb"\x93NUMPY": (".npy", lambda: binary.read_npy(file)),
        rb"MATLAB 5\.0 MAT": (".mat", lambda: binary.read_mat(file, reading.sheet)),
        rb"PK\x03\x04": (".xlsx or zip", lambda: _read_zip(file, reading, notes, may_unzip)),
    }
    for mark, (kind, read) in readers.items():
        if re.match(mark, start):
            try:
                return read()
            except Exception as error:  # each library has its own errors for a damaged file
                if type(error) is ValueError or isinstance(error, MemoryError | TooLargeError):
                    raise
                raise ValueError(f"it is a damaged or cut-off {kind} file ({error})") from error
    return table_of_text(read_text(file, reading.encoding, notes), reading, notes)


def _read_zip(file: IO[bytes], reading: Reading, notes: list[str], may_unzip: bool) -> Table:
    with zipfile.ZipFile(file) as zipped:
        check_bytes(sum(entry.file_size for entry in zipped.infolist()))
        names = [name for name in zipped.namelist() if not re.search(BESIDE_DATA, name)]
        if "xl/workbook.xml" in names:
            rows = Rows.of(sheet_rows(file, reading.sheet, notes))
            return find_table(
                rows[rows.lines > (reading.skip_rows or 0)], reading.header, None, notes
            )
        if names and all(name.endswith(".npy") for name in names):
            return binary.read_npz(zipped, file, reading.sheet)
        for member, kind in ZIPPED_FORMATS.items():
            if any(name.endswith(member) for name in names):
                raise ValueError(f"it is {kind}: save the table as .xlsx, CSV or .npy")
        if len(names) != 1 or not may_unzip:
            raise ValueError(f"it is a zip archive of {names[:5]}, not of one table: unpack it")
        return _read_file(io.BytesIO(zipped.read(names[0])), reading, notes, may_unzip=False)


def table_of_text(text: str, reading: Reading, notes: list[str]) -> Table:
    if reading.skip_rows:  # they become blank, so that the other lines keep their numbers
        *skipped, rest = (text + "\n").split("\n", reading.skip_rows)
        text = "\n" * len(skipped) + rest
    start = text[:START_CHARACTERS]
    if arff_tsplib.is_arff(text):
        return arff_tsplib.read_arff(text)
    if arff_tsplib.is_tsplib(text):
        return arff_tsplib.read_tsplib(text, notes)
    uncommented = COMMENT.sub("", start)
    if records.is_json(uncommented):
        return records.read_json(COMMENT.sub("", text))
    if records.is_libsvm(start):
        return records.read_libsvm(text)
    refuse_foreign_text(start[:START_BYTES])
    refuse_foreign_text(uncommented[:START_BYTES])
    rows, delimiter = split_rows(text, reading.delimiter, reading.decimal)
    return find_table(rows, reading.header, delimiter, notes)
