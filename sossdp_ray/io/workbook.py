"""The cells of an .xlsx workbook, as text."""

import re
import warnings
from collections.abc import Iterator
from typing import IO, Any

from sossdp_ray.io.rows import Row
from sossdp_ray.io.source import check_cells

SheetRows = list[tuple[int, tuple[Any, ...]]]  # each with its number, from 1


def sheet_rows(file: IO[bytes], sheet: str | None, notes: list[str]) -> Iterator[Row]:
    """The rows of a sheet that are not blank, as text, from the first column that is used."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        filled = _filled_sheets(file, sheet, stored_values=False)
        formulas = {title: _formula_cells(rows) for title, rows in filled}
        if any(formulas.values()):
            filled = _filled_sheets(file, sheet, stored_values=True)
            if lack := _formulas_without_values(file, formulas):
                if not any(len(rows) > 1 for _, rows in filled):
                    raise ValueError(lack)
                notes.append(f"warning: {lack}")
    numbered = [
        (title, rows)
        for title, rows in filled
        if any(isinstance(v, int | float) for _, row in rows for v in row)
    ]
    if len(numbered) > 1:
        raise ValueError(
            f"its sheets {[title for title, _ in numbered]} all hold numbers: give --sheet"
        )
    if not (numbered or filled):
        return
    title, rows = (numbered or filled)[0]
    if len(filled) > 1:
        notes.append(f"the sheet read is {title!r}")
    first = min(next(at for at, value in enumerate(row) if value is not None) for _, row in rows)
    width = max(len(row) for _, row in rows)
    check_cells(len(rows), width)
    for number, row in rows:
        yield Row(number, [*map(_as_text, row[first:]), *[""] * (width - len(row))])


def _filled_sheets(
    file: IO[bytes], sheet: str | None, stored_values: bool
) -> list[tuple[str, SheetRows]]:
    """The title and rows of the named sheet, or of all visible ones, unless they are blank."""
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=stored_values)
    if sheet:
        pages = [page for page in book.worksheets if page.title == sheet]
    else:
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    if not pages:
        raise ValueError(f"--sheet is {sheet!r}, but the sheets are {book.sheetnames}")
    return [(page.title, rows) for page in pages if (rows := _filled_rows(page))]


def _formula_cells(rows: SheetRows) -> set[tuple[int, int]]:
    """The row and column, from 1, of each. An array formula is an object with a `ref`."""
    return {
        (number, column)
        for number, row in rows
        for column, value in enumerate(row, 1)
        if str(value).startswith("=") or hasattr(value, "ref")
    }


def _formulas_without_values(file: IO[bytes], formulas: dict[str, set[tuple[int, int]]]) -> str:
    """A sentence about those that no spreadsheet program has worked out, if there are any."""
    import openpyxl

    book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    lacking = []
    for title, places in formulas.items():
        book[title].reset_dimensions()
        for cell in (cell for row in book[title].iter_rows() for cell in row if places):
            is_unstored = cell.value is None and cell.data_type == "n"  # empty text has "str"
            if is_unstored and (getattr(cell, "row", 0), getattr(cell, "column", 0)) in places:
                lacking.append(f"{title}!{cell.coordinate}")
    if not lacking:
        return ""
    return (
        f"{len(lacking):,} formulas, from {lacking[0]} on, have no stored value and count as "
        "blank: open the file in a spreadsheet program and save it"
    )


def _filled_rows(page: Any) -> SheetRows:
    page.reset_dimensions()  # which some writers get wrong
    rows = []
    widest = 0
    for number, row in enumerate(page.iter_rows(values_only=True), 1):
        if any(value is not None and str(value).strip() for value in row):
            rows.append((number, row))
            if len(row) > widest or len(rows) % 10_000 == 0:
                widest = max(widest, len(row))
                check_cells(len(rows), widest)
    return rows


def _as_text(value: Any) -> str:
    text = "" if value is None else str(value)
    # A stored 1.234 is never 1,234, which one more digit makes plain.
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text
