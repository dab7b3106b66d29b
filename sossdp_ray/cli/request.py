"""What `solve`, `sweep` and `submit` were asked: the options and their files, read and checked."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sossdp_ray.io import earth
from sossdp_ray.io.centres import read_centres
from sossdp_ray.io.config import read_config
from sossdp_ray.io.constraints import read_constraints
from sossdp_ray.io.dataset import Dataset, about, read_dataset, setting_aside
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.labels import coordinate_with, read_labels
from sossdp_ray.io.source import shown
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.constraints.balance import Balance
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.density import Density
from sossdp_ray.problem.constraints.fixed_centers import FixedCenters
from sossdp_ray.problem.constraints.options import LIMIT_NAMES, Limits
from sossdp_ray.problem.constraints.outliers import Outliers
from sossdp_ray.problem.medoid_problem import MedoidOptions
from sossdp_ray.problem.problem import Problem, make_problem
from sossdp_ray.problem.settings import Settings
from sossdp_ray.system import places

INPUTS = ("data", "constraints", "initial_labels", "config", "fixed_centers")  # the files to read


@dataclass(frozen=True)
class Request:
    title: str
    dataset: Dataset
    settings: Settings
    k: Any  # a list for a sweep
    given: dict[str, Any]  # the keywords of `make_problem`
    constraints: list[str]  # the links and limits, in words

    @property
    def rules(self) -> list[Constraint]:
        """The constraints other than the links."""
        limits: Limits = self.given["limits"]
        return limits.constraints(self.dataset.points)

    def problem(self) -> Problem:
        return make_problem(self.dataset.points, self.k, **self.given)


def title_of(place: str) -> str:
    """What the data at this place is called in notices and reports."""
    return shown(places.split(place)[1] or place)


def input_paths(options: Namespace) -> list[str]:
    return [path for name in INPUTS if (path := getattr(options, name, None)) is not None]


def read_request(options: Namespace, notify: Callable[[str], None]) -> Request:
    if input_paths(options).count("-") > 1:
        raise ValueError("only one file can be read from standard input")
    configured, ignored = read_config(options.config) if options.config else ({}, [])
    settings = Settings(**configured | given_fields(options, Settings))
    dataset, labels = _read_with_labels(options)
    together = NO_PAIRS
    apart = NO_PAIRS
    if options.constraints:
        together, apart = read_constraints(options.constraints, dataset)
    k = options.k
    if k is None:
        has_outliers = options.outliers is not None or options.outlier_cost is not None
        clusters = set(labels or ()) - ({"-1"} if has_outliers else set())
        k = dataset.table.k or len(clusters) or None
    if k is None:
        raise ValueError("-k is required: the number of clusters")
    title = getattr(options, "title", None) or title_of(options.data)
    for note in dataset.notes:
        notify(f"{title}: {note}")
    if constraints := _in_words(options, len(together), len(apart)):
        notify(f"constraints: {', '.join(constraints)}")
    if ignored:
        notify(
            "these keys of the config file mean nothing here, and are ignored: "
            f"{', '.join(ignored)}"
        )
    given = problem_keywords(options, dataset)
    given |= {"must_link": together, "cannot_link": apart, "initial_labels": labels}
    return Request(title, dataset, settings, k, given, constraints)


def problem_keywords(options: Namespace, dataset: Dataset) -> dict[str, Any]:
    """Return those of `make_problem` that do not name rows."""
    limits = {name: getattr(options, name) for name in LIMIT_NAMES}
    for name in ("max_diameter", "min_split"):
        limits[name] = limits[name] and _distance(limits[name], dataset)
    listed = tuple(_listed(options, dataset))
    return {
        "weights": dataset.weights,
        "kernel": options.kernel,
        "gamma": options.gamma,
        "medoids": _medoid_options(options, dataset),
        "limits": Limits(
            **limits, loads=dataset.loads, equal_sizes=options.equal_sizes, listed=listed
        ),
    }


def _medoid_options(options: Namespace, dataset: Dataset) -> MedoidOptions | None:
    if not (options.medoids or options.metric or options.fixed_medoids):
        return None
    if len(others := np.setdiff1d(options.fixed_medoids or [], dataset.kept)):
        raise ValueError(
            f"--fixed-medoids names row {others[0]}, which is not among those clustered"
        )
    metric = options.metric or ("great_circle" if dataset.preparation.latlon else "sqeuclidean")
    return MedoidOptions(metric, np.searchsorted(dataset.kept, options.fixed_medoids or []))


def _distance(given: float, dataset: Dataset) -> float:
    """On the Earth, a distance is given over its surface."""
    return earth.chord(given) if dataset.preparation.latlon else given


def _in_words(options: Namespace, must_links: int, cannot_links: int) -> list[str]:
    words = [f"{must_links} must-link, {cannot_links} cannot-link"] if options.constraints else []
    if options.equal_sizes:
        words.append("equal sizes")
    for name in (*LIMIT_NAMES, "outliers", "outlier_cost", "density", "fixed_medoids"):
        if (value := getattr(options, name)) is not None:
            numbers = ",".join(f"{each:.15g}" for each in np.ravel(value))
            words.append(f"{name.replace('_', ' ')} {numbers}")
    if options.fixed_centers:
        words.append("fixed centres")
    if options.balance and options.balance_within is not None:
        words.append(f"{options.balance} balanced within {options.balance_within:.15g}")
    return words


def _listed(options: Namespace, dataset: Dataset) -> Iterator[Constraint]:
    """Yield what `solve` would take as `constraints`."""
    if options.outliers is not None or options.outlier_cost is not None:
        yield Outliers(options.outliers, options.outlier_cost or 0.0)
    if options.fixed_centers:
        yield FixedCenters(read_centres(options.fixed_centers, dataset))
    if (options.balance is None) != (options.balance_within is None):
        raise ValueError("--balance COLUMN and --balance-within F go together: give both")
    if options.balance is not None:
        yield Balance(dataset.groups, options.balance_within)
    if options.density:
        radius, neighbours = options.density
        yield Density(_distance(radius, dataset), neighbours)


def _read_with_labels(options: Namespace) -> tuple[Dataset, list[str] | None]:
    """A column that holds the labels is no coordinate, or they would prove themselves."""
    reading = Reading(**given_fields(options, Reading))
    dataset = read_dataset(options.data, reading)
    if not options.initial_labels:
        return dataset, None
    given = read_labels(options.initial_labels, dataset)
    paths = options.data, options.initial_labels
    is_same_file = "-" not in paths and len(set(map(places.identity, paths))) == 1
    if (column := coordinate_with(given, dataset, is_same_file)) is None:
        return dataset, given.labels
    if reading.columns is not None:
        described = dataset.table.describe(column)
        raise ValueError(f"--columns names {described}, which holds the initial labels")
    with about(options.data):
        again = setting_aside(dataset, reading, column, "the initial labels")
    if len(again.kept) != len(dataset.kept):
        raise ValueError("some rows have no initial label")
    return again, given.labels


def given_fields(options: Namespace, kind: Any) -> dict[str, Any]:
    """Return those fields of a dataclass that were given as options."""
    values = {field.name: getattr(options, field.name, None) for field in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}
