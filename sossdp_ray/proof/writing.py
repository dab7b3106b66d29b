"""Write a certificate. docs/certificates.md gives the format."""

import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sossdp_ray.model.instance import Indices
from sossdp_ray.model.problem import Problem, digest
from sossdp_ray.proof import FORMAT, VERSION
from sossdp_ray.result import Result
from sossdp_ray.system import archive
from sossdp_ray.system.atomic import replacing

ROOT_ONLY = {"pairs": np.full((1, 2), -1), "first_children": np.full(1, -1)}


def write_certificate(
    path: Path,
    problem: Problem,
    result: Result,
    groups: Indices,
    method: str,
    cover: archive.Arrays,
    leaves: Iterable[tuple[int, bytes]],
    reading: dict[str, Any] | None,
) -> None:
    """`cover` is the tree or the split, and `leaves` the packed evidence by node or subset."""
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
        "groups": groups,
        **cover,
    }
    with replacing(path) as file, archive.create(file) as zipped:
        written = []
        for number, data in leaves:
            zipped.writestr(f"leaves/{number}.npz", data, zipfile.ZIP_STORED)
            written.append(number)
        archive.write(zipped, {**arrays, "witnessed": np.array(written, np.int64)}, manifest)
