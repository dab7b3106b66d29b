"""Judge a first or last row that is unlike the rest: it may be names, or the totals.

Each judgement counts signs that would seldom arise by chance. With enough of them the row is left
out with a notice, and with fewer the user is asked.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sossdp_ray.io.numerals import is_numeral, rough_value
from sossdp_ray.problem.arrays import Floats, column_range

DOUBTFUL, SURE = 2, 3  # signs
RARE = 0.05  # a trait is a sign only if no more of the other rows have it
LONG_ROW = 5  # from this many cells, being in order counts twice
JUDGED_COLUMNS = 200  # a row is judged on at most this many of its cells, to save time
YEARS = range(1700, 2200)
TOLERANCE = 2e-3  # of a total's lead over the largest term, as it may be of unrounded numbers


def signs_of_names(rows: list[list[str]], numeric: list[int]) -> int:
    """How many traits of names the first of these equally long rows has, that the others lack."""
    first, *below = rows
    filled = [column for column in numeric if is_numeral(first[column])][:JUDGED_COLUMNS]
    if not filled or len(below) < 2:
        return 0
    values = np.array([[rough_value(row[column]) for column in filled] for row in rows])
    if len(np.unique(values[0])) < len(filled):
        return 0
    is_digits = np.array([[row[column].strip().isdigit() for column in filled] for row in rows])
    has_corner = not first[0].strip() and all(row[0].strip() for row in below)

    with np.errstate(all="ignore"):
        are_decimals_below = len(below) > 2 and is_digits[1:].mean() < 0.4
        is_whole = _stands_out(is_digits) and are_decimals_below
        counts_from_0 = _stands_out(values == np.arange(len(filled))) and is_digits[0].all()
        signs = [
            is_whole,
            counts_from_0,
            counts_from_0 and (is_whole or has_corner),  # as pandas writes unnamed columns
            _stands_out(np.isin(values, YEARS) & is_digits),
            _is_far(values),
            has_corner or _has_odd_text(rows, numeric),
        ]
        if len(filled) > 2:
            steps = np.diff(values, axis=1)
            is_ordered = _stands_out(steps > 0) or _stands_out(steps < 0)
            is_even = _stands_out(np.isclose(steps, steps[:, :1], 0.02, 0))
            signs += [is_even, is_ordered, is_ordered and len(filled) >= LONG_ROW]
    count = int(np.count_nonzero(signs))
    return min(count, DOUBTFUL) if len(first) == 1 else count


def _stands_out(has_trait: Any) -> bool:
    """Whether all the cells of the first row have a trait, and those of few other rows do."""
    by_row = has_trait.all(axis=1)
    return bool(by_row[0] and by_row[1:].mean() <= RARE)


def _is_far(values: Floats) -> bool:
    """Whether half its cells lie outside their columns by more than those columns' ranges."""
    low = np.fmin.reduce(values[1:])
    high = np.fmax.reduce(values[1:])
    beyond = np.maximum(low - values[0], values[0] - high)
    return bool(len(values) > 3 and 2 * (beyond > high - low).sum() >= len(beyond))


def _has_odd_text(rows: list[list[str]], numeric: list[int]) -> bool:
    """Whether its cell in a column of text is unlike all the others, which are alike."""
    traits: list[Callable[[str], object]] = [len, str.islower, str.isupper, str.isalpha]
    for column in sorted(set(range(len(rows[0]))) - set(numeric)):
        name, *cells = (row[column].strip() for row in rows)
        if name not in cells and 3 * len(set(cells)) <= len(cells):
            return True
        if len(cells) <= 2:
            continue
        for trait in traits:
            if len(seen := set(map(trait, cells))) == 1 and trait(name) not in seen:
                return True
    return False


@dataclass(frozen=True)
class Totals:
    """The evidence that a row sums the others."""

    row: int
    coincidences: float  # about how many numbers must have fallen right by chance, if it is a point
    signs: float  # those, less what its columns that are no sums say against it

    @classmethod
    def likeliest(cls, values: Floats, has_names: bool) -> "Totals":
        """Of the last row and the first. Rows of bare numbers need twice the evidence."""
        worth = 1.0 if has_names else 0.5
        last = cls._of(len(values) - 1, values[-1], values[:-1], worth)
        first = cls._of(0, values[0], values[1:], worth)
        return max(last, first, key=lambda each: (each.signs, each.coincidences))

    @classmethod
    def _of(cls, row: int, own: Floats, others: Floats, worth: float) -> "Totals":
        if not np.isfinite(others).all():
            others = np.nan_to_num(others, posinf=0, neginf=0)
        low, high = column_range(others)
        with np.errstate(all="ignore"):
            lead = np.abs(own) - np.maximum(-low, high)
            is_sum = np.abs(own - np.ones(len(others)) @ others) < TOLERANCE * lead
        if not is_sum.any():
            return cls(row, 0, 0)
        columns = np.unique(others[:1000, is_sum], axis=1).T
        coincidences = sum(len(np.unique(column[column != 0])) - 1 for column in columns)
        unlike = int(np.isfinite(own).sum() - is_sum.sum())  # such as shares and rates
        signs = 0 if unlike > is_sum.sum() else coincidences - 2 * unlike
        return cls(row, worth * coincidences, worth * signs)
