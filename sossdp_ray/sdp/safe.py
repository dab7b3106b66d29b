"""The safe bound: the only number that may prune a node. docs/certificates.md derives it.

For multipliers lambda >= 0 and any H <= C + B*(lambda) entry by entry, each clustering has
<C, Y> >= <H, Y> - lambda'b. If also  A = H - u a' - a u' - t I + V V'  is positive semidefinite,

    <H, Y> >= 2 a'u + k t - |V|².

Where Y has a roof, H may be above C + B*(lambda), for the excess times that roof.
Ritz vectors only suggest a, t and V. A Cholesky factorisation of A, in float64, is the proof.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.model.instance import EPSILON, Floats, Indices, Singles, row_blocks
from sossdp_ray.sdp import uncompiled
from sossdp_ray.sdp.cuts import Cuts, Family, Rows, terms_of
from sossdp_ray.sdp.model import Model
from sossdp_ray.sdp.remainders import least_shared
from sossdp_ray.system import stopping
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.jit import kernel, kernel_or
from sossdp_ray.system.threads import ONE_THREAD, ThreadPool

TIGHT = 1e30  # a slack entry that is C + B*(lambda)
HALF_PRECISION_FROM = 1e-6  # a scaled loss from which the slack is rounded to float16
HALF_NOISE = 6e-4  # of the slack's mean row length: how far float16 may move an eigenvalue
HEADROOM = 1e-9  # scaled; t is lowered by this after the proof, so that other arithmetic agrees
ATTEMPTS = 12
EXACT_UP_TO = 3500  # points, up to which a full eigendecomposition in float64 takes little memory
WIDE_GUESS = 0.15  # vectors for each point, from which it is quicker than refining them
BLOCK = 128


@dataclass(frozen=True)
class Dual:
    """Multipliers from any solver. None of them has to be any good."""

    cuts: Cuts
    slack: Singles  # the lower triangle of the wanted H, row by row; a proof overwrites it
    guess: Singles  # vectors near the lowest eigenvectors of H


@dataclass(frozen=True)
class Witness:
    """All that is needed to recompute `bound`."""

    bound: float
    offsets: Floats  # r; n
    scale: float
    cuts: Cuts
    slack: NDArray[Any]  # in units of `unit`; infinite where H is C + B*(lambda)
    unit: float
    shift: Floats  # a; n
    level: float  # t
    factor: Floats  # V; n x (k - 1)
    weight_range: tuple[float, float] | None

    def arrays(self) -> Arrays:
        limits = {
            "weight_range": np.array(self.weight_range),
            "limit_cuts": self.cuts.limits.rows,
            "limit_multipliers": self.cuts.limits.multipliers,
        }
        remainders: Arrays = {
            "sets": self.cuts.remainders.rows.astype(np.uint8),
            "set_multipliers": self.cuts.remainders.multipliers,
        }
        return {
            **(limits if self.weight_range else {}),
            **(remainders if len(self.cuts.remainders) else {}),
            "scalars": np.array([self.scale, self.unit, self.level]),
            "offsets": self.offsets,
            "stars": self.cuts.stars.rows,
            "star_multipliers": self.cuts.stars.multipliers,
            "cliques": self.cuts.cliques.rows,
            "clique_multipliers": self.cuts.cliques.multipliers,
            "slack": self.slack,
            "shift": self.shift,
            "factor": self.factor,
        }


def safe_bound(
    model: Model,
    dual: Dual,
    loss: float,
    pool: ThreadPool = ONE_THREAD,
) -> Witness | None:
    """Prove what `dual` is worth, giving up about `loss` (scaled); None if that fails."""
    n, k, u = len(model.instance), model.instance.k, model.unit
    cuts = dual.cuts.active()
    sets = cuts.remainders
    if not all(
        np.isfinite(each).all() for each in (cuts.multipliers, sets.multipliers, dual.slack)
    ):
        return None
    terms = terms_of(cuts, model.instance.weights, k, model.instance.sizes)
    is_coarse = loss >= _loss_to_half_precision(model, dual.slack)
    slack, unit = _rounded(dual.slack, np.float16 if is_coarse else np.float32)
    wanted = np.minimum(slack, np.float32(TIGHT), out=dual.slack, dtype=np.float32)  # for kernels
    paid = float(cuts.multipliers @ terms.limits)
    if len(sets):
        paid -= float(sets.multipliers @ least_shared(model, sets.rows @ model.instance.weights))
    rounding = EPSILON * (len(cuts) + len(sets) + n + k + 16)
    disagreement = 2 * (rounding + model.rounding)  # relative, with a checker's C + B*(lambda)
    offsets = np.abs(model.offsets) / model.scale
    matrix, vectors = np.empty((n, n)), dual.guess.astype(np.float64)
    rng = np.random.default_rng(0)
    for attempt in range(ATTEMPTS):
        matrix.fill(0)
        _add_cuts(
            matrix,
            starts=terms.starts,
            rows=terms.rows,
            columns=terms.columns,
            signs=terms.signs,
            multipliers=cuts.multipliers,
            inverse=1 / model.roots,
            rounding=rounding,
        )
        if len(sets):
            _add_remainders(matrix, model, sets, rounding)
        doubt, excess = _cap(
            matrix, model.cost, wanted, unit, model.roots, model.roofs, offsets, disagreement
        )
        size = float(np.linalg.norm(matrix))
        has_missed = attempt == 1 and n <= EXACT_UP_TO  # an eigenvector that the guess lacks
        if has_missed or vectors.shape[1] > WIDE_GUESS * n + k:
            vectors = _exact_lowest(matrix, u, size)[:, :k]
        extra = rng.standard_normal((n, max(2, k - vectors.shape[1])))
        values, vectors = _lowest(matrix, u, np.hstack([vectors, extra]), 2 + 4 * attempt, pool)
        room = max(loss, EPSILON * n * size, HEADROOM) * 3**attempt / k
        top = values[k - 2] if k > 1 else values[0]
        factor = vectors[:, : k - 1] * np.sqrt(top - values[: k - 1])
        level, image = float(top - room), matrix @ u
        shift = image - (u @ image + top) / 2 * u
        left, right = np.column_stack([factor, -u, -shift]), np.column_stack([factor, shift, u])
        for low in range(0, n, BLOCK):
            matrix[low : low + BLOCK, : low + BLOCK] += (
                left[low : low + BLOCK] @ right[: low + BLOCK].T
            )
        matrix.flat[:: n + 1] -= level
        lifted = float(np.square(factor).sum())
        size += float(np.trace(matrix) + 2 * np.linalg.norm(shift)) + n**0.5 * abs(level) + lifted
        if _is_positive_definite(matrix, pool):
            level -= HEADROOM / k + rounding * size / n + doubt
            value = 2 * float(np.sum(shift * u)) + k * level - lifted - paid
            value -= k * EPSILON * (n + k + 16) * size + rounding * abs(paid)
            value -= excess * (1 + 4 * EPSILON * (n * n + 16))
            bound = model.unscaled(value)
            bound -= rounding * float(model.instance.weights @ np.abs(model.offsets) + abs(bound))
            witness = Witness(
                bound=float(bound),
                offsets=model.offsets,
                scale=model.scale,
                cuts=cuts,
                slack=slack,
                unit=unit,
                shift=shift,
                level=level,
                factor=factor,
                weight_range=model.weight_range,
            )
            return witness if np.isfinite(bound) else None
        if stopping.is_requested():
            break
    return None


def _add_remainders(matrix: Floats, model: Model, sets: Family, rounding: float) -> None:
    """Add their terms to what `_add_cuts` leaves: rounded down below, and their sizes above."""
    inner, outer = sets.rows * model.roots * sets.multipliers[:, None], ~sets.rows * model.roots
    left, right = np.vstack([inner, outer]).T * ((1 + rounding) / 2), np.vstack([outer, inner])
    places = np.arange(len(matrix))
    for rows in row_blocks(len(matrix), len(matrix)):
        matrix[rows] += np.sign(places - places[rows, None]) * (left[rows] @ right)


def _loss_to_half_precision(model: Model, slack: Singles) -> float:
    """Under roofs the slack is stored where Y is large too, so its rounding moves the bound."""
    if not len(model.roofs):
        return HALF_PRECISION_FROM
    stored = slack[slack < TIGHT / 2].astype(np.float64)
    row_length = float(2 * stored @ stored / len(model.roofs)) ** 0.5
    return max(HALF_NOISE * model.instance.k * row_length, HALF_PRECISION_FROM)


def _rounded(slack: Singles, dtype: type[np.floating[Any]]) -> tuple[NDArray[Any], float]:
    """The slack as a certificate stores it, and the power of two that it is a multiple of."""
    largest = max(float(slack.max(where=slack < TIGHT / 2, initial=0)), -float(slack.min()), 1e-9)
    unit = 2.0 ** (np.ceil(np.log2(largest)) - 15)
    with np.errstate(over="ignore"):
        scaled = slack / np.float32(unit)
    sizes = np.abs(scaled)
    scaled[(sizes > 2**15) | (sizes < np.finfo(dtype).tiny)] = 0  # which are slow to convert
    stored: NDArray[Any] = scaled.astype(dtype)
    stored[slack >= TIGHT / 2] = np.inf
    return stored, float(unit)


def _lowest(
    matrix: Floats, u: Floats, vectors: Floats, steps: int, pool: ThreadPool
) -> tuple[Floats, Floats]:
    """Rising Ritz values and vectors of `matrix`, orthogonal to `u`."""
    width, image = vectors.shape[1], pool.product(matrix, vectors)
    for _ in range(steps):
        space = _basis(np.column_stack([u, vectors, image]))[:, 1:]
        mapped = pool.product(matrix, space)
        values, rotation = np.linalg.eigh(space.T @ mapped)
        vectors, image = space @ rotation[:, :width], mapped @ rotation[:, :width]
    return values, vectors


@kernel
def _basis(columns: Floats) -> Floats:
    """NumPy's own QR keeps the GIL, which the other tasks' threads then wait for."""
    return np.linalg.qr(columns)[0]  # type: ignore[return-value]


def _exact_lowest(matrix: Floats, u: Floats, size: float) -> NDArray[Any]:
    """The eigenvectors of `matrix` orthogonal to `u`, lowest first. `size` is at least its norm."""
    real = np.float64 if len(u) <= EXACT_UP_TO else np.float32
    half = (2 * size + 1) * u - matrix @ u
    lifted: NDArray[Any] = matrix.astype(real)
    lifted += np.column_stack([u, half]).astype(real) @ np.vstack([half, u]).astype(real)
    return _eigenvectors(lifted)


@kernel
def _eigenvectors(matrix: NDArray[Any]) -> NDArray[Any]:
    """NumPy's own keeps the GIL too."""
    return np.linalg.eigh(matrix)[1]


def _is_positive_definite(matrix: Floats, pool: ThreadPool) -> bool:
    """Factor the lower triangle in place, by blocks, so that it needs no copy and can stop."""
    for low in range(0, len(matrix), BLOCK):
        high = low + BLOCK
        matrix[low:, low:high] -= pool.product(matrix[low:, :low], matrix[low:high, :low].T)
        try:
            corner = np.asarray(np.linalg.cholesky(matrix[low:high, low:high]), np.float64)
        except np.linalg.LinAlgError:
            return False
        if not np.isfinite(corner).all() or stopping.is_requested():
            return False
        _solve_panel(matrix, corner, low)
    return True


@kernel_or(uncompiled.solve_panel)
def _solve_panel(matrix: Floats, corner: Floats, low: int) -> None:
    width = len(corner)
    for i in range(low + width, len(matrix)):
        row = matrix[i, low : low + width]
        for j in range(width):
            total = 0.0
            for h in range(j):
                total += row[h] * corner[j, h]
            row[j] = (row[j] - total) / corner[j, j]


@kernel
def _add_cuts(
    matrix: Floats,
    starts: Indices,
    rows: Rows,
    columns: Rows,
    signs: NDArray[Any],
    multipliers: Floats,
    inverse: Floats,
    rounding: float,
) -> None:
    """Add B*(lambda) to the lower triangle, rounding down, and its terms' sizes to the upper."""
    for c in range(len(multipliers)):
        for t in range(starts[c], starts[c + 1]):
            i, j = rows[t], columns[t]
            size = multipliers[c] * inverse[i] * inverse[j] * (1.0 if i == j else 0.5)
            matrix[i, j] += size * (signs[t] - rounding * abs(signs[t]))
            if i != j:
                matrix[j, i] += size * abs(signs[t])


@kernel
def _cap(
    matrix: Floats,
    cost: Floats,
    slack: Singles,
    unit: float,
    roots: Floats,
    roofs: Floats,
    offsets: Floats,
    disagreement: float,
) -> tuple[float, float]:
    """H = min(slack, C + B*(lambda)) in both triangles, given what `_add_cuts` leaves.

    Returns a bound on the norm by which a checker's H can differ. With uneven weights, the terms
    of an entry cancel, so this can be far above the rounding of H itself. With `roofs`, H is the
    slack wherever that is given, and the second number is what its excess costs.
    """
    at, squares, excess = 0, 0.0, 0.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            cap = cost[i, j] + matrix[i, j]
            cap -= 2 * EPSILON * abs(cap)
            wanted = float(slack[at + j]) * unit if slack[at + j] < TIGHT / 2 else cap
            terms = abs(cost[i, j]) + (offsets[i] + offsets[j]) * roots[i] * roots[j]
            doubt = disagreement * (terms + abs(matrix[j, i]))
            squares += 2 * doubt * doubt if wanted >= cap - doubt else 0.0
            if len(roofs) and slack[at + j] < TIGHT / 2:
                excess += (
                    max(wanted - cap + doubt, 0.0) * roofs[i] * roofs[j] * (1 if i == j else 2)
                )
                cap = wanted
            matrix[i, j] = matrix[j, i] = min(wanted, cap)
        at += i + 1
    return squares**0.5, excess
