"""Notice input that float64 cannot hold, since a proof would then be of other data."""

from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices, column_range

WHOLE_UP_TO = 2.0**53  # float64 holds every whole number up to this
NOTED, REFUSED = 1e-9, 1e-3  # rounding errors, as shares of the widest column's range
SAMPLED_ROWS = 2000  # of a column that may have been rounded


def rounding_note(
    points: Floats,
    given: Callable[[int, Indices], Iterable[Any]],
    name: Callable[[int], str],
) -> str | None:
    """What float64 lost of the input, if that may matter. Raises `ValueError` if it surely does.

    `given(column, rows)` are the values as they were written, and `name(column)` its name.
    """
    low, high = column_range(points)
    widest = 2 * float((high / 2 - low / 2).max())
    sizes = np.maximum(-low, high)
    is_coarse = (sizes >= WHOLE_UP_TO) | (np.spacing(sizes / 2) > NOTED * widest)
    note = None
    for column in np.flatnonzero(is_coarse).tolist():
        values = points[:, column]
        sample = np.random.default_rng(0).integers(len(values), size=SAMPLED_ROWS)
        rows = np.unique(np.append(sample, [values.argmin(), values.argmax()]))
        written = list(given(column, rows))
        errors = [
            _exact(value) - Fraction(stored)
            for value, stored in zip(written, values[rows].tolist(), strict=True)
        ]
        blur = max(errors) - min(errors)  # an error that all rows share changes no distance
        if not blur:
            continue
        worst = max(range(len(rows)), key=lambda at: abs(errors[at]))
        cause = (
            f"column {name(column)} holds {written[worst]}, which float64 rounds by "
            f"{float(abs(errors[worst])):.3g}"
        )
        if blur > REFUSED * widest:
            raise ValueError(f"{cause}, too much for its range: subtract the column's least value")
        if blur > NOTED * widest or isinstance(written[worst], int | np.integer):
            note = f"{cause}; the proof is for the rounded values: subtract its least value first"
    return note


def _exact(value: Any) -> Fraction:
    if isinstance(value, np.integer | np.bool_):
        return Fraction(int(value))
    if isinstance(value, Rational | Decimal | float | np.floating):
        return Fraction(*value.as_integer_ratio())  # type: ignore[union-attr]
    return Fraction(float(value))
