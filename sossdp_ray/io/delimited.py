"""Find the delimiter of a text, from its first lines."""

import re
from collections import Counter

from sossdp_ray.io.numerals import is_numeral
from sossdp_ray.io.rows import Row, Rows
from sossdp_ray.io.splitting import WHITESPACE, check_quotes_closed, split_cells

DELIMITERS = ("\t", ";", ",", "|")  # in order of preference
SAMPLE_ROWS = 200
SAMPLE_CHARACTERS = 1 << 17  # unless they hold only a few lines


def split_rows(text: str, delimiter: str | None, decimal: str | None) -> tuple[Rows, str]:
    """The rows that are not blank, and the delimiter that was used."""
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):  # as Excel writes it
        text = text[declared.end() - 1 :]
        delimiter = delimiter or declared[1]
    start = _first_lines(text)
    marks = [delimiter] if delimiter else [WHITESPACE, *(m for m in DELIMITERS if m in start)]
    samples = {mark: split_cells(start, mark).head(SAMPLE_ROWS) for mark in marks}
    if delimiter is None:
        delimiter = _best_delimiter(samples)
        if delimiter == "," and decimal == "," and not re.search(r'"[-+0-9.]*,[0-9]', start):
            delimiter = WHITESPACE
        elif delimiter == "," and not decimal:
            _check_not_decimal_commas(samples[delimiter])
    sample = samples[delimiter]
    rows = split_cells(text, delimiter, width=max(usual_width(sample), 1))
    check_quotes_closed(rows, delimiter)
    if delimiter == "\t" and _is_aligned_with_tabs(sample):
        rows = rows.without_blank_cells()
    return rows, delimiter


def usual_width(rows: list[Row]) -> int:
    """The most common number of cells among the rows that hold a number; the later on a tie."""
    widths = [len(cells) for _, cells in reversed(rows) if any(map(is_numeral, cells))]
    return Counter(widths or [len(cells) for _, cells in rows]).most_common(1)[0][0] if rows else 0


def _first_lines(text: str) -> str:
    end = 0
    for count, line in enumerate(re.finditer(r"\S[^\n]*", text), 1):
        end = line.end()
        if count == SAMPLE_ROWS or (count > 5 and end > SAMPLE_CHARACTERS):
            break
    return text[:end]


def _best_delimiter(samples: dict[str, list[Row]]) -> str:
    """The one that leaves the most digits in cells that are numbers."""
    words = samples[WHITESPACE]
    scores = {mark: _digits(rows) for mark, rows in samples.items() if mark != WHITESPACE}
    if not scores:
        return WHITESPACE
    best = max(scores, key=scores.__getitem__)
    numbered = [cells for _, cells in words if any(map(is_numeral, cells))]
    if 2 * len(numbered) <= len(words) or _digits(words) <= scores[best]:
        return best
    # Marks that only sit inside numbers, or only in a title, are no delimiters.
    marked = [cell for cells in numbered for cell in cells if best in cell]
    is_inside_numbers = best == "," and all(map(is_numeral, marked))
    rows_split = sum(len(cells) > 1 for _, cells in samples[best])
    is_rare = usual_width(samples[best]) < 2 or 2 * rows_split < len(words)
    return WHITESPACE if is_inside_numbers or is_rare or not scores[best] else best


def _digits(rows: list[Row]) -> int:
    """How many digits lie in cells that are numbers, or 0 if the rows are not split."""
    if usual_width(rows) < 2:
        return 0
    split = (cells for _, cells in rows if len(cells) > 1)
    numerals = "".join(cell for cells in split for cell in cells if is_numeral(cell))
    return sum(map(numerals.count, "0123456789"))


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
