"""Low-rank ADMM between the spectral set F and the polyhedron P of cuts and signs.

The whole state is one matrix T (`point`) under a `cap`, D = (C + B*(lambda)) / penalty:

    Y = max(T - D, 0)  is the iterate in P;   G = min(T, D)  is the dual slack over the penalty.

Under a least weight, Y also stops at its *roof*, and what is beyond that goes to G.
So the multiplier of Y >= 0 is never formed, and a huge cost (a far pair, a cannot-link) takes no
precision from float32. Nothing here is a bound: see `safe`.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sossdp_ray.model.instance import Singles
from sossdp_ray.sdp import uncompiled
from sossdp_ray.sdp.cuts import Cuts, terms_of
from sossdp_ray.sdp.dense import Spectrum, eigenvalues
from sossdp_ray.sdp.hildreth import projector
from sossdp_ray.sdp.model import Model
from sossdp_ray.sdp.remainders import RemainderProjector
from sossdp_ray.sdp.ritz import (
    LEAST_SPARE,
    beside,
    factored,
    kept_values,
    leading,
    orthonormal,
    shared_ritz_step,
)
from sossdp_ray.sdp.safe import TIGHT, Dual
from sossdp_ray.sdp.separation import ATTEMPTS, limit_cuts, with_violated
from sossdp_ray.sdp.start import Start
from sossdp_ray.system.jit import kernel, kernel_or
from sossdp_ray.system.threads import ThreadPool

ITERATIONS_PER_ROUND = 20
OVER_RELAXATION, LEAST_RELAXATION = 1.85, 1.5
SWEEPS = 2
DAMPING, LEAST_DAMPING = 0.6, 0.15  # of the penalty in such a round, and in all
CAUTION_STEP, CALMING = 0.5, 0.9  # caution rises in a round whose estimate falls, and else fades
CAUTIOUS_RELAXATION, CAUTIOUS_SWEEPS = 1.2, 5  # at full caution; the sweeps are further ones
BOOST_POWER = 0.7
LOW_ROOF = 0.7  # a cluster's least weight over its mean one, from which the penalty is kept low:
ROOFED_PENALTY = 0.6  # at most this over the root of k
DENSE_FROM = 0.18  # tracked vectors for each point, from which full eigendecompositions are quicker
MOST_TANGENTS = 6  # steps between two of those
TANGENT_SPARE = 1.2  # on the vectors that such a step may use
CUT_RANK, MOST_EFFORT = 3, 5.0  # times k + 1; above it separation tries harder, by up to this
PLAIN_RANK = 5  # times k + 1; above it the penalty grows in proportion to the rank
LEAST_ITERATIONS = 14
ROUND_OVERHEAD = 1.5  # the work of a round, with its separation, over that of its iterations
NEAR = 0.001  # scaled; a tracked vector this close to counting in Y is kept
SUPPORT = 0.1  # a start has two points together if Y_ij is above this share of sqrt(Y_ii Y_jj)
DEAR = 4.0  # a cap above this is taken for a pair that a start is wrong to have together
NO_ROOF = 1e18
STEP_OPERATIONS = 20  # multiply-adds of a product that take as long as one entry of `_step`
USUAL_WIDTH = 6  # tracked vectors for each cluster
USUAL_TERMS = 300  # of cuts, for each point


def iteration_work(n: float, width: float, terms: float) -> float:
    """For n points, this many tracked vectors, and this many terms of cuts in all the sweeps."""
    if width > DENSE_FROM * n:
        products, eigenvectors = n * n * (1.5e-9 + 8e-11 * width), n * n * (6e-9 + 1.2e-11 * n)
    else:
        products, eigenvectors = n * n * (8e-10 + 7e-11 * width), 6e-10 * width**2 * (n + 8 * width)
    return 3e-5 + products + eigenvectors + 6e-10 * terms


def round_work(n: float, k: int) -> float:
    """A guess, for before the rank and the cuts are known."""
    width = min(USUAL_WIDTH * k + 10, n / 2)
    return ROUND_OVERHEAD * ITERATIONS_PER_ROUND * iteration_work(n, width, USUAL_TERMS * n)


class Admm:
    """The iteration for one node."""

    def __init__(
        self, model: Model, start: Start, rng: np.random.Generator, pool: ThreadPool
    ) -> None:
        self.model, self.rng, self.pool = model, rng, pool
        self.k = model.instance.k
        self._plain_penalty, self._boost = start.penalty, self._boost_for(start.factor)
        if self._has_low_roof:  # no outlier can split off, so the dual does not grow with them
            self._plain_penalty = min(start.penalty, ROOFED_PENALTY / self.k**0.5)
        self.penalty = self._plain_penalty * self._boost
        self.u = model.unit.astype(np.float32)[:, None]
        self._has_target, self.work = False, 0.0
        self.factor = start.factor
        self.spectrum: Spectrum | None = None  # of the last exact step, at a high rank
        self._tangents = 1  # between exact steps
        self._damping = 1.0  # on the penalty
        self._caution, self._last_estimate = 0.0, -np.inf  # the former is from 0 to 1
        self.basis = self._padded(start.factor)
        self.point = start.factor @ start.factor.T.copy()
        self.cap, self.target = np.empty_like(self.point), np.empty_like(self.point)
        roofs = model.roofs if len(model.roofs) else np.full(len(self.u), NO_ROOF)
        self.roofs, none = roofs.astype(np.float32), Cuts.none(self.k)
        floors = limit_cuts(model.instance, None)
        self._install(
            start.cuts
            if floors is None
            else start.cuts.joined(none.stars.rows, none.cliques.rows, floors)
        )
        _begin(self.point, self.cap, np.linalg.norm(start.factor, axis=1))

    @property
    def cuts(self) -> Cuts:
        multipliers = self.projector.steps * self.penalty / self.projector.norms
        cuts = self._cuts.with_multipliers(multipliers)
        if self.remainders:
            return replace(cuts, remainders=self.remainders.cuts(self.penalty))
        return cuts

    def run_round(self, stopped: Callable[[], bool], share: float = 1.0) -> float:
        """Iterate, and return about what the safe bound would be. The estimate errs upwards."""
        try:
            iterations = max(round(ITERATIONS_PER_ROUND / self._boost), LEAST_ITERATIONS)
            for left in reversed(range(round(share * iterations))):
                self.iterate(may_be_tangent=bool(left % (self._tangents + 1)))
                if stopped():
                    break
            estimate = self._estimate()
        except ValueError as error:  # how a kernel's eigendecomposition fails
            raise np.linalg.LinAlgError(str(error)) from error
        if estimate < self._last_estimate:
            self._caution = min(self._caution + CAUTION_STEP, 1.0)
            self._damping = max(DAMPING * self._damping, LEAST_DAMPING)
        else:
            self._caution *= CALMING
        self._last_estimate = estimate
        return estimate

    def iterate(self, may_be_tangent: bool = False) -> None:
        """After a tangent step, `factor` and `basis` are still those of the last exact one."""
        if not self._has_target:
            self._advance(0.0)
            self._has_target = True
        # The sweeps lag behind the iterate, which under a high penalty keeps it swinging.
        relaxation = max(OVER_RELAXATION / self._boost**0.25, LEAST_RELAXATION)
        relaxation += self._caution * (CAUTIOUS_RELAXATION - relaxation)
        sweeps = SWEEPS + round(self._caution * CAUTIOUS_SWEEPS)
        n, width = self.basis.shape
        if self.spectrum and may_be_tangent:
            self.spectrum.project_nearby(
                self.target, self.u, self._tangent_width, self.k, relaxation, self.pool
            )
        else:
            self._project(relaxation)
        self._advance(relaxation)
        if self.remainders:
            _clipped(self.point, self.cap, self.roofs, self.target)
            self.remainders.project(self.target, self.cap, self.pool)
            self._advance(0.0)
            self.work += ROUND_OVERHEAD * n * n * (1e-9 + 8e-11 * len(self.remainders.steps))
        if len(self._cuts):
            self.projector.project(self.point, self.cap, self.target, sweeps)
        terms = sweeps * len(self.projector.entries) + 8 * len(self.projector.rows)
        self.work += ROUND_OVERHEAD * iteration_work(n, width, terms)

    def __getstate__(self) -> dict[str, Any]:
        """Without what `resume` can work out again: of the n x n matrices, only T travels."""
        rebuilt = dict.fromkeys(
            ("model", "pool", "cap", "target", "projector", "remainders", "spectrum")
        )
        cuts = self._cuts if self.projector is None else self.cuts
        return self.__dict__ | rebuilt | {"_cuts": cuts}

    def resume(self, model: Model, pool: ThreadPool) -> None:
        self.model, self.pool = model, pool
        if self.cap is None:
            self.cap, self.target = np.empty_like(self.point), np.empty_like(self.point)
            self._install(self._cuts)

    def refresh_cuts(self) -> None:
        scaled = self.model.z_factor(self.factor)
        z = self.pool.product(scaled, scaled.T.copy(), self._scratch())
        effort = np.clip(self.factor.shape[1] / (CUT_RANK * (self.k + 1)), 1, MOST_EFFORT)
        attempts = round(ATTEMPTS * effort)
        cuts = with_violated(self.cuts, z, self.model, self.rng, self.pool, attempts)
        self._boost = self._boost_for(self.factor)
        if (penalty := self._plain_penalty * self._boost * self._damping) != self.penalty:
            _rescale(self.point, self.cap, self.roofs, self.penalty / penalty)
            self.penalty = penalty
        self._install(cuts)

    def dual(self) -> Dual:
        n = len(self.u)
        slack = self._scratch().ravel()[: n * (n + 1) // 2]
        _pack_slack(self.point, self.cap, self.roofs, self.penalty, slack)
        return Dual(self.cuts.active(), slack, self.basis)

    @property
    def _has_low_roof(self) -> bool:
        least = self.model.weight_range[0] if self.model.weight_range else 0.0
        return bool(self.k * least >= LOW_ROOF * self.model.instance.weights.sum())

    @property
    def _is_dense(self) -> bool:
        return self.basis.shape[1] > DENSE_FROM * len(self.u)

    @property
    def _tangent_width(self) -> int:
        return min(int(TANGENT_SPARE * self.basis.shape[1]), len(self.u) - 1)

    def _project(self, relaxation: float) -> None:
        """Replace `target` by `relaxation` times its projection X onto F."""
        margin, width = NEAR / self.penalty, self.basis.shape[1]
        if self._is_dense:
            self.spectrum = spectrum = Spectrum.of(self.target, self.u)
            kept, width = kept_values(spectrum.values, self.k, width, margin)
            has_outgrown = len(kept) >= self._tangent_width
            self._tangents = min(
                self._tangents // 2 if has_outgrown else self._tangents + 1, MOST_TANGENTS
            )
            self.basis = spectrum.vectors[:, :width].copy()
        else:
            values, space, rotation = shared_ritz_step(self.target, self.u, self.basis, self.pool)
            kept, width = kept_values(values[::-1].copy(), self.k, width, margin)
            self.basis, self.spectrum = leading(space, rotation, width), None
        self.factor, scaled = factored(self.basis, self.u, kept, relaxation)
        self.pool.product(self.factor, scaled, self.target)

    def _boost_for(self, factor: Singles) -> float:
        """A Y of high rank has many small eigenvalues, which a plain penalty is slow to move."""
        if self._has_low_roof:
            return 1.0
        return float(max(1.0, factor.shape[1] / (PLAIN_RANK * (self.k + 1))) ** BOOST_POWER)

    def _estimate(self) -> float:
        negated, paid = np.minimum(self.point, self.cap, out=self._scratch()), 0.0
        if len(self.model.roofs):
            paid = _add_overflow(self.point, self.cap, self.roofs, negated)
        np.negative(negated, out=negated)
        value = -float((self.u.T @ negated @ self.u)[0, 0])
        value -= float(self._leading_values(negated)[1 - self.k :].sum())
        value -= float(self.projector.steps @ self.projector.limits) + paid
        if self.remainders:
            value += float(self.remainders.steps @ self.remainders.limits)
        return self.model.unscaled(self.penalty * value)

    def _leading_values(self, matrix: Singles) -> Singles:
        """Rising; at least k - 1 of them. `matrix` may be overwritten."""
        if self._is_dense:
            return eigenvalues(matrix, self.u)
        basis = self.basis = self._padded(self.basis)
        for _ in range(2):
            values, space, rotation = shared_ritz_step(matrix, self.u, basis, self.pool)
            basis = leading(space, rotation, basis.shape[1])
        return values

    def _install(self, cuts: Cuts) -> None:
        model = self.model
        terms = terms_of(cuts, model.instance.weights, self.k, model.instance.sizes)
        self._cuts = cuts
        self.projector = projector(
            terms, model.roots, cuts.multipliers / self.penalty, self._scratch(), model.roofs
        )
        np.multiply(model.cost, 1 / self.penalty, out=self.cap, casting="same_kind")
        self.projector.add_to(self.cap)
        self.remainders = None
        if len(cuts.remainders):
            self.remainders = RemainderProjector.of(model, cuts.remainders, self.penalty)
            self.remainders.add_to(self.cap, self._scratch(), self.pool)

    def _scratch(self) -> Singles:
        """An n x n array for use until the next iteration, which then fills `target` again."""
        self._has_target = False
        return self.target

    def _advance(self, relaxation: float) -> None:
        matrices = self.point, self.cap, self.target, self.roofs
        self.pool.over_rows(
            len(self.u),
            lambda low, high: _step(*matrices, relaxation, low, high),
            STEP_OPERATIONS * self.point.size,
        )

    def _padded(self, basis: Singles) -> Singles:
        """`basis` made orthonormal again, with random vectors to catch what it has missed."""
        n, width = basis.shape
        lacking = max(1, self.k + 2 * LEAST_SPARE - width)
        extra = self.rng.standard_normal((n, lacking), np.float32)
        return orthonormal(beside(basis, extra), self.u)


@kernel
def _begin(point: Singles, cap: Singles, lengths: Singles) -> None:
    """Turn Y, in `point`, into T: the slack is tight where Y is positive, and near 0 elsewhere."""
    for i in range(len(point)):
        for j in range(len(point)):
            y, level = point[i, j], cap[i, j]
            if y > SUPPORT * lengths[i] * lengths[j]:
                point[i, j] = y + min(level, DEAR)
            else:
                point[i, j] = min(level, 0.0)


@kernel
def _rescale(point: Singles, cap: Singles, roofs: Singles, ratio: float) -> None:
    """Keep Y, and multiply G by `ratio`, as the cap is about to be."""
    for i in range(len(point)):
        for j in range(len(point)):
            t, d = point[i, j], cap[i, j]
            point[i, j] += (ratio - 1) * max(min(t, d), t - roofs[i] * roofs[j])


@kernel
def _clipped(point: Singles, cap: Singles, roofs: Singles, y: Singles) -> None:
    for i in range(len(point)):
        t, d, out, own = point[i], cap[i], y[i], roofs[i]
        for j in range(len(t)):
            out[j] = min(max(t[j] - d[j], np.float32(0)), own * roofs[j])


@kernel
def _add_overflow(point: Singles, cap: Singles, roofs: Singles, slack: Singles) -> float:
    """Add the roofs' multipliers to `slack`, and return what they cost."""
    paid = 0.0
    for i in range(len(point)):
        for j in range(len(point)):
            beyond = max(point[i, j] - cap[i, j] - roofs[i] * roofs[j], np.float32(0))
            slack[i, j] += beyond
            paid += beyond * roofs[i] * roofs[j]
    return paid


@kernel
def _pack_slack(point: Singles, cap: Singles, roofs: Singles, penalty: float, out: Singles) -> None:
    at = 0
    for i in range(len(point)):
        for j in range(i + 1):
            t, d = point[i, j], cap[i, j]
            slack = t if t < d else t - roofs[i] * roofs[j]
            out[at + j] = slack * penalty if t < d or slack > d else TIGHT
        at += i + 1


@kernel_or(uncompiled.step)
def _step(
    point: Singles,
    cap: Singles,
    target: Singles,
    roofs: Singles,
    relaxation: float,
    low: int,
    high: int,
) -> None:
    """T += relaxation * (X - Y), given relaxation * X in `target`; then `target` = Y - G."""
    alpha, zero = np.float32(relaxation), np.float32(0)
    for i in range(low, high):
        t, d, m, own = point[i], cap[i], target[i], roofs[i]
        if relaxation:
            for j in range(len(t)):
                t[j] += m[j] - alpha * min(max(t[j] - d[j], zero), own * roofs[j])
        for j in range(len(t)):
            roof = own * roofs[j]
            m[j] = min(max(t[j] - d[j], zero), roof) - max(min(t[j], d[j]), t[j] - roof)
