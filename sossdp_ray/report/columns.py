"""Every column of the file by cluster, whether it was clustered or not."""

import calendar
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sossdp_ray.io.categories import category_codes
from sossdp_ray.io.columns import Columns
from sossdp_ray.io.dataset import Dataset
from sossdp_ray.problem.arrays import Floats, Indices

MOST_PROFILED_COLUMNS = 200  # the report describes no later one
MOST_CATEGORIES = 50  # a column of text with more holds names, which have no commonest
LEAST_SERIES = 6  # columns
SMOOTH = 0.6  # the usual correlation of neighbouring columns, from which they form a series
PLAIN_STEMS = re.compile(r"(?i)(x|v|f|c|q|col|column|var|feature|pc|dim|item|.*\[)[ _.]?\]?")
PERIODS = [*calendar.month_abbr[1:], *calendar.day_abbr]


@dataclass(frozen=True)
class ColumnProfile:
    name: str
    is_clustered: bool
    cells: list[str]  # for all the rows, and then for each cluster


def column_profiles(dataset: Dataset, labels: Indices, count: int) -> list[ColumnProfile]:
    """Return the means of numbers, and the commonest categories. The labels are below `count`."""
    table = dataset.table
    columns = Columns(table, dataset.reading.decimal, dataset.reading.missing)
    weights = np.ones(len(labels)) if dataset.weights is None else dataset.weights
    features = dataset.preparation.features
    categorical = {feature.position - 1 for feature in features if feature.categories is not None}
    on_map = set(dataset.used) if dataset.preparation.latlon else set()
    found = []
    for column in sorted(set(range(min(len(table.columns), MOST_PROFILED_COLUMNS))) - on_map):
        reason = columns.reason_to_skip(column)
        cells = None
        with suppress(ValueError):  # a column that was not clustered may be unreadable
            if column in categorical or (
                reason not in (None, "row numbers") and column not in dataset.used
            ):
                codes, categories = category_codes(columns, column, None)
                cells = _commonest(codes[dataset.kept], categories, weights, labels, count)
            elif (column in dataset.used or not reason) and columns.vectors(column) is None:
                cells = _means(columns.values(column)[dataset.kept], weights, labels, count)
        if cells:
            found.append(ColumnProfile(table.name(column), column in dataset.used, cells))
    return found


def forms_series(names: list[str], rows: Floats) -> bool:
    """Whether the columns are one quantity over time or place, such as the hours of a day."""
    if len(names) < LEAST_SERIES:
        return False
    if all(name[:3].title() in PERIODS for name in names):
        return True
    stems = {re.sub(r"\d+([:./-]\d+)*", "", name) for name in names}
    if len(stems) > 1:
        return False
    sample = rows[:: 1 + len(rows) // 2000]
    centred = sample - sample.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    is_smooth = np.median((centred[:, 1:] * centred[:, :-1]).sum(axis=0)) >= SMOOTH
    return bool(is_smooth or not PLAIN_STEMS.fullmatch(stems.pop()))


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:,.4g}"


def _means(values: Floats, weights: Floats, labels: Indices, count: int) -> list[str]:
    is_known = np.isfinite(values)
    masses = np.bincount(labels, weights * is_known, count)
    sums = np.bincount(labels, weights * np.where(is_known, values, 0), count)
    pairs = zip([sums.sum(), *sums], [masses.sum(), *masses], strict=True)
    return [number(total / mass) if mass else "" for total, mass in pairs]


def _commonest(
    codes: Floats, categories: list[str], weights: Floats, labels: Indices, count: int
) -> list[str] | None:
    is_known = np.isfinite(codes)
    if not 0 < len(categories) <= min(MOST_CATEGORIES, is_known.sum() - 1):
        return None
    held = np.zeros((count, len(categories)))
    np.add.at(held, (labels[is_known], codes[is_known].astype(int)), weights[is_known])
    return [
        f"{categories[row.argmax()][:30]} ({row.max() / row.sum():.0%})" if row.any() else ""
        for row in (held.sum(axis=0), *held)
    ]
