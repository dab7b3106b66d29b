"""Write a certificate. docs/certificates.md gives the format."""

import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np

from sossdp_ray.model.problem import digest
from sossdp_ray.model.reduction import Reduction
from sossdp_ray.proof import FORMAT, VERSION
from sossdp_ray.result import Result
from sossdp_ray.system import archive
from sossdp_ray.system.publishing import publishing_file

ROOT_ONLY = {"pairs": np.full((1, 2), -1), "first_children": np.full(1, -1)}


def write_certificate(
    place: str,
    result: Result,
    reduction: Reduction,
    method: str,
    cover: archive.Arrays,
    leaves: Iterable[tuple[int, bytes]],
    reading: dict[str, Any] | None,
) -> None:
    """`cover` is the tree or the split, and `leaves` the packed evidence by node or subset."""
    problem = reduction.problem
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "rows": result.n,
        "columns": result.d,
        "points": digest(problem.points),
        "reading": reading,
        "k": problem.k,
        "method": method,
    }
    arrays = {
        "weights": problem.weights,
        "must_link": problem.must_link,
        "cannot_link": problem.cannot_link,
        "labels": np.empty(0, np.int64) if result.labels is None else result.labels,
        "groups": reduction.shrunk.groups,
        **_limits(reduction),
        **cover,
    }
    with publishing_file(place) as file, archive.create(file) as zipped:
        written = []
        for number, data in leaves:
            zipped.writestr(f"leaves/{number}.npz", data, zipfile.ZIP_STORED)
            written.append(number)
        archive.write(zipped, {**arrays, "witnessed": np.array(written, np.int64)}, manifest)


def _limits(reduction: Reduction) -> archive.Arrays:
    problem, limits = reduction.problem, reduction.problem.limits
    arrays: dict[str, Any] = {}
    if limits.has_sizes or limits.has_distances:
        arrays |= {"limits": limits.numbers(problem.k), "near_links": problem.split.links}
    if limits.has_sizes:
        arrays["loads"] = limits.loads
    if sizes := reduction.instance.sizes:
        arrays["load_range"] = np.array([sizes.low, sizes.high])
    return arrays
