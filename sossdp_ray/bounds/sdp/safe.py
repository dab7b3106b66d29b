"""The safe bound: the only number that may prune a node. docs/certificates.md derives it.

For multipliers lambda >= 0 and any H <= C + B*(lambda) entry by entry, each clustering has
<C, Y> >= <H, Y> - lambda'b. If also  A = H - u a' - a u' - t I + V V'  is positive semidefinite,

    <H, Y> >= 2 a'u + k t - |V|².

Where Y has an upper bound, H may be above C + B*(lambda), for the excess times that bound.
Ritz vectors only suggest a, t and V. A Cholesky factorisation of A, in float64, is the proof.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.sdp import ritz
from sossdp_ray.bounds.sdp.cuts.family import Family, Rows
from sossdp_ray.bounds.sdp.cuts.pool import Cuts
from sossdp_ray.bounds.sdp.cuts.remainders import least_shared
from sossdp_ray.bounds.sdp.dense import eigenpairs
from sossdp_ray.bounds.sdp.model import Model
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices, Singles, row_blocks
from sossdp_ray.problem.objectives.base import Geometry
from sossdp_ray.system import stopping
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ONE_THREAD, ThreadPool

TIGHT = 1e30  # a slack entry that is C + B*(lambda)
HALF_NOISE = 6e-4  # of the slack's mean row length: how far float16 may move an eigenvalue
HEADROOM = 1e-9  # scaled; t is lowered by this after the proof, so that other arithmetic agrees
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
        limits = {"weight_range": np.array(self.weight_range)} if self.weight_range else {}
        return {
            **limits,
            **self.cuts.arrays(),
            "scalars": np.array([self.scale, self.unit, self.level]),
            "offsets": self.offsets,
            "slack": self.slack,
            "shift": self.shift,
            "factor": self.factor,
        }


@dataclass(frozen=True)
class _Shifts:
    """The a, t and V of a proof."""

    shift: Floats
    level: float
    factor: Floats

    @classmethod
    def suggested(
        cls, matrix: Floats, u: Floats, values: Floats, vectors: Floats, k: int, room: float
    ) -> "_Shifts":
        """Return those that lift the lowest k - 1 Ritz values of H to `room` above the level."""
        top = values[k - 2] if k > 1 else values[0]
        image = matrix @ u
        return cls(
            shift=image - (u @ image + top) / 2 * u,
            level=float(top - room),
            factor=vectors[:, : k - 1] * np.sqrt(top - values[: k - 1]),
        )

    def apply(self, matrix: Floats, u: Floats) -> None:
        """Turn the lower triangle of H into that of A."""
        left = np.column_stack([self.factor, -u, -self.shift])
        right = np.column_stack([self.factor, self.shift, u])
        for low in range(0, len(u), BLOCK):
            high = low + BLOCK
            matrix[low:high, :high] += left[low:high] @ right[:high].T
        matrix.flat[:: len(u) + 1] -= self.level


class _Proof:
    """The multipliers, rounded as they will be stored, and the steps that prove their worth."""

    def __init__(self, model: Model, dual: Dual, loss: float) -> None:
        self.model = model
        self.cuts = dual.cuts
        self.terms = self.cuts.terms(model.instance)
        is_coarse = loss >= _loss_to_half_precision(model, dual.slack)
        self.slack, self.unit = _rounded(dual.slack, np.float16 if is_coarse else np.float32)
        self.wanted = np.minimum(self.slack, np.float32(TIGHT), out=dual.slack, dtype=np.float32)
        count = len(self.cuts) + len(self.cuts.remainders)
        self.rounding = EPSILON * (count + len(model.instance) + model.instance.k + 16)

    def write_h(self, matrix: Floats) -> tuple[float, float]:
        """Write H into `matrix`, and return the two numbers of `_cap`."""
        model = self.model
        matrix.fill(0)
        _add_cuts(
            matrix,
            starts=self.terms.starts,
            rows=self.terms.rows,
            columns=self.terms.columns,
            signs=self.terms.signs,
            multipliers=self.cuts.multipliers,
            inverse=1 / model.roots,
            rounding=self.rounding,
        )
        if len(self.cuts.remainders):
            _add_remainders(matrix, model, self.cuts.remainders, self.rounding)
        offsets = np.abs(model.offsets) / model.scale
        disagreement = 2 * (self.rounding + model.rounding)  # with a checker's C + B*(lambda)
        return _cap(
            matrix,
            model.cost,
            self.wanted,
            self.unit,
            model.roots,
            model.entry_bounds,
            offsets,
            disagreement,
        )

    def witness(
        self, shifts: _Shifts, size: float, rounding_error: float, excess: float
    ) -> Witness | None:
        """Return the bound of a positive definite A. `size` is the norm of H plus A's trace."""
        model = self.model
        n = len(model.instance)
        k = model.instance.k
        paid = self._right_sides()
        lifted = float(np.square(shifts.factor).sum())
        size += float(2 * np.linalg.norm(shifts.shift)) + n**0.5 * abs(shifts.level) + lifted
        level = shifts.level
        level -= HEADROOM / k + self.rounding * size / n + rounding_error + model.uncertainty
        value = 2 * float(np.sum(shifts.shift * model.unit)) + k * level - lifted - paid
        value -= k * EPSILON * (n + k + 16) * size + self.rounding * abs(paid)
        value -= excess * (1 + 4 * EPSILON * (n * n + 16))
        bound = model.unscaled(value)
        bound -= self.rounding * float(model.instance.weights @ np.abs(model.offsets) + abs(bound))
        if not np.isfinite(bound):
            return None
        return Witness(
            bound=float(bound),
            offsets=model.offsets,
            scale=model.scale,
            cuts=self.cuts,
            slack=self.slack,
            unit=self.unit,
            shift=shifts.shift,
            level=level,
            factor=shifts.factor,
            weight_range=model.weight_range,
        )

    def _right_sides(self) -> float:
        """Return lambda'b."""
        paid = float(self.cuts.multipliers @ self.terms.limits)
        if len(sets := self.cuts.remainders):
            held = sets.rows @ self.model.instance.weights
            paid -= float(sets.multipliers @ least_shared(self.model, held))
        return paid


def safe_bound(
    model: Model, dual: Dual, loss: float, pool: ThreadPool = ONE_THREAD
) -> Witness | None:
    """Prove what `dual` is worth, giving up about `loss` (scaled). Return None if that fails."""
    n = len(model.instance)
    k = model.instance.k
    u = model.unit
    dual = replace(dual, cuts=dual.cuts.active())
    given = dual.cuts.multipliers, dual.cuts.remainders.multipliers, dual.slack
    if not all(np.isfinite(each).all() for each in given):
        return None
    proof = _Proof(model, dual, loss)
    matrix = np.empty((n, n))
    vectors = dual.guess.astype(np.float64)
    rng = np.random.default_rng(0)
    for attempt in range(params.proof_attempts):
        rounding_error, excess = proof.write_h(matrix)
        size = float(np.linalg.norm(matrix))
        # If the first attempt failed, the guess may lack an eigenvector.
        has_missed = attempt == 1 and n <= params.exact_spectrum_up_to
        is_exact = has_missed or vectors.shape[1] > params.exact_spectrum_from * n + k
        is_coarse = loss > params.float32_proof_from * k * size
        if is_exact:
            vectors = _exact_lowest(matrix, u, size, is_coarse)[:, :k]
        extra = rng.standard_normal((n, max(2, k - vectors.shape[1])))
        vectors = np.hstack([vectors, extra])
        if attempt == 0 and is_coarse and not is_exact:
            values, vectors = _roughly_lowest(matrix, u, vectors, k, loss, pool)
        else:
            values, vectors = _lowest(matrix, u, vectors, 2 + 4 * attempt, pool)
        room = max(loss, EPSILON * n * size, HEADROOM) * 3**attempt / k
        shifts = _Shifts.suggested(matrix, u, values, vectors, k, room)
        shifts.apply(matrix, u)
        size += float(np.trace(matrix))
        if _is_positive_definite(matrix, pool):
            return proof.witness(shifts, size, rounding_error, excess)
        if stopping.is_requested():
            break
    return None


def _add_remainders(matrix: Floats, model: Model, sets: Family, rounding: float) -> None:
    """Add their terms to what `_add_cuts` leaves: rounded down below, and their sizes above."""
    inner = sets.rows * model.roots * sets.multipliers[:, None]
    outer = ~sets.rows * model.roots
    left = np.vstack([inner, outer]).T * ((1 + rounding) / 2)
    right = np.vstack([outer, inner])
    places = np.arange(len(matrix))
    for rows in row_blocks(len(matrix), len(matrix)):
        matrix[rows] += np.sign(places - places[rows, None]) * (left[rows] @ right)


def _loss_to_half_precision(model: Model, slack: Singles) -> float:
    """If Y has upper bounds, the slack is stored where Y is large, so its rounding counts.

    So it does for a graph, whose slack is large along the edges that are cut.
    """
    if not len(model.entry_bounds) and model.instance.geometry is not Geometry.GRAPH:
        return params.float16_from
    stored = slack[slack < TIGHT / 2].astype(np.float64)
    row_length = float(2 * stored @ stored / len(model.instance)) ** 0.5
    return max(HALF_NOISE * model.instance.k * row_length, params.float16_from)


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
    width = vectors.shape[1]
    image = pool.product(matrix, vectors)
    for _ in range(steps):
        space = _basis(np.column_stack([u, vectors, image]))[:, 1:]
        mapped = pool.product(matrix, space)
        values, rotation = np.linalg.eigh(space.T @ mapped)
        vectors = space @ rotation[:, :width]
        image = mapped @ rotation[:, :width]
    return values, vectors


def _roughly_lowest(
    matrix: Floats, u: Floats, vectors: Floats, k: int, loss: float, pool: ThreadPool
) -> tuple[Floats, Floats]:
    """Like `_lowest`, but in float32, and until a step gains little beside the allowed `loss`."""
    negated = np.negative(matrix, dtype=np.float32)
    fixed = u.astype(np.float32)[:, None]
    basis = ritz.orthonormal(vectors.astype(np.float32, order="C"), fixed)
    before = np.sort(np.einsum("ic,ic->c", basis, pool.product(negated, basis)))
    for _ in range(params.most_proof_steps):
        values, space, rotation = ritz.shared_ritz_step(negated, fixed, basis, pool)
        basis = ritz.leading(space, rotation, max(basis.shape[1], k))
        if len(before) >= k and k * (values[-k:] - before[-k:]).max() < loss:
            break
        before = values
    return -values[::-1].astype(np.float64), basis.astype(np.float64)


@kernel
def _basis(columns: Floats) -> Floats:
    """NumPy's own QR keeps the GIL, which the other tasks' threads then wait for."""
    return np.linalg.qr(columns)[0]  # type: ignore[return-value]


def _exact_lowest(matrix: Floats, u: Floats, size: float, is_coarse: bool) -> NDArray[Any]:
    """The eigenvectors of `matrix` orthogonal to `u`, lowest first. `size` is at least its norm."""
    real = np.float32 if is_coarse or len(u) > params.exact_spectrum_up_to else np.float64
    half = (2 * size + 1) * u - matrix @ u
    lifted: NDArray[Any] = matrix.astype(real)
    lifted += np.column_stack([u, half]).astype(real) @ np.vstack([half, u]).astype(real)
    return eigenpairs(lifted)[1]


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


@kernel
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
            i = rows[t]
            j = columns[t]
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
    entry_bounds: Floats,
    offsets: Floats,
    disagreement: float,
) -> tuple[float, float]:
    """H = min(slack, C + B*(lambda)) in both triangles, given what `_add_cuts` leaves.

    Returns a bound on the norm by which a checker's H can differ. With uneven weights, the terms
    of an entry cancel, so this can be far above the rounding of H itself. With `entry_bounds`,
    H is the slack wherever that is given, and the second number is what its excess costs.
    """
    at = 0
    squares = 0.0
    excess = 0.0
    for i in range(len(matrix)):
        for j in range(i + 1):
            cap = cost[i, j] + matrix[i, j]
            cap -= 2 * EPSILON * abs(cap)
            wanted = float(slack[at + j]) * unit if slack[at + j] < TIGHT / 2 else cap
            terms = abs(cost[i, j]) + (offsets[i] + offsets[j]) * roots[i] * roots[j]
            rounding_error = disagreement * (terms + abs(matrix[j, i]))
            squares += (
                2 * rounding_error * rounding_error if wanted >= cap - rounding_error else 0.0
            )
            if len(entry_bounds) and slack[at + j] < TIGHT / 2:
                excess += (
                    max(wanted - cap + rounding_error, 0.0)
                    * entry_bounds[i]
                    * entry_bounds[j]
                    * (1 if i == j else 2)
                )
                cap = wanted
            matrix[i, j] = matrix[j, i] = min(wanted, cap)
        at += i + 1
    return squares**0.5, excess
