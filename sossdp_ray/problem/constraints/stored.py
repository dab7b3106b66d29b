"""Constraints as certificates and checkpoints hold them. docs/certificates.md gives the format."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.constraints.base import Constraint

# These four share the array "limits", in this order, and have these values where they are unset.
LIMITS = {"size_min": 0.0, "size_max": math.inf, "max_diameter": math.inf, "min_split": 0.0}


def stored_arrays(constraints: Iterable[Constraint], k: int) -> dict[str, Any]:
    """Return the arrays that define the constraints."""
    arrays: dict[str, Any] = {"must_link": NO_PAIRS, "cannot_link": NO_PAIRS}
    seen = Counter[type]()
    for constraint in constraints:
        number = f"/{seen[type(constraint)]}/"
        arrays |= {name.replace("/", number): each for name, each in constraint.stored(k).items()}
        seen[type(constraint)] += 1
    if arrays.keys() & LIMITS:
        arrays["limits"] = np.array([arrays.pop(name, unset) for name, unset in LIMITS.items()])
        arrays.setdefault("near_links", NO_PAIRS)
    return arrays
