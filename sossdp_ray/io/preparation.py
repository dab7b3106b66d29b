"""How a table's cells become points. It is fitted once, stored as JSON, and applied to new rows."""

import math
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from sossdp_ray.io import earth
from sossdp_ray.io.formats import Reading
from sossdp_ray.problem.arrays import Floats


@dataclass(frozen=True)
class Feature:
    """One column of the table."""

    name: str
    position: int  # counted from 1, for files that have no header
    width: int = 1  # of its values; above 1 for lists of numbers
    categories: list[str] | None = None  # if it is categorical; its value is then a place in these
    fill: list[float] | None = None  # the values for a missing cell, if those are imputed

    @property
    def coordinate_names(self) -> list[str]:
        if self.categories is not None:
            return [f"{self.name}={category}" for category in self.categories]
        return (
            [self.name] if self.width == 1 else [f"{self.name}[{at}]" for at in range(self.width)]
        )


@dataclass(frozen=True)
class Preparation:
    """A point is (the encoded values - `origin`) / `unit`, and then perhaps normalized."""

    features: list[Feature]
    origin: list[float] | None = None
    unit: list[float] | None = None
    normalize: bool = False
    latlon: bool = False  # then the features are a latitude and a longitude

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Preparation":
        return replace(cls(**stored), features=[Feature(**each) for each in stored["features"]])

    @property
    def names(self) -> list[str]:
        """Of the columns of `in_file_units`."""
        return [name for feature in self.features for name in feature.coordinate_names]

    @property
    def is_one_hot(self) -> list[bool]:
        """For each of the `names`."""
        return [f.categories is not None for f in self.features for _ in f.coordinate_names]

    def with_fills(self, values: Floats) -> "Preparation":
        """Return it with each column's median, or its commonest category, for missing cells."""
        from sklearn.impute import SimpleImputer

        features = []
        for feature, own in zip(self.features, self._split(values), strict=True):
            strategy = "median" if feature.categories is None else "most_frequent"
            fills = SimpleImputer(strategy=strategy).fit(np.where(np.isfinite(own), own, np.nan))
            if np.isnan(fills.statistics_).any():
                raise ValueError(f"column {feature.name!r} has no value to impute the others by")
            features.append(replace(feature, fill=fills.statistics_.tolist()))
        return replace(self, features=features)

    def with_scaling(
        self, values: Floats, weights: Floats | None, reading: Reading
    ) -> "Preparation":
        """Return it scaled as the `reading` asks. One-hot columns stay 0 or 1."""
        scaled = replace(self, normalize=reading.normalize)
        if not reading.standardize:
            return scaled
        means, deviations = _moments(self._encoded(values), weights)
        origin = np.where(self.is_one_hot, 0.0, means)
        unit = np.where(self.is_one_hot, 1.0, deviations)
        return replace(scaled, origin=origin.tolist(), unit=unit.tolist())

    def filled(self, values: Floats) -> Floats:
        if any(feature.fill is None for feature in self.features):
            return values
        fills = np.concatenate([feature.fill or [] for feature in self.features])
        return np.where(np.isfinite(values), values, fills)

    def points(self, values: Floats) -> Floats:
        """`values` has the features' columns side by side, with no missing cell."""
        points = self.from_file_units(self._encoded(values))
        return normalized(points) if self.normalize else points

    def in_file_units(self, points: Floats) -> Floats:
        """Normalized points stay as they are."""
        if self.latlon:
            return earth.in_degrees(points)
        if self.unit is None or self.normalize:
            return points
        return points * np.array(self.unit) + np.array(self.origin)

    def from_file_units(self, rows: Floats) -> Floats:
        if self.latlon:
            return earth.in_space(rows)
        return rows if self.unit is None else (rows - np.array(self.origin)) / np.array(self.unit)

    def _split(self, values: Floats) -> list[Floats]:
        ends = accumulate((feature.width for feature in self.features), initial=0)
        return [values[:, start:end] for start, end in pairwise(ends)]

    def _encoded(self, values: Floats) -> Floats:
        """An unknown category is 0 in all its column's coordinates."""
        if not any(self.is_one_hot):
            return values
        from sklearn.preprocessing import OneHotEncoder

        blocks = []
        for feature, own in zip(self.features, self._split(values), strict=True):
            if feature.categories is not None:
                codes = np.arange(len(feature.categories), dtype=np.float64)
                encoder = OneHotEncoder(categories=[codes], handle_unknown="ignore")
                own = encoder.fit_transform(own).toarray()
            blocks.append(own)
        return np.hstack(blocks)


def normalized(points: Floats) -> Floats:
    """Return each row that is not 0 with length 1."""
    largest = np.abs(points).max(axis=1, keepdims=True)
    points = points / np.where(largest > 0, largest, 1)
    squares = sum(column * column for column in points.T)  # in one order on every machine
    points /= np.sqrt(np.maximum(squares, 1))[:, None]
    return points


def _moments(points: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """Return weighted means and deviations.

    Unlike those of scikit-learn's scaler, their sums are exact, so every machine gets the same
    bits. A certificate's hash of the points needs that.
    """
    masses = weights if weights is not None and weights.any() else np.ones(len(points))
    shares = masses / math.fsum(masses)
    means = []
    deviations = []
    for column in points.T:
        means.append(column[0] + math.fsum(shares * (column - column[0])))
        size = float(np.abs(column - means[-1]).max()) or 1.0
        variance = math.fsum(shares * np.square((column - means[-1]) / size))
        deviations.append(size * math.sqrt(variance) or 1.0)
    return np.array(means), np.array(deviations)
