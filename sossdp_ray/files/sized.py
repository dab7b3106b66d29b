"""Text that begins with its own size, `n d` or `n d k`, as the original SOS-SDP reads it."""

import re
from collections.abc import Iterable, Iterator

from sossdp_ray.files.delimited import WHITESPACE
from sossdp_ray.files.source import check_cells
from sossdp_ray.files.table import Row, Table, text_table


def announced_sizes(sample: list[Row], width: int, delimiter: str | None) -> list[int] | None:
    """The numbers of a first line that may be `n d` or `n d k`."""
    words = " ".join(sample[0][1]).split()
    if not (len(words) in (2, 3) and all(re.fullmatch("[0-9]{1,30}", word) for word in words)):
        return None
    sizes, is_spaced = list(map(int, words)), delimiter in (WHITESPACE, "\t")
    is_full = sum(bool(cell.strip()) for cell in sample[0][1]) == width
    if len(sample) == 1:
        return None
    if is_full:
        return sizes if is_spaced and sizes[1] == width else None
    return sizes if is_spaced or sizes[1] == width else None


def is_size_line(sizes: list[int], sample: list[Row], found: int) -> bool:
    """Whether a first line that could also be a point is meant as `n d`."""
    are_whole = all(cell.strip().lstrip("-").isdigit() for _, cells in sample for cell in cells)
    is_near = sizes[0] >= 10 and abs(sizes[0] - found) <= sizes[0] // 10
    return sizes[0] == found or is_near or (not are_whole and sizes[0] > 2 * sizes[1] + 5)


def sized_table(rows: Iterable[Row], sizes: list[int], line: int) -> Table:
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
    check_count(sizes, len(table), line, "")
    table.is_bare, table.k = True, sizes[2] if len(sizes) > 2 else None
    return table


def check_count(sizes: list[int], found: int, line: int, otherwise: str) -> None:
    if sizes[0] != found:
        raise ValueError(
            f"{sizes[0]} rows were announced on line {line}, and {found} found: correct that "
            f"line{otherwise}"
        )
