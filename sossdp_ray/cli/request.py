"""What `solve`, `sweep` and `submit` were asked: the options and their files, read and checked."""

import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from itertools import takewhile
from typing import Any

from sossdp_ray.files.config import read_config
from sossdp_ray.files.constraints import read_constraints
from sossdp_ray.files.dataset import Dataset, about, prepared, read_dataset
from sossdp_ray.files.formats import Reading
from sossdp_ray.files.labels import coordinate_with, read_labels
from sossdp_ray.files.source import shown
from sossdp_ray.model.limits import Limits
from sossdp_ray.model.problem import Problem, make_problem
from sossdp_ray.model.settings import Settings

INPUTS = ("data", "constraints", "initial_labels", "config")  # the options that name files to read


@dataclass(frozen=True)
class Request:
    title: str
    dataset: Dataset
    settings: Settings
    k: Any  # a list for a sweep
    arguments: tuple[Any, ...]  # of `make_problem`, after k

    def problem(self) -> Problem:
        return make_problem(self.dataset.points, self.k, *self.arguments)


def input_paths(options: Namespace) -> list[str]:
    return [path for name in INPUTS if (path := getattr(options, name)) is not None]


def read_request(options: Namespace, notify: Callable[[str], None]) -> Request:
    if input_paths(options).count("-") > 1:
        raise ValueError("only one file can be read from standard input")
    configured, ignored = read_config(options.config) if options.config else ({}, [])
    settings = Settings(**configured | _given(options, Settings))
    dataset, labels = _read_with_labels(options)
    links = read_constraints(options.constraints, dataset) if options.constraints else ((), ())
    k = options.k
    if k is None:
        k = dataset.table.k or len(set(labels or ())) or None
    if k is None:
        raise ValueError("-k is required: the number of clusters")
    title = getattr(options, "title", None) or shown(os.path.basename(options.data))
    for note in dataset.notes:
        notify(f"{title}: {note}")
    if options.constraints:
        notify(f"constraints: {len(links[0])} must-link, {len(links[1])} cannot-link")
    if ignored:
        notify(
            "these keys of the config file mean nothing here, and are ignored: "
            f"{', '.join(ignored)}"
        )
    limits = replace(Limits(**_given(options, Limits)), loads=dataset.loads)
    return Request(title, dataset, settings, k, (dataset.weights, *links, labels, limits))


def _read_with_labels(options: Namespace) -> tuple[Dataset, list[str] | None]:
    """A column that holds the labels is no coordinate, or they would prove themselves."""
    reading = Reading(**_given(options, Reading))
    dataset = read_dataset(options.data, reading)
    if not options.initial_labels:
        return dataset, None
    given, paths = (
        read_labels(options.initial_labels, dataset),
        (options.data, options.initial_labels),
    )
    is_same_file = "-" not in paths and os.path.samefile(*paths)
    if (column := coordinate_with(given, dataset, is_same_file)) is None:
        return dataset, given.labels
    if reading.columns is not None:
        described = dataset.table.describe(column)
        raise ValueError(f"--columns names {described}, which holds the initial labels")
    table = dataset.table
    notes = list(takewhile(lambda note: " rows; using " not in note, dataset.notes))
    table = replace(table, set_aside=table.set_aside | {column: "the initial labels"})
    with about(options.data):
        again = prepared(replace(table, is_bare=False), replace(reading, totals=False), notes)
    if len(again.kept) != len(dataset.kept):
        raise ValueError("some rows have no initial label")
    return replace(again, reading=replace(again.reading, totals=reading.totals)), given.labels


def _given(options: Namespace, kind: Any) -> dict[str, Any]:
    values = {field.name: getattr(options, field.name) for field in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}
