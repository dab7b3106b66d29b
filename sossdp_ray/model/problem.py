"""The user's input, validated once. Past here, data is trusted."""

import hashlib
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from sossdp_ray.model.instance import (
    NO_PAIRS,
    Floats,
    Indices,
    by_first_appearance,
    column_range,
    components,
    unique_pairs,
)
from sossdp_ray.model.limits import Limits
from sossdp_ray.model.settings import is_whole, refusal
from sossdp_ray.model.split import Split
from sossdp_ray.model.tables import as_floats, as_points

SQUARES = (1e-250, 1e250)  # the range in which sums of squares keep their precision
WEIGHT_SUMS = (1e-30, 1e30)  # the range of weights whose inverses fit in float32


@dataclass(frozen=True)
class Problem:
    """Private float64 and int64 copies of what the user gave."""

    points: Floats
    k: int
    weights: Floats
    must_link: Indices
    cannot_link: Indices
    initial_labels: Indices | None
    limits: Limits
    split: Split  # the problems of a sweep share it, so that its links are found once

    @property
    def is_constrained(self) -> bool:
        has_limits = self.limits.has_sizes or self.limits.has_distances
        return bool(has_limits or len(self.must_link) or len(self.cannot_link))

    def fingerprint(self) -> dict[str, Any]:
        """What two problems share exactly when they are the same problem."""
        constraints = np.concatenate([self.must_link, [[-1, -1]], self.cannot_link])
        limits, loads = self.limits.numbers(self.k), self.limits.loads
        return {
            "limits": digest(np.append(limits, [] if loads is None else loads))
            if self.limits.has_sizes or self.limits.has_distances
            else None,
            "rows": len(self.points),
            "points": digest(self.points),
            "k": self.k,
            "weights": digest(self.weights),
            "constraints": digest(constraints),
        }


def digest(array: Floats | Indices) -> str:
    """SHA-256 of the shape and then the values in row order, all as little-endian float64."""
    summed = hashlib.sha256(np.array(array.shape, "<f8").tobytes())
    summed.update(np.ascontiguousarray(array + 0.0, "<f8").data)  # adding 0 turns -0 into 0
    return summed.hexdigest()


def make_problem(
    points: Any,
    k: Any,
    *,
    weights: Any = None,
    must_link: Any = None,
    cannot_link: Any = None,
    initial_labels: Any = None,
    limits: Limits | None = None,
) -> Problem:
    """Check and copy the input, or raise a `ValueError` that says what is wrong, and where."""
    table = as_points(points)
    n = len(table)
    k = check_k(k, n)
    masses = as_weights(weights, n)
    _check_range(table, masses)
    together, apart = _as_pairs("must_link", must_link, n), _as_pairs("cannot_link", cannot_link, n)
    together = together[together[:, 0] != together[:, 1]]
    check_no_contradiction(n, together, apart)
    labels = None if initial_labels is None else _as_labels(initial_labels, n, k)
    limits = (limits or Limits()).checked(n)
    return Problem(
        points=table,
        k=k,
        weights=masses,
        must_link=together,
        cannot_link=apart,
        initial_labels=labels,
        limits=limits,
        split=Split(table, limits.min_split or 0.0),
    )


def check_k(k: Any, n: int) -> int:
    if not is_whole(k) or not 1 <= k <= n:
        raise refusal("k", k, f"a whole number from 1 to the number of points, {n}")
    return int(k)


def any_weights(weights: Any, n: int, name: str = "weights") -> Floats:
    """Of any finite size."""
    if weights is None:
        return np.ones(n)
    masses = as_floats(name, weights)
    if masses.shape != (n,):
        raise ValueError(f"{name} has shape {masses.shape}, but must hold one for each of {n} rows")
    if len(bad := np.flatnonzero(~(np.isfinite(masses) & (masses >= 0)))):
        raise refusal(f"{name} at row {bad[0]}", masses[bad[0]], "finite and not negative")
    if not masses.any():
        raise ValueError(f"{name}: the weights are all zero, but at least one must be positive")
    return masses


def as_weights(weights: Any, n: int) -> Floats:
    masses = any_weights(weights, n)
    low, high = WEIGHT_SUMS
    if len(bad := np.flatnonzero((masses > high) | ((masses < low) & (masses > 0)))):
        raise refusal(f"weights at row {bad[0]}", masses[bad[0]], f"0, or from {low:g} to {high:g}")
    return masses


def _check_range(points: Floats, weights: Floats) -> None:
    lows, highs = column_range(points)
    width = float((highs / 2 - lows / 2).max()) * 2
    low, high = SQUARES
    if width and not low < width * width * float(weights.max()) < high:
        raise ValueError(
            f"points span {width:.3g}, whose weighted square is outside {low:g} to {high:g}: "
            "rescale the data"
        )


def _as_pairs(name: str, pairs: Any, n: int) -> Indices:
    if pairs is None:
        return NO_PAIRS
    try:
        listed = pairs if hasattr(pairs, "shape") else list(pairs)
    except TypeError:
        raise refusal(name, pairs, "a list of pairs of row numbers") from None
    array = as_floats(name, listed)
    if array.size == 0:
        return NO_PAIRS
    if array.ndim != 2 or array.shape[1] != 2:
        raise refusal(name, pairs, "a list of pairs of row numbers")
    if len(bad := np.argwhere(~((array >= 0) & (array < n) & (array == np.floor(array))))):
        at, side = bad[0]
        raise ValueError(
            f"{name} pair {at} names row {array[at, side]:.15g}, but the rows are 0 to {n - 1}"
        )
    return unique_pairs(array.astype(np.int64))


def check_no_contradiction(
    n: int, together: Indices, apart: Indices, cause: str = "the must_link chain"
) -> None:
    if not len(apart):
        return
    group = components(n, together)
    for i, j in apart[group[apart[:, 0]] == group[apart[:, 1]]][:1].tolist():
        if i == j:
            raise ValueError(f"cannot_link ({i}, {j}) separates row {i} from itself")
        chain = " - ".join(map(str, _shortest_chain(together, i, j)))
        raise ValueError(f"cannot_link ({i}, {j}) contradicts {cause} {chain}")


def _shortest_chain(pairs: Indices, start: int, end: int) -> list[int]:
    around: dict[int, list[int]] = {}
    for i, j in pairs.tolist():
        around.setdefault(i, []).append(j)
        around.setdefault(j, []).append(i)
    towards, waiting = {end: end}, deque([end])
    while start not in towards:
        row = waiting.popleft()
        for other in around[row]:
            if other not in towards:
                towards[other] = row
                waiting.append(other)
    chain = [start]
    while chain[-1] != end:
        chain.append(towards[chain[-1]])
    return chain


def _as_labels(labels: Any, n: int, k: int) -> Indices:
    array = np.asarray(labels)
    if array.shape != (n,):
        raise ValueError(
            f"initial_labels has shape {array.shape}, but must hold one for each of {n} rows"
        )
    if array.dtype.kind in "Of":
        for row, label in enumerate(array.tolist()):
            if str(label) in ("None", "nan", "<NA>") and not isinstance(label, str):
                raise refusal(f"initial_labels at row {row}", label, "a label")
        array = array.astype(str)
    numbered = by_first_appearance(array)
    if numbered.max() >= k:
        raise ValueError(f"initial_labels has {numbered.max() + 1} clusters, but k is {k}")
    return numbered
