"""Whether a first row of numbers names the columns, by how it stands against the rows below."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sossdp_ray.files.numerals import is_numeral, rough_value
from sossdp_ray.model.instance import Floats

DOUBTFUL, SURE = 2, 3  # signs
RARE = 0.05  # a trait is a sign only if no more of the other rows have it
LONG_ROW = 5  # from this many cells, being in order counts twice
YEARS = 1700, 2200


def signs_of_header(rows: list[list[str]], numeric: list[int]) -> int:
    """How many traits of names the first of these equally long rows has, that the others lack."""
    first, below = rows[0], rows[1:]
    filled = [column for column in numeric if is_numeral(first[column])]
    if not filled or len(below) < 2:
        return 0
    values = np.array([[rough_value(row[column]) for column in filled] for row in rows])
    if len(np.unique(values[0])) < len(filled):
        return 0

    def stands_out(has_trait: Any) -> int:
        return int(has_trait[0] and has_trait[1:].mean() <= RARE)

    with np.errstate(all="ignore"):
        steps, width = np.diff(values, axis=1), len(filled)
        is_digits = np.array([[row[column].strip().isdigit() for column in filled] for row in rows])
        whole = stands_out(is_digits.all(axis=1)) * (len(below) > 2 and is_digits[1:].mean() < 0.4)
        counts = stands_out((values == np.arange(width)).all(axis=1)) * is_digits[0].all()
        years = stands_out(((values >= YEARS[0]) & (values < YEARS[1]) & is_digits).all(axis=1))
        ordered = stands_out((steps > 0).all(axis=1)) + stands_out((steps < 0).all(axis=1))
        even = stands_out(np.isclose(steps, steps[:, :1], 0.02, 0).all(axis=1))
        far = _is_far(values)
    has_corner = not first[0].strip() and all(row[0].strip() for row in below)
    signs = whole + counts + years + far + (has_corner or _has_odd_text(rows, numeric))
    signs += counts * (whole or has_corner)  # as pandas writes columns that have no names
    signs += (even + ordered * (1 + (width >= LONG_ROW))) * (width > 2)
    return int(min(signs, DOUBTFUL) if len(first) == 1 else signs)


def _is_far(values: Floats) -> bool:
    """Whether half its cells lie outside their columns by more than those columns' ranges."""
    low, high = np.fmin.reduce(values[1:]), np.fmax.reduce(values[1:])
    beyond = np.maximum(low - values[0], values[0] - high)
    return bool(len(values) > 3 and 2 * (beyond > high - low).sum() >= len(beyond))


def _has_odd_text(rows: list[list[str]], numeric: list[int]) -> bool:
    """Whether its cell in a column of text is unlike all the others, which are alike."""
    traits: list[Callable[[str], object]] = [len, str.islower, str.isupper, str.isalpha]
    for column in sorted(set(range(len(rows[0]))) - set(numeric)):
        name, *cells = (row[column].strip() for row in rows)
        if name not in cells and 3 * len(set(cells)) <= len(cells):
            return True
        for trait in traits if len(cells) > 2 else []:
            if len(seen := set(map(trait, cells))) == 1 and trait(name) not in seen:
                return True
    return False
