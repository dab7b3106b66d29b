"""Text that begins with its own size, `n d` or `n d k`, as the original SOS-SDP reads it."""

import re

from sossdp_ray.io.rows import Row, Rows
from sossdp_ray.io.source import check_cells
from sossdp_ray.io.splitting import WHITESPACE
from sossdp_ray.io.table import Table


def announced_sizes(sample: list[Row], width: int, delimiter: str | None) -> list[int] | None:
    """The numbers of a first line that may be `n d` or `n d k`."""
    words = " ".join(sample[0].cells).split()
    if not (len(words) in (2, 3) and all(re.fullmatch("[0-9]{1,30}", word) for word in words)):
        return None
    sizes = list(map(int, words))
    is_spaced = delimiter in (WHITESPACE, "\t")
    is_full = sum(bool(cell.strip()) for cell in sample[0].cells) == width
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


def sized_table(rows: Rows, sizes: list[int], line: int) -> Table:
    """The rows below the `line` that announces these `sizes`."""
    check_cells(*sizes[:2])
    width = sizes[1]
    if (rows.widths != width).any():
        rows = rows.without_blank_cells()
    if misfit := rows.first_misfit(width):
        raise ValueError(
            f"line {line} announces {width} columns, and line {misfit.line} has {len(misfit.cells)}"
        )
    check_count(sizes, len(rows), line, "")
    table = rows.table(width, None)
    table.is_bare = True
    table.k = sizes[2] if len(sizes) > 2 else None
    return table


def check_count(sizes: list[int], found: int, line: int, otherwise: str) -> None:
    if sizes[0] != found:
        raise ValueError(
            f"{sizes[0]} rows were announced on line {line}, and {found} found: correct that "
            f"line{otherwise}"
        )
