"""A file as a series of tables, so that one which is larger than memory can be gone through."""

import io
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from sossdp_ray.io.binary import from_arrow
from sossdp_ray.io.formats import Reading, read_table, table_of_text
from sossdp_ray.io.source import encoding_of, is_folder, read_text
from sossdp_ray.io.splitting import WHITESPACE
from sossdp_ray.io.table import Table
from sossdp_ray.streaming.files import file_pieces
from sossdp_ray.system import places

WHOLE_UP_TO = 32 << 20  # bytes
START_BYTES = 1 << 20  # of a larger text, which show its layout
BATCH_BYTES = 8 << 20  # of text
BATCH_NUMBERS = 2_000_000  # of Parquet


def read_batches(path: str, reading: Reading, notes: list[str]) -> Iterator[Table]:
    """Large Parquet and delimited text come in parts. Any other file is read whole."""
    if is_folder(path):
        yield from _of_parquet(path)
        return
    if path != "-":
        with _opened(path) as file:
            if file.seekable() and file.seek(0, io.SEEK_END) > WHOLE_UP_TO:
                file.seek(0)
                start = file.read(START_BYTES)
                batches = (
                    _of_parquet(path) if start[:4] == b"PAR1" else _of_text(file, start, reading)
                )
                if batches:
                    yield from batches
                    return
    yield read_table(path, reading, notes)


def _opened(path: str) -> IO[bytes]:
    try:
        return places.open_input(path)
    except OSError as error:
        raise ValueError(f"it cannot be read: {places.cause_of(error)}") from error


def _of_parquet(path: str) -> Iterator[Table]:
    for piece in file_pieces(path):
        first = next(piece.batches(None, 1))
        rows = max(BATCH_NUMBERS * 8 // max(first.nbytes, 8), 1)
        for batch in piece.batches(None, rows):
            yield from_arrow(pa.Table.from_batches([batch]))


def _of_text(file: IO[bytes], start: bytes, reading: Reading) -> Iterator[Table] | None:
    """Return None unless the start is that of plain delimited text."""
    start = start.rpartition(b"\n")[0]
    if not start or b"\0" in start:
        return None
    encoding = reading.encoding or encoding_of(start)
    try:
        head = table_of_text(read_text(io.BytesIO(start), encoding, []), reading, [])
    except ValueError:
        return None
    if head.lines is None or head.delimiter in (None, WHITESPACE):
        return None
    file.seek(0)
    return _text_batches(
        file, head, int(head.lines[0]), "utf_8" if encoding == "ascii" else encoding
    )


def _text_batches(file: IO[bytes], head: Table, line: int, encoding: str) -> Iterator[Table]:
    names = list(map(str, range(len(head.columns))))
    try:
        for batch in csv.open_csv(
            file,
            csv.ReadOptions(
                column_names=names, skip_rows=line - 1, block_size=BATCH_BYTES, encoding=encoding
            ),
            csv.ParseOptions(delimiter=head.delimiter, newlines_in_values=True),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ):
            yield replace(head, columns=batch.columns, lines=line + np.arange(len(batch)))
            line += len(batch)
    except pa.ArrowInvalid as error:
        raise ValueError(f"a row after line {line} does not fit the table: {error}") from None
