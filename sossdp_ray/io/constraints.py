"""A file of must-links and cannot-links."""

import re

import numpy as np

from sossdp_ray.io.dataset import Dataset, about
from sossdp_ray.io.numerals import is_numeral
from sossdp_ray.io.source import open_source, read_text
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.constraints.links import check_no_contradiction

ROW_NUMBER = re.compile(r"[-+]?[0-9]{1,18}(\.0*)?")


def text_of(path: str) -> str:
    with open_source(path) as file:
        return read_text(file, None, [])


def read_constraints(path: str, dataset: Dataset) -> tuple[Indices, Indices]:
    """The must-links and cannot-links of lines `ML i j` and `CL i j`, as pairs of points."""
    pairs: dict[str, list[list[int]]] = {"ML": [], "CL": []}
    point_of = np.full(len(dataset.table), -1)
    point_of[dataset.kept] = np.arange(len(dataset.kept))
    with about(path):
        for number, line in enumerate(text_of(path).split("\n"), 1):
            words = re.sub("[\"',;|]", " ", line.partition("#")[0]).upper().split()
            if not words or (number == 1 and _is_heading(words)):
                continue
            is_link = len(words) == 3 and words[0] in pairs
            if not (is_link and all(map(ROW_NUMBER.fullmatch, words[1:]))):
                raise ValueError(
                    f"line {number} is {line.strip()[:40]!r}, but must be `ML i j` or `CL i j`"
                )
            rows = [int(word.partition(".")[0]) for word in words[1:]]
            for row in rows:
                if not 0 <= row < len(point_of):
                    raise ValueError(
                        f"line {number} names row {row}, but the rows are 0 to {len(point_of) - 1}"
                    )
                if point_of[row] < 0:
                    raise ValueError(
                        f"line {number} names row {row}, which --drop-missing left out"
                    )
            pairs[words[0]].append(rows)
    together, apart = (np.array(pairs[kind], np.int64).reshape(-1, 2) for kind in ("ML", "CL"))
    with about(path):
        check_no_contradiction(len(point_of), together, apart)  # here, to name the file's own rows
    return point_of[together], point_of[apart]


def _is_heading(words: list[str]) -> bool:
    are_names = words[0] not in ("ML", "CL") and not any(map(is_numeral, words))
    return (len(words) == 3 and are_names) or words[0].startswith("SEP=")
