"""Write a certificate. docs/certificates.md gives the format."""

import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np

from sossdp_ray.certificate import BASIC_VERSION, FORMAT, GENERAL_VERSION, VERSION
from sossdp_ray.problem.constraints.stored import stored_arrays
from sossdp_ray.problem.reduction import Reduction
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
        "version": GENERAL_VERSION if reduction.rows.is_general else BASIC_VERSION,
        "rows": result.n,
        "columns": result.d,
        "points": problem.data_digest(),
        "reading": reading,
        "k": problem.k,
        "method": method,
    }
    if problem.objective:
        manifest |= {"version": VERSION, "objective": problem.objective}
    if method == "lattice":
        manifest["version"] = VERSION
    arrays = {
        "weights": problem.weights,
        "labels": np.empty(0, np.int64) if result.labels is None else result.labels,
        "groups": reduction.shrunk.groups,
        **stored_arrays(problem.constraints, problem.k),
        **cover,
    }
    if result.medoids is not None:
        arrays["medoids"] = result.medoids
    if load_limit := reduction.instance.load_limit:
        arrays["load_range"] = np.array([load_limit.low, load_limit.high])
    if np.isfinite(reduction.uncut_weight):
        arrays["uncut_weight"] = np.array([reduction.uncut_weight])
    with publishing_file(place) as file, archive.create(file) as zipped:
        written = []
        for number, data in leaves:
            zipped.writestr(f"leaves/{number}.npz", data, zipfile.ZIP_STORED)
            written.append(number)
        archive.write(zipped, {**arrays, "witnessed": np.array(written, np.int64)}, manifest)
