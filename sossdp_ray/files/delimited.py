"""Split text into cells: find the delimiter, and honour quotes."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from sossdp_ray.files.numerals import is_numeral
from sossdp_ray.files.table import Row

WHITESPACE = " "
DELIMITERS = ("\t", ";", ",", "|")  # in order of preference
SAMPLE_ROWS = 200
SAMPLE_CHARACTERS = 1 << 19
LONGEST_CELL = 2**31 - 1  # characters, in place of the csv module's 131,072
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_LINE = re.compile(r"[^\n]*\n|[^\n]+")


def split_rows(text: str, delimiter: str | None, decimal: str | None) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and the delimiter that was used."""
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):  # as Excel writes it
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    if delimiter is None:
        delimiter = _detect(text)
        is_quoted = re.search(r'"[-+0-9.]*,[0-9]', text[:SAMPLE_CHARACTERS])
        if delimiter == "," and decimal == "," and not is_quoted:
            delimiter = WHITESPACE
        elif delimiter == "," and not decimal:
            _check_not_decimal_commas(_sample(text, delimiter))
    rows = rows_of(text, delimiter)
    if delimiter == "\t" and _is_aligned_with_tabs(_sample(text, delimiter)):
        rows = ((line, [cell for cell in cells if cell.strip()]) for line, cells in rows)
    return rows, delimiter


def rows_of(text: str, delimiter: str, quote: str = '"', first_line: int = 1) -> Iterator[Row]:
    lines = (match[0] for match in _LINE.finditer(text))
    if delimiter == WHITESPACE:
        for number, line in enumerate(lines, first_line):
            cells = line.split()
            if '"' in line:
                cells = [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
            if cells:
                yield number, cells
        return
    csv.field_size_limit(LONGEST_CELL)
    escape = "\\" if quote == "'" else None
    reader = csv.reader(
        lines, delimiter=delimiter, quotechar=quote, escapechar=escape, skipinitialspace=True
    )
    number = first_line
    try:
        for cells in reader:
            if reader.line_num + first_line > number + 1:
                _check_quotes_closed(number, cells, delimiter)
            if cells and (cells[0].strip() or any(map(str.strip, cells))):
                yield number, cells
            number = reader.line_num + first_line
    except csv.Error as error:
        raise ValueError(f"line {number}: {error}; is a quote left open?") from error


def usual_width(rows: list[Row]) -> int:
    """The most common number of cells among the rows that hold a number; the later on a tie."""
    widths = [len(cells) for _, cells in reversed(rows) if any(map(is_numeral, cells))]
    return Counter(widths or [len(cells) for _, cells in rows]).most_common(1)[0][0] if rows else 0


def _check_quotes_closed(line: int, cells: list[str], delimiter: str) -> None:
    """A quoted cell may span lines, but one that swallows rows of numbers is a stray quote."""
    for cell in cells:
        for swallowed in cell.split("\n")[1:]:
            parts = swallowed.split(delimiter)
            if len(parts) >= max(2, len(cells)) and 2 * sum(map(is_numeral, parts)) >= len(parts):
                raise ValueError(f"line {line} opens a quote that runs on into the rows below")


def _sample(text: str, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    characters = 0
    try:
        for row in islice(rows_of(text, delimiter), SAMPLE_ROWS):
            rows.append(row)
            characters += sum(map(len, row[1]))
            if characters > SAMPLE_CHARACTERS and len(rows) > 5:
                break
    except ValueError:  # told later, if this is the delimiter
        pass
    return rows


def _digits(rows: list[Row]) -> int:
    """How many digits lie in cells that are numbers, or 0 if the rows are not split."""
    if usual_width(rows) < 2:
        return 0
    split = (cells for _, cells in rows if len(cells) > 1)
    numerals = "".join(cell for cells in split for cell in cells if is_numeral(cell))
    return sum(map(numerals.count, "0123456789"))


def _detect(text: str) -> str:
    start = text[: 16 * SAMPLE_CHARACTERS]
    samples = {mark: _sample(text, mark) for mark in DELIMITERS if mark in start}
    scores = {mark: _digits(rows) for mark, rows in samples.items()}
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None:
        return WHITESPACE
    words = _sample(text, WHITESPACE)
    numbered = [cells for _, cells in words if any(map(is_numeral, cells))]
    marked = [cell for cells in numbered for cell in cells if best in cell]
    is_mostly_words = 2 * len(numbered) > len(words) and _digits(words) > scores[best]
    # Marks that only sit inside numbers, or only in a title, are no delimiters.
    is_inside_numbers = best == "," and all(map(is_numeral, marked))
    rows_split = sum(len(cells) > 1 for _, cells in samples[best])
    is_rare = usual_width(samples[best]) < 2 or 2 * rows_split < len(words)
    if is_mostly_words and (is_inside_numbers or is_rare or not scores[best]):
        return WHITESPACE
    return best


def _check_not_decimal_commas(rows: list[Row]) -> None:
    """Lines like 3,14 are read as two columns, unless one like 3,05 speaks against that."""
    if all(len(cells) == 2 and is_numeral(",".join(cells)) for _, cells in rows):
        for line, cells in rows:
            if re.fullmatch("0[0-9]+", cells[1]):
                raise ValueError(
                    f"line {line} has {','.join(cells)}, which may be one number or two: give "
                    "--decimal , or --decimal ."
                )


def _is_aligned_with_tabs(rows: list[Row]) -> bool:
    """Whether runs of tabs stand for one: the rows differ in length, but not in filled cells."""
    numbered = [cells for _, cells in rows if sum(map(is_numeral, cells)) > 1][1:]
    filled = {sum(bool(cell.strip()) for cell in cells) for cells in numbered}
    return len(filled) == 1 and len(set(map(len, numbered))) > 1
