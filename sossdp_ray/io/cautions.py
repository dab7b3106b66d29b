"""Warnings of columns that are numbers, but that the user may not mean to cluster by."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sossdp_ray.problem.arrays import Floats

ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|code|no|nr|zip|index|idx)\.?$|^id[\W_])|[a-z]I[dD]$")
CLASS_NAME = re.compile(r"(^|[\W_])(class|label|target|cluster|category|type|species)s?_?$", re.I)
MOST_CLASSES = 12
LEAST_ROWS = 20  # from which a column's values alone are telling
NEARLY_ALL = 0.9  # of the variance
SAMPLE_ROWS = 10_000
MOST_WARNINGS = 5


def suspects(points: Floats, names: list[str]) -> list[tuple[int, str]]:
    """Columns that look like an id, a class or a sum, and what each looks like."""
    sample = points[:: 1 + len(points) // SAMPLE_ROWS]
    return list(_suspects(sample, names))[:MOST_WARNINGS] if len(names) > 1 else []


def _suspects(sample: Floats, names: list[str]) -> Iterator[tuple[int, str]]:
    n = len(sample)
    is_whole = (sample == np.floor(sample)).all(axis=0)
    is_long = n >= LEAST_ROWS
    counts = 1 + np.count_nonzero(np.diff(np.sort(sample, axis=0), axis=0), axis=0)
    for at in np.flatnonzero(is_whole & (counts > 1)).tolist():
        is_outermost = at in (0, len(names) - 1)  # where ids and classes usually stand
        others = np.delete(counts, at) if is_outermost else 0
        is_rising = counts[at] == n and (np.diff(sample[:, at]) > 0).all()
        is_serial = at == 0 and counts[at] > 0.9 * n and np.max(others) < n / 2
        is_coarsest = counts[at] <= MOST_CLASSES and np.median(others) > 2 * counts[at]
        if ID_NAME.search(names[at]) or (is_long and (is_rising or is_serial)):
            yield at, "an id"
        elif CLASS_NAME.search(names[at]) or (is_long and is_coarsest):
            yield at, "a class"
    with np.errstate(all="ignore"):
        is_sum = np.allclose(sample[:, :-1].sum(axis=1), sample[:, -1], rtol=1e-6, atol=0)
    if is_sum and len(names) > 2 and n > 3:
        yield len(names) - 1, "the sum of the others"


def dominant(points: Floats) -> tuple[int, float] | None:
    """The column that holds nearly all the variance, and its share."""
    with np.errstate(all="ignore"):
        variances = points.var(axis=0)
        share = variances.max() / variances.sum()
    is_dominant = np.count_nonzero(variances) > 1 and share >= NEARLY_ALL
    return (int(variances.argmax()), float(share)) if is_dominant else None


class MissingCode(NamedTuple):
    value: float
    column: int
    rows: int


def missing_code(points: Floats) -> MissingCode | None:
    """A whole number that recurs at one end of a column, farther from the rest than their range.

    It must be negative, or all nines, or be so in another column too.
    """
    sample = points[:: 1 + len(points) // SAMPLE_ROWS]
    for sign in (1, -1):
        values = sign * sample
        ends = values.min(axis=0)
        is_end = values == ends
        rest = np.where(is_end, np.inf, values).min(axis=0)
        with np.errstate(all="ignore"):
            is_far = rest - ends > values.max(axis=0) - rest
        is_suspect = is_far & (rest < values.max(axis=0)) & (ends % 1 == 0) & (np.abs(ends) > 1)
        is_suspect &= (is_end.sum(axis=0) > 1) & (is_end.mean(axis=0) < 0.5)
        for column in np.flatnonzero(is_suspect).tolist():
            value = float(sign * ends[column])
            is_shared = np.count_nonzero(ends[is_suspect] == ends[column]) > 1
            if is_shared or value < 0 or set(f"{value:.0f}") == {"9"}:
                return MissingCode(value, column, int((points == value).any(axis=1).sum()))
    return None
