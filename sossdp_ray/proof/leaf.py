"""Recompute one leaf's bound from its multipliers. docs/certificates.md derives each step."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import pdist, squareform

from sossdp_ray.proof.errors import require
from sossdp_ray.proof.points import EPS, Array, Points, indices, reals

LARGEST = 1e100  # for any multiplier, so that no sum below can overflow unseen
SMALLEST = 1e-200  # added to the margin, to outweigh whatever underflows


def leaf_bound(points: Points, k: int, leaf: Mapping[str, Array]) -> float:
    """A lower bound on the cost of `points`, whose weights are positive, in at most k clusters."""
    n, weights = len(points.weights), points.weights
    require(n >= k, "it has multipliers for fewer points than clusters")
    scale, unit, level = reals("scalars", leaf["scalars"], (3,)).tolist()
    offsets, shift = reals("offsets", leaf["offsets"], (n,)), reals("shift", leaf["shift"], (n,))
    factor = reals("factor", leaf["factor"], (n, k - 1))
    require(scale > 0 and unit > 0, "its scale or unit is not positive")
    roots, u = np.sqrt(weights), np.sqrt(weights / weights.sum())

    cuts, paid, count = _weighted_cuts(leaf, weights, k)
    slip = EPS * (count + n + k + 2 * points.coordinates.shape[1] + 16)
    matrix = squareform(pdist(points.coordinates, "sqeuclidean"))
    matrix *= (1 - slip) / scale
    raised = (offsets + slip * np.abs(offsets)) / scale
    require((np.abs(raised) < LARGEST).all(), "its offsets are absurdly large")
    matrix -= raised
    matrix -= raised[:, None]
    cuts.flat[:: n + 1] *= 2
    matrix += cuts / weights / weights[:, None]  # 2 (C + B*(lambda)) / s s'
    matrix *= roots / 2
    matrix *= roots[:, None]
    del cuts
    matrix[points.apart.max(axis=1), points.apart.min(axis=1)] = np.inf

    below = np.tri(n, dtype=bool)
    ceiling, slack = matrix[below], leaf["slack"]
    require(
        slack.dtype.kind == "f" and slack.shape == ceiling.shape,
        "slack has the wrong type or shape",
    )
    ceiling *= 1 - np.copysign(8 * EPS, ceiling)
    chosen = np.minimum(slack.astype(np.float64) * unit, ceiling)  # H; NaN carries through
    require(np.isfinite(chosen).all(), "slack holds NaN, or is infinite on a cannot-link")
    matrix[below] = chosen

    matrix += np.column_stack([factor, -u, -shift]) @ np.column_stack([factor, shift, u]).T
    matrix.flat[:: n + 1] -= level
    lifted = float(np.square(factor).sum())
    size = (
        2**0.5 * np.linalg.norm(chosen) + 2 * np.linalg.norm(shift) + n**0.5 * abs(level) + lifted
    )
    size += abs(np.trace(matrix)) + SMALLEST
    require(size < LARGEST, "its multipliers are absurdly large")
    # The lower triangle of a row-major array is the upper one of its transpose.
    root, failed = lapack.dpotrf(matrix.T, lower=False, overwrite_a=True, clean=False)
    require(
        not failed and np.isfinite(np.diagonal(root)).all(),
        "its dual matrix is not positive definite",
    )
    value = (
        2 * shift @ u + k * level - lifted - paid - k * EPS * (n + k + 16) * size - slip * abs(paid)
    )
    bound = weights @ offsets + scale * value
    bound -= slip * (weights @ np.abs(offsets) + abs(bound))
    require(np.isfinite(bound), "its bound overflows")
    return float(bound)


def _weighted_cuts(leaf: Mapping[str, Array], weights: Array, k: int) -> tuple[Array, float, int]:
    """The cuts on Z times their multipliers, rounded down: (lower triangle, right side, count)."""
    n = len(weights)
    stars = indices("stars", leaf["stars"], (-1, 5), -1, n)
    cliques = indices("cliques", leaf["cliques"], (-1, k + 1), 0, n)
    require((stars[:, 0] >= 0).all(), "a star cut has no hub")
    count = len(stars) + len(cliques)
    slip, total = EPS * (count + n + 24), np.zeros(n * n)

    def add(i: Array, j: Array, values: Array, sign: int) -> None:
        np.add.at(total, np.maximum(i, j) * n + np.minimum(i, j), values * (sign - slip))

    for kind, rows in (("star", stars), ("clique", cliques)):
        multipliers = reals(f"{kind}_multipliers", leaf[f"{kind}_multipliers"], (len(rows),))
        require((multipliers >= 0).all(), f"a {kind} cut has a negative multiplier")
        require((multipliers < LARGEST).all(), f"a {kind} cut's multiplier is absurdly large")
        if kind == "star":
            add(rows[:, 0], rows[:, 0], multipliers, -1)
        for a, b in combinations(range(rows.shape[1] if len(rows) else 0), 2):
            used = (rows[:, a] >= 0) & (rows[:, b] >= 0)
            i, j = rows[used, a], rows[used, b]
            require((i != j).all(), f"a {kind} cut names a point twice")
            add(i, j, multipliers[used], 1 if kind == "star" and a == 0 else -1)
    heaviest_cluster = np.sort(weights)[k - 1 :].sum()
    return total.reshape(n, n), -float(multipliers.sum() / heaviest_cluster), count
