"""Recompute an SDP's bound from its multipliers. docs/certificates.md derives each step."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import pdist, squareform

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range
from sossdp_ray.certificate.sizes import Sizes

WEIGHT = Range(1e-45, 1e45)
SCALE = Range(1e-300, 1e300)
UNIT = Range(1e-100, 1e100)
MULTIPLIER = Range(0, 1e100)
DUAL = Range.within(1e100)  # t, and each entry of a, of H and of r / scale
SLACK = Range(-1e100, 1e100, also=np.inf)
FACTOR = Range.within(1e50)
FARTHEST = 1e150  # squared distances are lowered to this many times the scale
DEAREST = 1e20  # and the entries of C to this
MOST_SETS = 4096
UNDERFLOW = 1e-100  # scaled; more than all that underflow can add to the bound


@dataclass(frozen=True)
class _Cuts:
    """The cuts on Z times their multipliers, rounded down."""

    matrix: Array  # m x m, in the lower triangle
    right_side: float
    count: int


def leaf_bytes(points: int) -> int:
    """The most for an array in the leaf of an SDP."""
    return (1 << 22) + 8 * points * points + 20_000 * points


def sdp_bound(points: Points, k: int, leaf: Arrays, last_squares: Array | None = None) -> float:
    """A lower bound on the cost of `points` in at most k clusters.

    With pair costs, or `last_squares` for the last point's squared distances, it is for exactly k.
    """
    m = len(points)
    weights = points.weights
    require(m >= k, "it has multipliers for fewer points than clusters")
    WEIGHT.check("its weights", weights)
    scale, unit, level = leaf.reals("scalars", (3,), Range.within(SCALE.high)).tolist()
    SCALE.check("its scale", scale)
    UNIT.check("its unit", unit)
    DUAL.check("its level", level)
    offsets = leaf.reals("offsets", (m,), Range.within(min(DUAL.high * scale, 1e300))) / scale
    shift = leaf.reals("shift", (m,), DUAL)
    factor = leaf.reals("factor", (m, k - 1), FACTOR)
    sizes = points.sizes if "weight_range" in leaf else None
    lightest, heaviest = sizes.weight_range(leaf, weights, k) if sizes else (0.0, np.inf)
    cuts = _weighted_cuts(leaf, weights, k, sizes, heaviest)
    if sizes and "sets" in leaf:
        cuts = _with_remainders(cuts, leaf, weights, k, lightest, heaviest)
    slip = EPS * (cuts.count + m + k + 2 * points.coordinates.shape[1] + 16)

    matrix = _costs(points, offsets, scale, cuts.matrix, slip, last_squares)
    below = np.tri(m, dtype=bool)
    slack = leaf.reals("slack", (m * (m + 1) // 2,), SLACK)
    slack *= unit
    if lightest:
        chosen = np.where(np.isfinite(slack), slack, matrix[below])
    else:
        chosen = np.minimum(slack, matrix[below], out=slack)
    DUAL.check("its matrix H", chosen)
    excess = _excess(chosen, matrix, np.sqrt(weights / lightest)) if lightest else 0.0
    matrix[below] = chosen

    u = np.sqrt(weights / weights.sum())
    matrix += np.column_stack([factor, -u, -shift]) @ np.column_stack([factor, shift, u]).T
    matrix.flat[:: m + 1] -= level
    lifted = np.square(factor).sum()
    size = 2**0.5 * np.linalg.norm(chosen) + 2 * np.linalg.norm(shift) + m**0.5 * abs(level)
    size += lifted + abs(np.trace(matrix))
    require(_is_positive_definite(matrix), "its dual matrix is not positive definite")

    value = 2 * shift @ u + k * level - lifted - cuts.right_side - excess
    value -= k * EPS * (m + k + 16) * size + slip * abs(cuts.right_side) + UNDERFLOW
    value += weights @ offsets
    value -= slip * (weights @ np.abs(offsets) + abs(value))
    return float(np.maximum(value, 0) * scale)


def _excess(chosen: Array, caps: Array, entry_bounds: Array) -> float:
    """Bound <H - caps, Y> from above, given H's lower triangle and the bounds on Y's entries."""
    below = np.tri(len(caps), dtype=bool)
    beyond = np.zeros_like(caps)
    beyond[below] = np.maximum(chosen - caps[below], 0)
    beyond.flat[:: len(caps) + 1] /= 2
    return float(2 * entry_bounds @ beyond @ entry_bounds * (1 + EPS * (2 * len(caps) + 16)))


def _costs(
    points: Points,
    offsets: Array,
    scale: float,
    cuts: Array,
    slip: float,
    last_squares: Array | None,
) -> Array:
    """At most C + B*(lambda) in the lower triangle, and infinite on cannot-links.

    `offsets` are over the scale. `cuts` is overwritten.
    """
    roots = np.sqrt(points.weights)
    if points.pair_costs:
        matrix = points.pair_costs.squares(points.weights)
        matrix -= points.pair_costs.slip * np.abs(matrix)
        matrix[matrix < 0] *= 1 + 3 * slip  # as the margin below raises those
    else:
        matrix = squareform(pdist(points.coordinates, "sqeuclidean"))
    if last_squares is not None:  # a negative one is raised by the margin below
        matrix[-1] = last_squares - 3 * slip * np.abs(last_squares)
    np.minimum(matrix, FARTHEST * min(scale, FARTHEST), out=matrix)
    matrix *= (1 - slip) / scale
    raised = offsets + slip * np.abs(offsets)
    matrix -= raised
    matrix -= raised[:, None]
    matrix *= roots / 2
    matrix *= roots[:, None]
    np.minimum(matrix, DEAREST, out=matrix)
    cuts.flat[:: len(cuts) + 1] *= 2
    cuts /= 2 * roots
    cuts /= roots[:, None]
    matrix += cuts
    matrix -= np.multiply(np.abs(matrix, out=cuts), 8 * EPS, out=cuts)
    matrix[points.apart.max(axis=1), points.apart.min(axis=1)] = np.inf
    return matrix


def _is_positive_definite(matrix: Array) -> bool:
    """By the lower triangle, which is the upper one of the transpose. It is overwritten."""
    root, failed = lapack.dpotrf(matrix.T, lower=False, overwrite_a=True, clean=False)
    return not failed and bool(np.isfinite(np.diagonal(root)).all())


def _weighted_cuts(
    leaf: Arrays, weights: Array, k: int, sizes: Sizes | None, heaviest: float
) -> _Cuts:
    m = len(weights)
    stars = leaf.indices("stars", (-1, 5), -1, m)
    cliques = leaf.indices("cliques", (-1, k + 1), 0, m)
    of_stars = leaf.reals("star_multipliers", (len(stars),), MULTIPLIER)
    of_cliques = leaf.reals("clique_multipliers", (len(cliques),), MULTIPLIER)
    require((stars[:, 0] >= 0).all(), "a star cut has no hub")
    limits = leaf.indices("limit_cuts", (-1, 2), 0, max(m, 3)) if sizes else np.empty((0, 2), int)
    of_limits = (
        leaf.reals("limit_multipliers", (len(limits),), MULTIPLIER) if sizes else np.empty(0)
    )
    require((limits < (m, 3)).all() and len(limits) <= 3 * m, "a cut of a limit is malformed")
    count = len(stars) + len(cliques) + 2 * len(limits)
    slip = EPS * (count + m + 24)
    total = np.zeros(m * m)

    def add(i: Array, j: Array, values: Array, sign: int | Array) -> None:
        np.add.at(total, np.maximum(i, j) * m + np.minimum(i, j), values * (sign - slip))

    add(stars[:, 0], stars[:, 0], of_stars, -1)
    for kind, rows, multipliers in (("star", stars, of_stars), ("clique", cliques, of_cliques)):
        for a, b in combinations(range(rows.shape[1] if len(rows) else 0), 2):
            used = (rows[:, a] >= 0) & (rows[:, b] >= 0)
            i = rows[used, a]
            j = rows[used, b]
            require((i != j).all(), f"a {kind} cut names a point twice")
            is_spoke = kind == "star" and a == 0
            add(i, j, multipliers[used], 1 if is_spoke else -1)
    is_floor = limits[:, 1] == 0
    add(limits[is_floor, 0], limits[is_floor, 0], of_limits[is_floor], -1)
    for (point, side), multiplier in zip(limits[~is_floor], of_limits[~is_floor], strict=True):
        assert sizes is not None
        sign, limit = (1, sizes.high) if side == 1 else (-1, sizes.low)
        # A difference of two floats is rounded once, so its margin is a share of the difference.
        coefficients = sizes.loads.copy()
        coefficients[point] -= limit
        terms = sign * multiplier * (coefficients / sizes.high)
        add(np.full(m, point), np.arange(m), np.abs(terms), np.sign(terms))
    floors = of_cliques.sum() + of_limits[is_floor].sum()
    heaviest = min(heaviest, np.sort(weights)[k - 1 :].sum())
    return _Cuts(total.reshape(m, m), -float(floors / heaviest), count)


def _with_remainders(
    cuts: _Cuts, leaf: Arrays, weights: Array, k: int, lightest: float, heaviest: float
) -> _Cuts:
    """Each of those is -sum w_i w_j Z_ij <= -shared, over the pairs that its set parts."""
    m = len(weights)
    total = weights.sum()
    sets = leaf.indices("sets", (-1, m), 0, 2)
    require(len(sets) <= MOST_SETS, "it has too many remainder cuts")
    multipliers = leaf.reals("set_multipliers", (len(sets),), MULTIPLIER)
    count = cuts.count + len(sets)
    inner = sets * weights
    outer = (1 - sets) * weights
    parted = (inner.T * multipliers) @ outer * (1 + EPS * (count + m + 24))

    held = inner.sum(axis=1)
    margin = 4 * EPS * (m + 16) * total
    shared = np.zeros(len(sets))
    for q in range(k):
        above = held - min(q * heaviest, total - (k - q) * lightest) - margin
        below = max((q + 1) * lightest, total - (k - q - 1) * heaviest) - held - margin
        inside = (above > 0) & (below > 0)
        above = above[inside]
        below = below[inside]
        shared[inside] = above * (below / (above + below))
    right_side = cuts.right_side - float(multipliers @ shared)
    return _Cuts(cuts.matrix - np.tril(parted + parted.T), right_side, count)
