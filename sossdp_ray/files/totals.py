"""Tell a first or last row that sums the others from a point."""

from typing import NamedTuple

import numpy as np

from sossdp_ray.model.instance import Floats

SETTLE = "give --totals or --no-totals"
TOLERANCE = 2e-3  # of its lead over the largest, since totals are often of unrounded numbers
# The evidence from which it is in doubt, and sure: for rows that have names, and for bare numbers.
NAMED, BARE = (2, 3), (4, 6)


class Totals(NamedTuple):
    row: int
    is_sure: bool


def evidence(row: Floats, others: Floats) -> int:
    """About how many numbers must have fallen right by chance, if the row is a point."""
    others = np.nan_to_num(others, posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        sums, largest = others.sum(axis=0), np.abs(others).max(axis=0, initial=0)
        is_sum = np.abs(row - sums) < TOLERANCE * (np.abs(row) - largest)
    unlike = int(np.isfinite(row).sum() - is_sum.sum())  # such as shares and rates
    if unlike > is_sum.sum() or not is_sum.any():
        return 0
    columns = np.unique(others[:1000, is_sum], axis=1).T
    return sum(len(np.unique(column[column != 0])) - 1 for column in columns) - 2 * unlike


def find_totals(values: Floats, has_names: bool, is_settled: bool) -> Totals | None:
    """The row that may be the totals. If `is_settled`, the user says there is one."""
    doubtful, sure = NAMED if has_names else BARE
    last, first = evidence(values[-1], values[:-1]), evidence(values[0], values[1:])
    row = 0 if first > last else len(values) - 1
    if is_settled or max(first, last) >= doubtful:
        return Totals(row, is_sure=is_settled or max(first, last) >= sure)
    return None
