"""Find the table among rows of cells: below any title and header, and above any footer."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from sossdp_ray.files.delimited import SAMPLE_ROWS, usual_width
from sossdp_ray.files.header import count_filled, find_start, is_comment, is_lone_text
from sossdp_ray.files.numerals import VECTOR, is_missing, is_numeral
from sossdp_ray.files.sized import announced_sizes, check_count, is_size_line, sized_table
from sossdp_ray.files.source import check_cells
from sossdp_ray.files.table import Row, Table, text_table

SAMPLE_CELLS = 100_000
TOTAL = re.compile(r"\s*(grand )?(totals?|sum|mean|average):?\s*", re.IGNORECASE)


def find_table(
    rows: Iterable[Row], header: bool | None, delimiter: str | None, notes: list[str]
) -> Table:
    """`header` settles whether the first full row holds names."""
    rows = iter(rows)
    sample = list(islice(rows, 8))
    if not sample:
        raise ValueError("it is empty")
    sample += islice(rows, min(SAMPLE_ROWS, SAMPLE_CELLS // len(sample[-1][1])))
    check_cells(1, len(sample[-1][1]))
    width = _width(sample)
    starts_with_point = header is False and len(sample[0][1]) == width
    sizes = None if starts_with_point else announced_sizes(sample, width, delimiter)
    if sizes and (len(sizes) != width or header):
        return sized_table(chain(sample[1:], rows), sizes, sample[0][0])
    if any(map(VECTOR.fullmatch, sample[-1][1])):
        return _with_vectors(chain(sample, rows), len(sample[-1][1]))
    numeric = _numeric_columns(sample, width)
    start, names = find_start(sample, width, numeric, header, delimiter, bool(sizes), notes)
    body = _body(chain(sample[start:], rows), width, numeric, notes)
    table = text_table(body, width, names)
    table.delimiter = delimiter
    if sizes and start == 0 and is_size_line(sizes, sample, len(table) - 1):
        check_count(sizes, len(table) - 1, sample[0][0], ", or if it is a point, give --no-header")
        assert table.lines is not None
        table = Table([column[1:] for column in table.columns], None, table.lines[1:], is_bare=True)
        table.k = sizes[2] if len(sizes) > 2 else None
    return table


def _with_vectors(rows: Iterator[Row], width: int) -> Table:
    """A table with whole lists of numbers in its cells. A first row with none is its header."""
    first = _fitted(next(rows), width)
    is_header = not any(map(VECTOR.fullmatch, first[1]))
    body = (_fitted(row, width) for row in chain([] if is_header else [first], rows))
    return text_table(body, width, first[1] if is_header else None)


def _width(sample: list[Row]) -> int:
    """The usual number of cells, less any columns at the end that are empty in every row."""
    filled = (at for _, cells in sample for at, cell in enumerate(cells) if cell.strip())
    return min(usual_width(sample), max(filled, default=0) + 1)


def _numeric_columns(sample: list[Row], width: int) -> list[int]:
    full = [cells for _, cells in sample if len(cells) >= width and any(map(is_numeral, cells))]
    numeric = []
    for column in range(width):
        cells = [row[column] for row in full[len(full) > 1 :] if not is_missing(row[column])]
        if cells and 2 * sum(map(is_numeral, cells)) >= len(cells):
            numeric.append(column)
    if not numeric:
        cause = "it has only one row, and so" if len(sample) == 1 else "it has"
        raise ValueError(
            f"{cause} no column of numbers; if its cells are split wrongly, give --delimiter"
        )
    return numeric


def _body(rows: Iterable[Row], width: int, numeric: list[int], notes: list[str]) -> Iterator[Row]:
    """The rows of data, each of `width` cells. Text below the last of them is a footer."""
    held: list[Row] = []  # a footer, unless more data follows
    labelling = sorted(set(range(width)) - set(numeric) | {0})[:3]  # where "Total" would stand

    def is_footer(cells: list[str]) -> bool:
        if is_lone_text(cells, width):
            return True
        is_odd_text = len(cells) != width and not is_numeral(cells[0])
        if is_odd_text and 2 * sum(map(is_numeral, cells)) < len(numeric):
            return True
        return any(c < len(cells) and TOTAL.fullmatch(cells[c]) for c in labelling)

    for line, cells in rows:
        is_full = len(cells) == width and cells[0][:1].isdigit() and cells[-1]
        if is_full and len(labelling) == 1 and not held:
            yield line, cells  # the usual row, on the quickest path
        elif is_comment(cells, width, numeric):
            continue
        elif is_footer(cells):
            held.append((line, cells))
        else:
            yield from (_fitted(row, width) for row in [*held, (line, cells)])
            held.clear()
    if held:
        notes.append(
            f"line {held[0][0]}{' and on' * (len(held) > 1)}, below the data: skipped as a "
            "footer or total"
        )


def _fitted(row: Row, width: int) -> Row:
    line, cells = row
    if len(cells) < width or count_filled(cells[width:]):
        may_be_one_number = width <= 2 and len(cells) <= 2
        hint = "; if its commas are decimal, give --decimal ," if may_be_one_number else ""
        raise ValueError(
            f"line {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, and the other rows "
            f"have {width}{hint}"
        )
    return line, cells[:width]
