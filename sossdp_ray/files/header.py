"""Tell titles, comments and the header from the first row of data."""

import re

from sossdp_ray.files.delimited import WHITESPACE
from sossdp_ray.files.numbered_header import DOUBTFUL, SURE, signs_of_header
from sossdp_ray.files.numerals import is_missing, is_numeral
from sossdp_ray.files.table import Row

SETTLE = "give --header or --no-header"


def find_start(
    sample: list[Row],
    width: int,
    numeric: list[int],
    header: bool | None,
    delimiter: str | None,
    may_be_sizes: bool,
    notes: list[str],
) -> tuple[int, list[str] | None]:
    """The first row of data, and the names if there is a header."""
    is_data = (_is_data(cells, width, numeric) for _, cells in sample)
    start = next((at for at, found in enumerate(is_data) if found), len(sample))
    at = _header_above(sample[:start], width, numeric, header)
    if header is False:
        mixed = (at for at in range(start) if _is_mixed(sample[at][1], width, numeric))
        start = next(mixed, start)
    elif at is None and start < len(sample):
        is_header = header or (
            not may_be_sizes and _names_are_numbers(sample[start:], width, numeric, notes)
        )
        at = start if is_header else None
    names = None
    if at is not None:
        start, names = at + 1, [cell.strip() for cell in sample[at][1][:width]]
        names[0] = names[0].removeprefix("# ")
    elif start and header is not False:
        names = _odd_header(sample[start - 1], width, delimiter, sample[start:])
    if titles := [str(line) for line, _ in sample[: start - (names is not None)]]:
        lines = f"line{'s' * (len(titles) > 1)} {', '.join(titles)}"
        notes.append(f"{lines} above the data: skipped as a title")
    return start, names


def _is_data(cells: list[str], width: int, numeric: list[int]) -> bool:
    if is_comment(cells, width, numeric):
        return False
    if len(cells) < width:
        return not _words(cells) or 2 * sum(map(is_numeral, cells)) > width
    return not _words([cells[c] for c in numeric]) and not is_lone_text(cells, width)


def _words(cells: list[str]) -> list[str]:
    return [cell for cell in cells if not is_numeral(cell) and not is_missing(cell)]


def _is_full(cells: list[str], width: int) -> bool:
    """Whether a row spans the table. One cell may be blank, as above a pandas index."""
    is_wide = len(cells) >= width and not count_filled(cells[width:])
    return is_wide and count_filled(cells) >= max(width - 1, min(width, 2))


def _is_mixed(cells: list[str], width: int, numeric: list[int]) -> bool:
    """Whether a row above the clean data has numbers too, so that it may be data with a typo."""
    is_row = _is_full(cells, width) and not is_comment(cells, width, numeric)
    return is_row and any(is_numeral(cells[c]) for c in numeric)


def _header_above(
    above: list[Row], width: int, numeric: list[int], header: bool | None
) -> int | None:
    """Which of the rows above the clean data holds the names."""
    if header is False:
        return None
    found = None
    for at, (_, cells) in enumerate(above):
        if _is_full(cells, width) and not any(is_numeral(cells[c]) for c in numeric):
            is_typo = all(re.match(r"\s*-?[0-9]", cells[c]) for c in numeric)
            found = found if is_typo and found is not None else at
    for at, (line, cells) in enumerate(above):
        if found is None and _is_mixed(cells, width, numeric):
            if header:
                return at
            word = _words([cells[c] for c in numeric])[0][:40]
            raise ValueError(
                f"line {line} may be a header, or a row with the bad cell {word!r}: {SETTLE}"
            )
    return found


def _names_are_numbers(rows: list[Row], width: int, numeric: list[int], notes: list[str]) -> bool:
    line, cells = rows[0]
    full = [cells[:width] for _, cells in rows if len(cells) >= width]
    signs = signs_of_header(full, numeric) if len(cells) >= width else 0
    if DOUBTFUL <= signs < SURE:
        raise ValueError(f"line {line} may be a header of numbers, or a point: {SETTLE}")
    if signs >= SURE:
        notes.append(f"line {line} is taken as a header; --no-header makes it a point")
    return signs >= SURE


def _odd_header(row: Row, width: int, delimiter: str | None, below: list[Row]) -> list[str] | None:
    """Names from the line above the data that has another number of cells, if it is no title."""
    line, cells = row
    names = [cell.strip() for cell in cells if cell.strip()]
    if names[:1] == ["#"] and len(names) == width + 1:
        return names[1:]
    firsts = [cells[0].strip() for _, cells in below]
    are_counted = firsts == [str(n + 1) for n in range(len(firsts))]
    has_row_names = are_counted or not any(map(is_numeral, firsts))
    if len(cells) == len(names) == width - 1 > 1 and has_row_names:  # as R writes them
        return ["", *names]
    is_prose = any(" " in name for name in names) or names[0].startswith("#")
    names_one_of_two = delimiter == "," and (len(cells), width) == (1, 2) and not is_prose
    if names_one_of_two and all(is_numeral(",".join(row)) for _, row in below):
        raise ValueError(
            f"line {line} names one column, and the rows have two or decimal commas: give "
            "--decimal , or --no-header"
        )
    if delimiter not in (WHITESPACE, None) and len(names) > 1 and (not is_prose or len(names) > 2):
        raise ValueError(
            f"line {line} names {len(cells)} columns, and the rows below have {width}: "
            "correct it, or give --no-header to skip it"
        )
    return None


def count_filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def is_lone_text(cells: list[str], width: int) -> bool:
    is_alone = width > 1 and count_filled(cells[1:]) == 0
    return is_alone and bool(_words(cells[:1]))


def is_comment(cells: list[str], width: int, numeric: list[int]) -> bool:
    """A line that starts with #, unless that is a row's name, such as #12, or Excel's #N/A."""
    first = cells[0].strip()
    if not first.startswith("#") or re.fullmatch(r"#[A-Z/0]+[!?]?", first):
        return False
    return len(cells) != width or 0 in numeric or not any(is_numeral(cells[c]) for c in numeric)
