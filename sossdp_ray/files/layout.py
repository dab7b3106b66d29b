"""Find the table among rows of cells: below any title and header, and above any footer."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from sossdp_ray.files.delimited import SAMPLE_ROWS, WHITESPACE, usual_width
from sossdp_ray.files.numerals import is_missing, is_numeral
from sossdp_ray.files.source import check_cells
from sossdp_ray.files.table import Row, Table, text_table

SAMPLE_CELLS = 100_000
SETTLE = "give --header or --no-header"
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
    sizes = (
        _announced_sizes(sample, width, delimiter)
        if header is not False or len(sample[0][1]) != width
        else None
    )
    if sizes and (len(sizes) != width or header):
        return _sized_table(chain(sample[1:], rows), sizes, sample[0][0])
    numeric = _numeric_columns(sample, width)
    start, names = _find_start(sample, width, numeric, header, delimiter, notes)
    body = _body(chain(sample[start:], rows), width, numeric, notes)
    table = text_table(body, width, names)
    table.delimiter = delimiter
    if sizes and start == 0 and _is_size_line(sizes, sample, len(table) - 1):
        _check_count(sizes, len(table) - 1, sample[0][0], ", or if it is a point, give --no-header")
        assert table.lines is not None
        table = Table([column[1:] for column in table.columns], None, table.lines[1:], is_bare=True)
        table.k = sizes[2] if len(sizes) > 2 else None
    return table


def _width(sample: list[Row]) -> int:
    """The usual number of cells, less any columns at the end that are empty in every row."""
    filled = (
        max(
            max(at for at, cell in enumerate(cells) if cell.strip() or at == 0)
            for _, cells in sample
        )
        + 1
    )
    return min(usual_width(sample), filled)


def _announced_sizes(sample: list[Row], width: int, delimiter: str | None) -> list[int] | None:
    """The numbers of a first line that may be `n d` or `n d k`."""
    words = " ".join(sample[0][1]).split()
    if not (len(words) in (2, 3) and all(re.fullmatch("[0-9]{1,30}", word) for word in words)):
        return None
    sizes, is_spaced = list(map(int, words)), delimiter in (WHITESPACE, "\t")
    is_full = sum(bool(cell.strip()) for cell in sample[0][1]) == width
    if len(sample) == 1:
        return None
    return (
        sizes
        if (sizes[1] == width and (is_spaced or not is_full)) or (is_spaced and not is_full)
        else None
    )


def _is_size_line(sizes: list[int], sample: list[Row], found: int) -> bool:
    """Whether a first line that could also be a point is meant as `n d`."""
    are_whole = all(cell.strip().lstrip("-").isdigit() for _, cells in sample for cell in cells)
    is_near = sizes[0] >= 10 and abs(sizes[0] - found) <= sizes[0] // 10
    return sizes[0] == found or is_near or (not are_whole and sizes[0] > 2 * sizes[1] + 5)


def _sized_table(rows: Iterable[Row], sizes: list[int], line: int) -> Table:
    def checked() -> Iterator[Row]:
        for number, cells in rows:
            filled = [cell for cell in cells if cell.strip()]
            if len(filled) != sizes[1]:
                raise ValueError(
                    f"line {line} announces {sizes[1]} columns, and line {number} has {len(filled)}"
                )
            yield number, filled

    check_cells(*sizes[:2])
    table = text_table(checked(), sizes[1], None)
    _check_count(sizes, len(table), line, "")
    table.is_bare, table.k = True, sizes[2] if len(sizes) > 2 else None
    return table


def _check_count(sizes: list[int], found: int, line: int, otherwise: str) -> None:
    if sizes[0] != found:
        raise ValueError(
            f"{sizes[0]} rows were announced on line {line}, and {found} found: correct that "
            f"line{otherwise}"
        )


def _numeric_columns(sample: list[Row], width: int) -> list[int]:
    full = [cells for _, cells in sample if len(cells) >= width and any(map(is_numeral, cells))]
    numeric = []
    for column in range(width):
        cells = [row[column] for row in full[len(full) > 1 :] if not is_missing(row[column])]
        if cells and 2 * sum(map(is_numeral, cells)) >= len(cells):
            numeric.append(column)
    if not numeric:
        raise ValueError(
            "it has no column of numbers; if its cells are split wrongly, give --delimiter"
        )
    return numeric


def _find_start(
    sample: list[Row],
    width: int,
    numeric: list[int],
    header: bool | None,
    delimiter: str | None,
    notes: list[str],
) -> tuple[int, list[str] | None]:
    """The first row of data, and the names if there is a header."""

    def words(cells: list[str]) -> list[str]:
        return [cells[c] for c in numeric if not is_numeral(cells[c]) and not is_missing(cells[c])]

    def is_data(cells: list[str]) -> bool:
        if _is_comment(cells, width, numeric):
            return False
        if len(cells) < width:
            return (
                all(is_numeral(cell) or is_missing(cell) for cell in cells)
                or 2 * sum(map(is_numeral, cells)) > width
            )
        return not words(cells) and not _is_lone_text(cells, width)

    start = next((at for at, (_, cells) in enumerate(sample) if is_data(cells)), len(sample))
    above = [at for at in range(start) if _filled(sample[at][1]) >= max(width - 1, min(width, 2))]
    full = [
        at for at in above if len(sample[at][1]) >= width and _filled(sample[at][1][width:]) == 0
    ]
    plain = [at for at in full if not any(is_numeral(sample[at][1][c]) for c in numeric)]
    mixed = [
        at
        for at in full
        if at > max(plain, default=-1) and not _is_comment(sample[at][1], width, numeric)
    ]
    at: int | None = plain[-1] if plain else None
    if mixed and (plain or header is False):
        start = mixed[0]  # a row with a bad cell, which will be reported as such
    elif mixed and header is None:
        line, cells = sample[mixed[0]]
        raise ValueError(
            f"line {line} may be a header, or a row with the bad cell "
            f"{words(cells)[0][:40]!r}: {SETTLE}"
        )
    elif mixed:
        at, start = mixed[0], mixed[0] + 1
    elif (
        at is None
        and start < len(sample)
        and header is not False
        and (header or _names_are_numbers(sample[start:], numeric))
    ):
        at, start = start, start + 1
    if header is False:
        at = None
    names = [cell.strip() for cell in sample[at][1][:width]] if at is not None else None
    if names is None and start and header is not False:
        at, names = start - 1, _odd_header(sample[start - 1], width, delimiter, sample[start:])
    if skipped := [str(sample[row][0]) for row in range(start) if row != at or names is None]:
        notes.append(
            f"line{'s' * (len(skipped) > 1)} {', '.join(skipped)} above the data: skipped as "
            "a title"
        )
    if names:
        names[0] = names[0].removeprefix("# ")
    return start, names


def _names_are_numbers(rows: list[Row], numeric: list[int]) -> bool:
    """Whether a first row of numbers is a header, such as the 0, 1, 2, ... that pandas writes."""
    (line, cells), below = rows[0], [cells for _, cells in rows[1:]]
    filled = [cell.strip() for cell in cells if cell.strip()]
    counting = filled == [str(number) for number in range(len(filled))]
    if counting and not cells[0].strip() and len(below) > 1:
        return True
    names = [cells[c].strip() for c in numeric if c < len(cells)]
    if (
        len(names) < 2
        or len(below) < 3
        or not all(name.isascii() and name.isdigit() for name in names)
    ):
        return False
    is_run = [int(name) - int(names[0]) for name in names] == list(range(len(names)))
    are_decimals = all(
        not row[c].strip().lstrip("-").isdigit() for row in below for c in numeric if c < len(row)
    )
    if counting and are_decimals:
        return True
    is_years = 1800 <= int(names[0]) <= 2100 and not any(
        names[0][:2] == row[numeric[0]].strip()[:2] for row in below[:3] if len(row) > numeric[0]
    )
    if is_run and (is_years or are_decimals or (counting and len(names) > 3)):
        raise ValueError(f"line {line} may be a header of numbers, or a point: {SETTLE}")
    return False


def _odd_header(row: Row, width: int, delimiter: str | None, below: list[Row]) -> list[str] | None:
    """Names from the line above the data that has another number of cells, if it is no title."""
    line, cells = row
    names = [cell.strip() for cell in cells if cell.strip()]
    if names[:1] == ["#"] and len(names) == width + 1:
        return names[1:]
    firsts = [cells[0].strip() for _, cells in below]
    has_row_names = not any(map(is_numeral, firsts)) or firsts == [
        str(n + 1) for n in range(len(firsts))
    ]
    if len(cells) == len(names) == width - 1 > 1 and has_row_names:  # as R writes them
        return ["", *names]
    is_prose = any(" " in name for name in names) or names[0].startswith("#")
    if (
        delimiter == ","
        and width == 2
        and len(cells) == 1
        and not is_prose
        and all(is_numeral(",".join(c)) for _, c in below)
    ):
        raise ValueError(
            f"line {line} names one column, and the rows have two or decimal commas: give "
            "--decimal , or --no-header"
        )
    if delimiter not in (WHITESPACE, None) and len(names) > 1 and (not is_prose or len(names) > 2):
        raise ValueError(
            f"line {line} names {len(cells)} columns, and the rows below have {width}: "
            "correct it, or "
            "give --no-header to skip it"
        )
    return None


def _body(rows: Iterable[Row], width: int, numeric: list[int], notes: list[str]) -> Iterator[Row]:
    """The rows of data, each of `width` cells. Text below the last of them is a footer."""
    held: list[Row] = []  # a footer, unless more data follows
    text_columns = sorted(set(range(width)) - set(numeric) | {0})[:3]
    for line, cells in rows:
        if cells[0][:1] == "#" and _is_comment(cells, width, numeric):
            continue
        is_plain = (
            len(cells) == width and cells[-1] and cells[0][:1].isdigit() and len(text_columns) == 1
        )
        if not is_plain and (
            _is_lone_text(cells, width)
            or (
                len(cells) != width
                and not is_numeral(cells[0])
                and 2 * sum(map(is_numeral, cells)) < len(numeric)
            )
            or any(c < len(cells) and TOTAL.fullmatch(cells[c]) for c in text_columns)
        ):
            held.append((line, cells))
            continue
        for row in held:
            yield _fitted(row, width)
        held.clear()
        yield (line, cells) if is_plain else _fitted((line, cells), width)
    if held:
        notes.append(
            f"line {held[0][0]}{' and on' * (len(held) > 1)}, below the data: skipped as a "
            "footer or total"
        )


def _fitted(row: Row, width: int) -> Row:
    line, cells = row
    if len(cells) < width or _filled(cells[width:]):
        hint = (
            "; if its commas are decimal, give --decimal ,"
            if width <= 2 and len(cells) <= 2
            else ""
        )
        raise ValueError(
            f"line {line} has {len(cells)} cell{'s' * (len(cells) > 1)}, and the other rows "
            f"have {width}{hint}"
        )
    return line, cells[:width]


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_lone_text(cells: list[str], width: int) -> bool:
    return (
        width > 1
        and _filled(cells[1:]) == 0
        and not is_numeral(cells[0])
        and not is_missing(cells[0])
    )


def _is_comment(cells: list[str], width: int, numeric: list[int]) -> bool:
    """A line that starts with #, unless that is a row's name, such as #12, or Excel's #N/A."""
    first = cells[0].strip()
    if not first.startswith("#") or re.fullmatch(r"#[A-Z/0]+[!?]?", first):
        return False
    return len(cells) != width or 0 in numeric or not any(is_numeral(cells[c]) for c in numeric)
