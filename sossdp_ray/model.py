"""A saved clustering, which gives new rows their clusters."""

import json
import os
import warnings
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from sossdp_ray.io.categories import UNKNOWN, category_codes
from sossdp_ray.io.columns import Columns
from sossdp_ray.io.dataset import about
from sossdp_ray.io.formats import Reading, read_table
from sossdp_ray.io.frames import as_table
from sossdp_ray.io.preparation import Feature, Preparation
from sossdp_ray.io.source import is_folder, open_source, read_text
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Floats, Indices, row_blocks
from sossdp_ray.problem.objectives.medoids import dissimilarities
from sossdp_ray.system import places

FILE = "model.json"
FORMAT = "sossdp model"
VERSION = 1
NO_CLUSTER = -1


@dataclass(frozen=True)
class Cluster:
    name: str
    center: list[float]  # as a prepared point
    number: int
    group: str | None = None  # if there was one solve for each group


@dataclass(frozen=True)
class Assigned:
    places: Indices  # of each row's cluster among the model's, or `NO_CLUSTER`
    remarks: Counter[str]  # with the number of rows that each is about
    numeric: list[int]  # the table's columns that were read as numbers


@dataclass(frozen=True)
class Model:
    """What `--out` saves as model.json: how the columns were prepared, and the clusters."""

    preparation: Preparation = field(repr=False)
    clusters: list[Cluster] = field(repr=False)
    table_width: int  # of the file that was solved, for new files that have no header
    missing: str | None = None  # further codes for a missing cell
    group_by: Feature | None = None  # whose categories are the groups
    metric: str = "sqeuclidean"
    metric_parameters: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def names(self) -> list[str]:
        """The names of the clusters, in order."""
        return [cluster.name for cluster in self.clusters]

    def predict(self, table: Any) -> Indices:
        """Return the number of each row's nearest cluster. Constraints play no part in that.

        Args:
            table: a DataFrame, an Arrow table, a dict of columns, an array, or a file's path.
                Columns are found by name, in any order. An array has them in the solved order.

        A missing column is a `ValueError`. A missing cell is imputed as in the solve, or else its
        row gets -1. A new category counts as none of the known ones. Both come with a warning.
        """
        if isinstance(table, str | os.PathLike):
            with about(os.fspath(table)):
                table = read_table(os.fspath(table), Reading(), [])
        found = self.assign(
            Columns(table if isinstance(table, Table) else as_table(table), None, self.missing)
        )
        for remark in in_words(found.remarks):
            warnings.warn(remark, RuntimeWarning, stacklevel=2)
        return np.array([*(cluster.number for cluster in self.clusters), NO_CLUSTER])[found.places]

    def assign(self, columns: Columns) -> Assigned:
        """Do the work of `predict`, for the command line too."""
        remarks: Counter[str] = Counter()
        features = self.preparation.features
        found = [self._column_of(feature, columns.table) for feature in features]
        blocks = [_values(columns, *each, remarks) for each in zip(found, features, strict=True)]
        values = self.preparation.filled(np.hstack(blocks))
        is_complete = np.isfinite(values).all(axis=1)
        places = np.full(len(values), NO_CLUSTER)
        for group, rows in self._rows_by_group(columns, is_complete, remarks).items():
            own = np.flatnonzero([cluster.group == group for cluster in self.clusters])
            places[rows] = own[self._nearest(self.preparation.points(values[rows]), own)]
        numeric = [c for c, f in zip(found, features, strict=True) if f.categories is None]
        return Assigned(places, +remarks, numeric)

    def to_json(self) -> str:
        stored = {"format": FORMAT, "version": VERSION, "clusters": None} | asdict(self)
        return json.dumps(stored, indent=1, ensure_ascii=False, allow_nan=False) + "\n"

    def _column_of(self, feature: Feature, table: Table) -> int:
        features = self.preparation.features
        names = [table.name(column) for column in range(len(table.columns))]
        if table.names is None and len(names) == self.table_width:
            return feature.position - 1
        if table.names is None and len(names) == len(features) and feature in features:
            return features.index(feature)
        matches = [
            at
            for at, name in enumerate(names if table.names else [])
            if name.casefold() == feature.name.casefold()
        ]
        if len(matches) > 1:
            matches = [at for at in matches if names[at] == feature.name] or matches
        if len(matches) != 1:
            wanted = ", ".join(each.name for each in features[:20])
            found = f"{len(matches)} columns" if matches else "no column"
            raise ValueError(
                f"it has {found} called {feature.name!r}, and the model needs one each of: {wanted}"
            )
        return matches[0]

    def _rows_by_group(
        self, columns: Columns, is_complete: Any, remarks: Counter[str]
    ) -> dict[str | None, Indices]:
        if not self.group_by:
            return {None: np.flatnonzero(is_complete)} if is_complete.any() else {}
        column = self._column_of(self.group_by, columns.table)
        codes, groups = category_codes(columns, column, self.group_by.categories)
        is_known = codes >= 0
        remarks["are in no group that was solved, and get no cluster"] += int((~is_known).sum())
        present = np.unique(codes[is_known & is_complete]).astype(int).tolist()
        return {groups[code]: np.flatnonzero((codes == code) & is_complete) for code in present}

    def _nearest(self, points: Floats, own: Indices) -> Indices:
        centres = np.array([self.clusters[place].center for place in own])
        parameters = {name: np.array(value) for name, value in self.metric_parameters.items()}
        blocks = (points[rows] for rows in row_blocks(len(points), len(centres)))
        costs = (dissimilarities(block, centres, self.metric, parameters) for block in blocks)
        return np.concatenate([block.argmin(axis=1) for block in costs])


def clusters_of(centres: Floats, group: str | None = None) -> list[Cluster]:
    listed = enumerate(centres.tolist())
    return [Cluster(default_name(number), centre, number, group) for number, centre in listed]


def default_name(number: int) -> str:
    return f"cluster {number}"


def in_words(remarks: Counter[str]) -> list[str]:
    return [f"{count:,} of the rows {remark}" for remark, count in remarks.items()]


def load_model(place: str | os.PathLike[str]) -> Model:
    """Return the `Model` in a folder that `--out` wrote, or in its model.json, by path or URI."""
    path = os.fspath(place)
    with about(path):
        path = places.join(path, FILE) if is_folder(path) else path
    with about(path), open_source(path) as file:
        try:
            return _from_json(json.loads(read_text(file, None, [])))
        except json.JSONDecodeError as error:
            raise ValueError(f"it is not valid JSON: {error}") from None
        except (KeyError, TypeError, AttributeError, IndexError) as error:
            raise ValueError(
                f"it is not a model, or was changed beyond its names ({error})"
            ) from None


def _from_json(stored: dict[str, Any]) -> Model:
    if stored.pop("format") != FORMAT:
        raise TypeError("its format is another")
    if (version := stored.pop("version")) > VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {VERSION}: upgrade "
            "sossdp-ray"
        )
    stored["preparation"] = Preparation.from_json(stored["preparation"])
    stored["clusters"] = [
        Cluster(**each | {"name": str(each["name"])}) for each in stored["clusters"]
    ]
    stored["group_by"] = stored["group_by"] and Feature(**stored["group_by"])
    model = Model(**stored)
    width = sum(feature.width for feature in model.preparation.features)
    d = model.preparation.points(np.zeros((1, width))).shape[1]
    centres = [cluster.center for cluster in model.clusters]
    if not centres or any(len(centre) != d or not np.isfinite(centre).all() for centre in centres):
        raise TypeError(f"each centre must have {d} numbers")
    return model


def _values(columns: Columns, column: int, feature: Feature, remarks: Counter[str]) -> Floats:
    """Return the feature's n x width values, with NaN for a missing cell."""
    table = columns.table
    if feature.categories is not None:
        values = category_codes(columns, column, feature.categories)[0][:, None]
        new = f"have a new category in {feature.name!r}, which counts as none of the known ones"
        remarks[new] += int((values == UNKNOWN).sum())
    elif table.columns[column].null_count == len(table):
        values = np.full((len(table), feature.width), np.nan)
    else:
        values = columns.values(column).reshape(len(table), -1)
        columns.check_no_misspelling(column, values)
    if values.shape[1] != feature.width:
        raise ValueError(
            f"column {table.describe(column)} has {values.shape[1]} numbers in a row, and the "
            f"model needs {feature.width}"
        )
    fate = "get no cluster" if feature.fill is None else "have it imputed"
    remarks[f"lack {feature.name!r}, and {fate}"] += int((~np.isfinite(values)).any(axis=1).sum())
    return values
