"""Find the table among rows of cells: below any title and header, and above any footer."""

import re

import numpy as np
import pyarrow.compute as pc

from sossdp_ray.io.delimited import SAMPLE_ROWS, usual_width
from sossdp_ray.io.header import Layout, find_header
from sossdp_ray.io.numerals import VECTOR, is_missing, is_numeral, without_unit
from sossdp_ray.io.rows import Row, Rows
from sossdp_ray.io.sized import announced_sizes, check_count, is_size_line, sized_table
from sossdp_ray.io.source import check_cells
from sossdp_ray.io.table import Table

SAMPLE_CELLS = 50_000  # that are looked at, beyond the first few rows
TOTAL = re.compile(r"\s*(grand )?(totals?|sum|mean|average):?\s*", re.IGNORECASE)


def find_table(rows: Rows, header: bool | None, delimiter: str | None, notes: list[str]) -> Table:
    """`header` settles whether the first full row holds names."""
    if not len(rows):
        raise ValueError("it is empty")
    widest = int(rows.widths[:SAMPLE_ROWS].max())
    check_cells(1, widest)
    sample = rows.head(8 + min(SAMPLE_ROWS, SAMPLE_CELLS // widest))
    width = _width(sample)
    starts_with_point = header is False and len(sample[0].cells) == width
    sizes = None if starts_with_point else announced_sizes(sample, width, delimiter)
    if sizes and (len(sizes) != width or header):
        return sized_table(rows[1:], sizes, sample[0].line)
    if any(map(VECTOR.fullmatch, sample[-1].cells)):
        return _with_vectors(rows, len(sample[-1].cells))

    if not (numeric := _numeric_columns(sample, width)):
        sample = [Row(line, list(map(without_unit, cells))) for line, cells in sample]
        numeric = _numeric_columns(sample, width)
    if not numeric:
        cause = "it has only one row, and so" if len(sample) == 1 else "it has"
        raise ValueError(
            f"{cause} no column of numbers; if its cells are split wrongly, give --delimiter"
        )
    layout = Layout(width, numeric, delimiter)
    found = find_header(sample, layout, header, may_be_sizes=bool(sizes), notes=notes)
    body = _without_footer(_without_comments(rows[found.start :], layout), layout, notes)
    if sizes and found.start == 0 and is_size_line(sizes, sample, len(body) - 1):
        check_count(sizes, len(body) - 1, sample[0].line, ", or if it is a point, give --no-header")
        return sized_table(body[1:], sizes, sample[0].line)
    table = _table(body, width, found.names)
    table.other_names = found.other_names
    table.delimiter = delimiter
    return table


def _with_vectors(rows: Rows, width: int) -> Table:
    """A table with whole lists of numbers in its cells. A first row with none is its header."""
    first = rows.row(0).cells
    if any(map(VECTOR.fullmatch, first)):
        return _table(rows, width, None)
    _check_widths(rows[:1], width)
    return _table(rows[1:], width, first[:width])


def _width(sample: list[Row]) -> int:
    """The usual number of cells, less any columns at the end that are empty in every row."""
    filled = (at for _, cells in sample for at, cell in enumerate(cells) if cell.strip())
    return min(usual_width(sample), max(filled, default=0) + 1)


def _numeric_columns(sample: list[Row], width: int) -> list[int]:
    """Those in which at least half of the cells that are not missing are numbers."""
    full = [cells for _, cells in sample if len(cells) >= width and any(map(is_numeral, cells))]
    numeric = []
    for column, cells in enumerate(zip(*full[len(full) > 1 :], strict=False)):
        numerals = sum(map(is_numeral, cells))
        if column < width and numerals and 2 * numerals >= len(cells) - sum(map(is_missing, cells)):
            numeric.append(column)
    return numeric


def _without_comments(rows: Rows, layout: Layout) -> Rows:
    is_marked = pc.starts_with(pc.utf8_ltrim_whitespace(rows.column(0)), "#")
    is_comment = is_marked.to_numpy(zero_copy_only=False)
    for at in np.flatnonzero(is_comment).tolist():
        is_comment[at] = layout.is_comment(rows.row(at).cells)
    return rows[~is_comment]


def _without_footer(rows: Rows, layout: Layout, notes: list[str]) -> Rows:
    """Without any text or labelled totals below the last row of data."""
    end = len(rows)
    while end and _is_footer(rows.row(end - 1).cells, layout):
        end -= 1
    if end < len(rows):
        lines = f"line {rows.lines[end]}{' and on' * (end + 1 < len(rows))}"
        notes.append(f"{lines}, below the data: skipped as a footer or total")
    return rows[:end]


def _is_footer(cells: list[str], layout: Layout) -> bool:
    if layout.is_lone_text(cells):
        return True
    is_odd_text = len(cells) != layout.width and not is_numeral(cells[0])
    if is_odd_text and 2 * sum(map(is_numeral, cells)) < len(layout.numeric):
        return True
    labelling = sorted({0, *layout.textual})[:3]  # where "Total" would stand
    return any(column < len(cells) and TOTAL.fullmatch(cells[column]) for column in labelling)


def _table(rows: Rows, width: int, names: list[str] | None) -> Table:
    _check_widths(rows, width)
    return rows.table(width, names)


def _check_widths(rows: Rows, width: int) -> None:
    if misfit := rows.first_misfit(width):
        count = len(misfit.cells)
        hint = "; if its commas are decimal, give --decimal ," if max(width, count) <= 2 else ""
        raise ValueError(
            f"line {misfit.line} has {count} cell{'s' * (count > 1)}, and the other rows have "
            f"{width}{hint}"
        )
