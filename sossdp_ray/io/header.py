"""Tell titles, comments and the header from the first row of data.

The header is a full row with words where the data has numbers. If there is none, the first row may
still be names, when it is unlike the rest in enough ways: `odd_rows` judges that.
"""

import re
from dataclasses import dataclass, field
from functools import cached_property

from sossdp_ray.io.numerals import is_missing, is_numeral
from sossdp_ray.io.odd_rows import DOUBTFUL, SURE, signs_of_names
from sossdp_ray.io.rows import Row
from sossdp_ray.io.splitting import WHITESPACE

SETTLE = "give --header or --no-header"


@dataclass(frozen=True)
class Layout:
    """What the rows of data look like."""

    width: int
    numeric: list[int]  # columns
    delimiter: str | None

    @cached_property
    def textual(self) -> list[int]:
        return sorted(set(range(self.width)) - set(self.numeric))

    def numbers_in(self, cells: list[str]) -> int:
        """How many of a full row's cells are numbers where the data has numbers."""
        return sum(is_numeral(cells[column]) for column in self.numeric)

    def is_full(self, cells: list[str]) -> bool:
        """Whether a row spans the table. One cell may be blank, as above a pandas index."""
        is_wide = len(cells) >= self.width and not _count_filled(cells[self.width :])
        return is_wide and _count_filled(cells) >= max(self.width - 1, min(self.width, 2))

    def is_names(self, cells: list[str]) -> bool:
        return self.is_full(cells) and not self.numbers_in(cells)

    def is_mixed(self, cells: list[str]) -> bool:
        """Whether a row that is not clean data has numbers too, so that it may have a typo."""
        return self.is_full(cells) and not self.is_comment(cells) and self.numbers_in(cells) > 0

    def is_data(self, cells: list[str]) -> bool:
        if self.is_comment(cells):
            return False
        if len(cells) < self.width:
            return not _words(cells) or 2 * sum(map(is_numeral, cells)) > self.width
        has_words = _words([cells[column] for column in self.numeric])
        return not has_words and not self.is_lone_text(cells)

    def is_lone_text(self, cells: list[str]) -> bool:
        return self.width > 1 and not _count_filled(cells[1:]) and bool(_words(cells[:1]))

    def is_comment(self, cells: list[str]) -> bool:
        """A line that starts with #, unless that is a row's name, such as #12, or Excel's #N/A."""
        first = cells[0].strip()
        if not first.startswith("#") or re.fullmatch(r"#[A-Z/0]+[!?]?", first):
            return False
        return len(cells) != self.width or 0 in self.numeric or not self.numbers_in(cells)


@dataclass(frozen=True)
class Header:
    start: int  # the first row of data
    names: list[str] | None = None
    other_names: list[list[str]] = field(default_factory=list)  # its further rows, such as units


def find_header(
    sample: list[Row], layout: Layout, header: bool | None, may_be_sizes: bool, notes: list[str]
) -> Header:
    """`header` is the user's word on it. What is skipped or assumed goes into `notes`."""
    start = _first_data(sample, layout, header)
    if header is False:
        mixed = (at for at in range(start) if layout.is_mixed(sample[at].cells))
        found = Header(next(mixed, start))
    elif of_words := _header_of_words(sample[:start], layout, header):
        found = of_words
        if header is None:
            _check_header_has_ended(sample[found.start :], layout)
    elif start < len(sample) and (
        header or (not may_be_sizes and _names_are_numbers(sample[start:], layout, notes))
    ):
        found = Header(start + 1, _names(sample[start], layout))
    else:
        found = Header(
            start, _odd_names(sample[start - 1], layout, sample[start:]) if start else None
        )
    header_rows = (found.names is not None) + len(found.other_names)
    if titles := [str(row.line) for row in sample[: found.start - header_rows]]:
        lines = f"line{'s' * (len(titles) > 1)} {', '.join(titles)}"
        notes.append(f"{lines} above the data: skipped as a title")
    return found


def _first_data(sample: list[Row], layout: Layout, header: bool | None) -> int:
    """The first row that looks like data, unless the header comes below it and it is not full."""
    is_data = (layout.is_data(row.cells) for row in sample)
    first = next((at for at, found in enumerate(is_data) if found), len(sample))
    if header is False or any(layout.is_names(row.cells) for row in sample[:first]):
        return first
    for at in range(first, len(sample)):
        cells = sample[at].cells
        if layout.is_names(cells) and not layout.is_data(cells):
            return at + _first_data(sample[at:], layout, header)
        if layout.is_full(cells):
            break
    return first


def _header_of_words(above: list[Row], layout: Layout, header: bool | None) -> Header | None:
    """Among the rows `above` the clean data."""
    places = [at for at, row in enumerate(above) if layout.is_names(row.cells)]
    # A later row whose cells all begin with a digit is data with typos.
    places[1:] = [at for at in places[1:] if not _begins_as_numbers(above[at].cells, layout)]
    if places:
        adjoining = [at for back, at in enumerate(places[::-1]) if at == places[-1] - back]
        rows = [_names(above[at], layout) for at in adjoining]
        names = next((each for each in rows if len(set(each)) == len(each)), rows[0])
        return Header(places[-1] + 1, names, [each for each in rows if each is not names])
    for at, row in enumerate(above):
        if layout.is_mixed(row.cells):
            if header:
                return Header(at + 1, _names(row, layout))
            word = _words([row.cells[column] for column in layout.numeric])[0][:40]
            raise ValueError(
                f"line {row.line} may be a header, or a row with the bad cell {word!r}: {SETTLE}"
            )
    return None


def _check_header_has_ended(rows: list[Row], layout: Layout) -> None:
    """A row under the names that lacks the label of all the others, and is odd, may be a part."""
    if not rows or 0 in layout.numeric or rows[0].cells[0].strip():
        return
    if all(row.cells[0].strip() for row in rows[1:]) and _signs(rows, layout) >= DOUBTFUL:
        line = rows[0].line
        raise ValueError(
            f"line {line} may be a part of the header, or a point: give --skip-rows {line} to "
            "start below it, or --header to keep it"
        )


def _names_are_numbers(rows: list[Row], layout: Layout, notes: list[str]) -> bool:
    signs = _signs(rows, layout)
    if DOUBTFUL <= signs < SURE:
        raise ValueError(f"line {rows[0].line} may be a header of numbers, or a point: {SETTLE}")
    if signs >= SURE:
        notes.append(f"line {rows[0].line} is taken as a header; --no-header makes it a point")
    return signs >= SURE


def _signs(rows: list[Row], layout: Layout) -> int:
    width = layout.width
    if len(rows[0].cells) < width:
        return 0
    return signs_of_names(
        [cells[:width] for _, cells in rows if len(cells) >= width], layout.numeric
    )


def _odd_names(row: Row, layout: Layout, below: list[Row]) -> list[str] | None:
    """Names from the line above the data that has another number of cells, if it is no title."""
    line, cells = row
    width = layout.width
    names = [cell.strip() for cell in cells if cell.strip()]
    if names[:1] == ["#"] and len(names) == width + 1:
        return names[1:]
    firsts = [each.cells[0].strip() for each in below]
    are_counted = firsts == [str(n + 1) for n in range(len(firsts))]
    has_row_names = are_counted or not any(map(is_numeral, firsts))
    if len(cells) == len(names) == width - 1 > 1 and has_row_names:  # as R writes them
        return ["", *names]
    is_prose = any(" " in name for name in names) or names[0].startswith("#")
    names_one_of_two = layout.delimiter == "," and (len(cells), width) == (1, 2) and not is_prose
    if names_one_of_two and all(is_numeral(",".join(each.cells)) for each in below):
        raise ValueError(
            f"line {line} names one column, and the rows have two or decimal commas: give "
            "--decimal , or --no-header"
        )
    is_delimited = layout.delimiter not in (WHITESPACE, None)
    if is_delimited and len(names) > (2 if is_prose else 1):
        raise ValueError(
            f"line {line} names {len(names)} columns, and the rows below have {width}: "
            f"correct it, or give --skip-rows {line}"
        )
    return None


def _names(row: Row, layout: Layout) -> list[str]:
    names = [cell.strip() for cell in row.cells[: layout.width]]
    names[0] = names[0].removeprefix("# ")
    return names + [""] * (layout.width - len(names))


def _begins_as_numbers(cells: list[str], layout: Layout) -> bool:
    return all(re.match(r"\s*-?[0-9]", cells[column]) for column in layout.numeric)


def _words(cells: list[str]) -> list[str]:
    return [cell for cell in cells if not is_numeral(cell) and not is_missing(cell)]


def _count_filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)
