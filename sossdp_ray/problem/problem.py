"""The user's input, validated once. Past here, data is trusted."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sossdp_ray.problem.arrays import (
    Floats,
    Indices,
    by_first_appearance,
    column_range,
)
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.links import Links
from sossdp_ray.problem.constraints.options import Limits
from sossdp_ray.problem.constraints.stored import stored_arrays
from sossdp_ray.problem.constraints.values import as_names
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.problem.objectives.base import PairCosts
from sossdp_ray.problem.objectives.cuts import Cut, edge_table
from sossdp_ray.problem.objectives.kernel_options import kernel_costs
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.problem.settings import is_whole, refusal
from sossdp_ray.problem.tables import as_floats, as_points

SQUARES = (1e-250, 1e250)  # the range in which sums of squares keep their precision
WEIGHT_SUMS = (1e-30, 1e30)  # the range of weights whose inverses fit in float32


@dataclass(frozen=True)
class Problem:
    """Private float64 and int64 copies of what the user gave."""

    points: Floats  # with no columns for a graph
    k: int
    weights: Floats
    constraints: tuple[Constraint, ...]
    initial_labels: Indices | None
    pair_costs: PairCosts | None = None  # if the objective is not the points' sum of squares
    medoids: MedoidCosts | None = None  # likewise

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints or (self.medoids and len(self.medoids.fixed)))

    @property
    def criterion(self) -> str:
        """The name of the objective."""
        return self.objective["name"] if self.objective else "k-means"

    @property
    def objective(self) -> dict[str, Any] | None:
        """Its name and parameters, or None for k-means."""
        costs = self.pair_costs or self.medoids
        return costs.stated() if costs else None

    def data_digest(self) -> str:
        """Return the digest of the points, or of a graph's edges."""
        costs = self.pair_costs
        return digest(edge_table(costs.adjacency) if isinstance(costs, Cut) else self.points)

    def fingerprint(self) -> dict[str, Any]:
        """Return what two problems share exactly when they are the same problem."""
        arrays = stored_arrays(self.constraints, self.k)
        links = np.concatenate([arrays.pop("must_link"), [[-1, -1]], arrays.pop("cannot_link")])
        limits = np.append(arrays.pop("limits", []), arrays.pop("loads", []))
        arrays.pop("near_links", None)  # they follow from the points and the limits
        general = [digest(array) + name for name, array in arrays.items()]
        return {
            "general": hashlib.sha256("".join(general).encode()).hexdigest() if general else None,
            "limits": digest(limits) if len(limits) else None,
            "rows": len(self.points),
            "points": self.data_digest(),
            "objective": self.objective,
            "k": self.k,
            "weights": digest(self.weights),
            "constraints": digest(links),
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
    kernel: Any = None,
    gamma: Any = None,
    medoids: Callable[[Problem], Problem] | None = None,
) -> Problem:
    """Check and copy the input, or raise a `ValueError` that says what is wrong, and where.

    `medoids` turns the problem into one of k-medoids.
    """
    table = as_points(points)
    n = len(table)
    k = check_k(k, n)
    masses = as_weights(weights, n)
    _check_range(table, masses)
    links = Links.of(n, must_link, cannot_link)
    constraints = [*filter(None, [links]), *(limits or Limits()).constraints(table)]
    is_general = any(constraint.is_general for constraint in constraints)
    labels = None if initial_labels is None else _as_labels(initial_labels, n, k, is_general)
    problem = Problem(
        points=table, k=k, weights=masses, constraints=tuple(constraints), initial_labels=labels
    )
    costs = kernel_costs(table, kernel, gamma)
    problem = with_pair_costs(problem, costs) if costs else problem
    return medoids(problem) if medoids else problem


def with_pair_costs(problem: Problem, costs: PairCosts) -> Problem:
    """Return the problem with this objective, or refuse what does not go with it."""
    name = costs.stated()["name"]
    for constraint in problem.constraints:
        if not constraint.suits_pair_costs:
            raise ValueError(
                f"{constraint.title} cannot be kept in {name}, which takes only links and one "
                "range of sizes for all clusters"
            )
    if problem.constraints and not problem.weights.all():
        place = f"weights at row {problem.weights.argmin()}"
        raise refusal(place, 0, f"positive in {name} under constraints")
    if problem.k > (count := np.count_nonzero(problem.weights)):
        which = "vertices that have an edge" if isinstance(costs, Cut) else "rows that have weight"
        raise refusal("k", problem.k, f"at most the number of {which}, {count}")
    return replace(problem, pair_costs=costs)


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


def _as_labels(labels: Any, n: int, k: int, keeps_numbers: bool) -> Indices:
    """If it `keeps_numbers`, labels that are all from -1 to k - 1 mean those very clusters."""
    array = as_names("initial_labels", labels, n)
    if keeps_numbers:
        with suppress(ValueError):
            numbers = array.astype(float)
            if np.isin(numbers, np.arange(OUTLIER, k)).all():
                return numbers.astype(np.int64)
    numbered = by_first_appearance(array)
    if numbered.max() >= k:
        raise ValueError(f"initial_labels has {numbered.max() + 1} clusters, but k is {k}")
    return numbered
