"""Write CSV files in which users' text stays text."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sossdp_ray.io.numerals import SPACES, SPELLINGS
from sossdp_ray.problem.arrays import row_blocks
from sossdp_ray.system.atomic import replacing

TEXT = pa.large_string()
FORMULA = r"^([\t\r]|[\s\pZ]*[-=+@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}])"  # how a formula may start


def write_rows(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """The first row is the header. `None` is a blank cell."""
    header, *body = rows
    write_columns(path, header, [_spelt(cells) for cells in zip(*body, strict=True)])


def write_columns(path: Path, names: Sequence[str], columns: list[Any]) -> None:
    """The columns are Arrow arrays."""
    with replacing(path) as file:
        file.write(csv_header(names))
        file.writelines(csv_lines(columns))


def csv_header(names: Sequence[str]) -> bytes:
    return _lines(_spelt(names), len(names))


def csv_lines(columns: list[Any]) -> Iterator[bytes]:
    """Yield the rows of these Arrow arrays, in blocks."""
    for rows in row_blocks(len(columns[0]) if columns else 0, len(columns) or 1):
        cells = pa.concat_arrays([_as_text(column[rows]) for column in columns])
        by_row = np.arange(len(cells)).reshape(len(columns), -1).T.ravel()
        yield _lines(cells.take(by_row), len(columns))


def _as_text(column: Any) -> Any:
    """Each cell as Python would print it."""
    if column.type == TEXT:
        return column
    if pa.types.is_string(column.type) or pa.types.is_integer(column.type):
        return column.cast(TEXT)
    return _spelt(column.to_pylist())


def _spelt(cells: Sequence[Any]) -> Any:
    texts = (None if cell is None else str(cell).encode(errors="replace") for cell in cells)
    return pa.array(texts, TEXT)


def _lines(cells: Any, width: int) -> bytes:
    """Cells in row order as lines of CSV. pyarrow's own writer would quote every number."""
    cells = _quoted(_inert(pc.fill_null(cells, "")))
    rows = pa.LargeListArray.from_arrays(np.arange(0, len(cells) + 1, width), cells)
    lines = pc.binary_join(rows, pa.scalar(",", TEXT)).cast(pa.large_binary())
    return b"\r\n".join([*lines.to_pylist(), b""])


def _inert(cells: Any) -> Any:
    """With a leading quote on text that a spreadsheet would run as a formula."""
    is_risky = pc.match_substring_regex(cells, FORMULA)
    risky = cells.filter(is_risky)
    is_number = pc.match_substring_regex(pc.utf8_trim(risky, SPACES), "|".join(SPELLINGS.values()))
    guarded = pc.if_else(is_number, risky, pc.utf8_replace_slice(risky, 0, 0, "'"))
    return pc.replace_with_mask(cells, is_risky, guarded)


def _quoted(cells: Any) -> Any:
    needs_quotes = pc.match_substring_regex(cells, '[",\r\n]')
    doubled = pc.replace_substring(cells.filter(needs_quotes), '"', '""')
    quote = pa.scalar('"', TEXT)
    quoted = pc.binary_join_element_wise(quote, doubled, quote, pa.scalar("", TEXT))
    return pc.replace_with_mask(cells, needs_quotes, quoted)
