"""What `solve`, `sweep` and `submit` were asked: the options and their files, read and checked."""

import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from sossdp_ray.files.companions import read_constraints, read_labels
from sossdp_ray.files.config import read_config
from sossdp_ray.files.dataset import Dataset, read_dataset
from sossdp_ray.files.formats import Reading
from sossdp_ray.files.source import shown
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
    dataset = read_dataset(options.data, Reading(**_given(options, Reading)))
    links = read_constraints(options.constraints, dataset) if options.constraints else ((), ())
    labels = read_labels(options.initial_labels, dataset) if options.initial_labels else None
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
    return Request(title, dataset, settings, k, (dataset.weights, *links, labels))


def _given(options: Namespace, kind: Any) -> dict[str, Any]:
    values = {field.name: getattr(options, field.name) for field in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}
