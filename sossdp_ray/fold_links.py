"""Links for `ExactKMeans`, in a form that survives cross-validation.

scikit-learn gives each fold its own rows of every argument that has one for each sample, and passes
any other on unchanged. Pairs of row numbers would then link other rows.
"""

import inspect
from itertools import combinations
from typing import Any

import numpy as np
from scipy.sparse import csc_array, issparse


def as_pairs(name: str, links: Any, n: int) -> Any:
    """The pairs that `links` stands for: itself, or a sparse matrix with a column for each link."""
    if issparse(links):
        return _marked_pairs(name, links, n)
    if links is not None and np.size(links) and _is_in_renumbered_fold():
        raise ValueError(
            f"{name} names rows by number, but cross-validation renumbers the rows of each fold: "
            "give it as a sparse matrix with a row for each sample and a column for each link, "
            "which marks the linked rows"
        )
    return links


def _marked_pairs(name: str, marks: Any, n: int) -> list[tuple[int, int]]:
    if marks.shape[0] != n:
        raise ValueError(f"{name} has shape {marks.shape}, but must have a row for each of {n}")
    marks = csc_array(marks != 0)
    columns = np.split(marks.indices, marks.indptr[1:-1])
    return [pair for rows in columns for pair in combinations(rows.tolist(), 2)]


def _is_in_renumbered_fold() -> bool:
    """scikit-learn does not tell an estimator of its fold, so this looks at the callers."""
    frame = inspect.currentframe()
    while frame := frame.f_back if frame else None:
        if frame.f_globals.get("__name__", "").startswith("sklearn.model_selection"):
            train = frame.f_locals.get("train", slice(None))
            if isinstance(train, slice):
                keeps_numbers = not train.start and train.step in (None, 1)
            else:
                keeps_numbers = np.array_equal(train, np.arange(len(train)))
            if not keeps_numbers:
                return True
    return False
