"""Low-rank ADMM between the spectral set F and the polyhedron P of cuts and signs.

`state` describes the matrices that it keeps. Nothing here is a bound: see `safe`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sossdp_ray.model.instance import Floats, Singles
from sossdp_ray.sdp import state
from sossdp_ray.sdp.cuts import Cuts, terms_of
from sossdp_ray.sdp.dense import Spectrum, eigenvalues
from sossdp_ray.sdp.hildreth import projector
from sossdp_ray.sdp.model import Model
from sossdp_ray.sdp.remainders import RemainderProjector
from sossdp_ray.sdp.ritz import (
    LEAST_SPARE,
    beside,
    capped_simplex,
    factored,
    kept_values,
    leading,
    orthonormal,
    ritz_values,
    shared_ritz_step,
)
from sossdp_ray.sdp.safe import Dual
from sossdp_ray.sdp.separation import ATTEMPTS, limit_cuts, with_violated
from sossdp_ray.sdp.start import Start
from sossdp_ray.system import stopping
from sossdp_ray.system.threads import ThreadPool

ITERATIONS_PER_ROUND = 20
OVER_RELAXATION, LEAST_RELAXATION = 1.85, 1.5
SWEEPS = 2
DAMPING, LEAST_DAMPING = 0.6, 0.15  # of the penalty in such a round, and in all
CAUTION_STEP, CALMING = 0.5, 0.9  # caution rises in a round whose estimate falls, and else fades
CAUTIOUS_RELAXATION, CAUTIOUS_SWEEPS = 1.2, 5  # at full caution; the sweeps are further ones
BOOST_POWER = 0.7
ROOFED_PENALTY = 0.6  # under a low roof, the penalty is at most this over the root of k
ROOFED_WIDTH = 1.25  # times the rank: the least tracked vectors there, or the proof lags far behind
DENSE_FROM = 0.18  # tracked vectors for each point, from which full eigendecompositions are quicker
MOST_TANGENTS = 6  # steps between two of those
TANGENT_SPARE = 1.2  # on the vectors that such a step may use
CUT_RANK, MOST_EFFORT = 3, 5.0  # times k + 1; above it separation tries harder, by up to this
PLAIN_RANK = 5  # times k + 1; above it the penalty grows in proportion to the rank
LEAST_ITERATIONS = 14
ROUND_OVERHEAD = 1.5  # the work of a round, with its separation, over that of its iterations
NEAR = 0.001  # scaled; a tracked vector this close to counting in Y is kept
NO_ROOF = 1e18
STEP_OPERATIONS = 20  # multiply-adds of a product that take as long as one entry of `state.step`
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
    """The iteration for one node. `scales` are for `ScaledAdmm`."""

    def __init__(
        self,
        model: Model,
        start: Start,
        rng: np.random.Generator,
        pool: ThreadPool,
        scales: Floats | None = None,
    ) -> None:
        self.scales = scales = np.ones(len(model.instance)) if scales is None else scales
        self.model, self.rng, self.pool = model, rng, pool
        self.k = model.instance.k
        self._plain_penalty, self._boost = start.penalty, self._boost_for(start.factor)
        if self.model.has_low_roof:  # no outlier can split off, so the dual does not grow with them
            self._plain_penalty = min(start.penalty, ROOFED_PENALTY / self.k**0.5)
        self.penalty = self._plain_penalty * self._boost
        # Every X is `fixed` times its transpose, plus a matrix that maps `u` to 0.
        self.fixed = column(model.unit * scales)
        self.u = column(model.unit / scales / np.linalg.norm(model.unit / scales))
        self._has_target, self.work = False, 0.0
        self._factor = factor = start.factor * column(scales)
        self.spectrum: Spectrum | None = None  # of the last exact step, at a high rank
        self._tangents = 1  # between exact steps
        self._damping = 1.0  # on the penalty
        self._caution, self._last_estimate = 0.0, -np.inf  # the former is from 0 to 1
        self.basis = self._padded(factor)
        self.point = factor @ factor.T.copy()
        self.cap, self.target = np.empty_like(self.point), np.empty_like(self.point)
        roofs = model.roofs * scales if len(model.roofs) else np.full(len(self.u), NO_ROOF)
        self.roofs, none = roofs.astype(np.float32), Cuts.none(self.k)
        floors = limit_cuts(model.instance, None)
        self._install(
            start.cuts
            if floors is None
            else start.cuts.joined(none.stars.rows, none.cliques.rows, floors)
        )
        state.begin(self.point, self.cap, np.linalg.norm(factor, axis=1))

    @property
    def factor(self) -> Singles:
        return self._factor / column(self.scales)

    @property
    def cuts(self) -> Cuts:
        multipliers = self.projector.steps * self.penalty / self.projector.norms
        cuts = self._cuts.with_multipliers(multipliers)
        if self.remainders:
            return replace(cuts, remainders=self.remainders.cuts(self.penalty))
        return cuts

    def run_round(self, share: float = 1.0) -> float:
        """Iterate, and return about what the safe bound would be. The estimate errs upwards."""
        try:
            iterations = max(round(ITERATIONS_PER_ROUND / self._boost), LEAST_ITERATIONS)
            for left in reversed(range(round(share * iterations))):
                self.iterate(may_be_tangent=bool(left % (self._tangents + 1)))
                if stopping.is_requested():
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
        self._project(relaxation, may_be_tangent)
        self._advance(relaxation)
        if self.remainders:
            state.primal(self.point, self.cap, self.roofs, self.target)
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
        effort = np.clip(self._factor.shape[1] / (CUT_RANK * (self.k + 1)), 1, MOST_EFFORT)
        attempts = round(ATTEMPTS * effort)
        cuts = with_violated(self.cuts, z, self.model, self.rng, self.pool, attempts)
        self._boost = self._boost_for(self._factor)
        if (penalty := self._plain_penalty * self._boost * self._damping) != self.penalty:
            state.rescale(self.point, self.cap, self.roofs, self.penalty / penalty)
            self.penalty = penalty
        self._install(cuts)

    def dual(self) -> Dual:
        n = len(self.u)
        slack = self._scratch().ravel()[: n * (n + 1) // 2]
        state.pack_slack(self.point, self.cap, self.roofs, self.penalty, self.scales, slack)
        return Dual(self.cuts.active(), slack, self.basis / column(self.scales))

    @property
    def _width_per_rank(self) -> float:
        return ROOFED_WIDTH if self.model.has_low_roof else 1.0

    @property
    def _is_dense(self) -> bool:
        return self.basis.shape[1] > DENSE_FROM * len(self.u)

    @property
    def _tangent_width(self) -> int:
        return min(int(TANGENT_SPARE * self.basis.shape[1]), len(self.u) - 1)

    def _clip(self, values: Singles) -> Floats:
        """What the projection onto F makes of the eigenvalues outside u."""
        return capped_simplex(values, self.k - 1.0)

    def _project(self, relaxation: float, may_be_tangent: bool) -> None:
        """Replace `target` by `relaxation` times its projection X onto F."""
        if self.spectrum and may_be_tangent:
            self.spectrum.project_nearby(
                self.target, self.fixed, self._tangent_width, self._clip, relaxation, self.pool
            )
            return
        margin, width = NEAR / self.penalty, self.basis.shape[1]
        if self._is_dense:
            self.spectrum = spectrum = Spectrum.of(self.target, self.u)
            kept, width = kept_values(spectrum.values, self._clip(spectrum.values), width, margin)
            has_outgrown = len(kept) >= self._tangent_width
            self._tangents = min(
                self._tangents // 2 if has_outgrown else self._tangents + 1, MOST_TANGENTS
            )
            self.basis = spectrum.vectors[:, :width].copy()
        else:
            values, space, rotation = shared_ritz_step(self.target, self.u, self.basis, self.pool)
            values = values[::-1].copy()
            kept, width = kept_values(values, self._clip(values), width, margin)
            width = max(width, int(self._width_per_rank * len(kept)))
            self.basis, self.spectrum = leading(space, rotation, width), None
        self._factor, scaled = factored(self.basis, self.fixed, kept, relaxation)
        self.pool.product(self._factor, scaled, self.target)

    def _boost_for(self, factor: Singles) -> float:
        """A Y of high rank has many small eigenvalues, which a plain penalty is slow to move."""
        if self.model.has_low_roof:
            return 1.0
        return float(max(1.0, factor.shape[1] / (PLAIN_RANK * (self.k + 1))) ** BOOST_POWER)

    def _estimate(self) -> float:
        negated, paid = np.minimum(self.point, self.cap, out=self._scratch()), 0.0
        if len(self.model.roofs):
            paid = state.add_overflow(self.point, self.cap, self.roofs, negated)
        np.negative(negated, out=negated)
        value = -float((self.fixed.T @ negated @ self.fixed)[0, 0])
        value -= float(self._leading_values(negated)[1 - self.k :].sum())
        value -= float(self.projector.steps @ self.projector.limits) + paid
        if self.remainders:
            value += float(self.remainders.steps @ self.remainders.limits)
        return self.model.unscaled(self.penalty * value)

    def _leading_values(self, matrix: Singles) -> Singles:
        """Rising; at least k - 1 of them. `matrix` may be overwritten."""
        if self._is_dense:
            return eigenvalues(matrix, self.u)
        self.basis = self._padded(self.basis)
        return ritz_values(matrix, self.u, self.basis, self.pool)

    def _install(self, cuts: Cuts) -> None:
        model = self.model
        terms = terms_of(cuts, model.instance.weights, self.k, model.instance.sizes)
        self._cuts = cuts
        roofs = model.roofs * self.scales if len(model.roofs) else model.roofs
        self.projector = projector(
            terms,
            model.roots * self.scales,
            cuts.multipliers / self.penalty,
            self._scratch(),
            roofs,
        )
        self._fill_cap()
        self.projector.add_to(self.cap)
        self.remainders = None
        if len(cuts.remainders):
            self.remainders = RemainderProjector.of(
                model, cuts.remainders, self.penalty, self.scales
            )
            self.remainders.add_to(self.cap, self._scratch(), self.pool)

    def _fill_cap(self) -> None:
        np.multiply(self.model.cost, 1 / self.penalty, out=self.cap, casting="same_kind")

    def _scratch(self) -> Singles:
        """An n x n array for use until the next iteration, which then fills `target` again."""
        self._has_target = False
        return self.target

    def _advance(self, relaxation: float) -> None:
        matrices = self.point, self.cap, self.target, self.roofs
        self.pool.over_rows(
            len(self.u),
            lambda low, high: state.step(*matrices, relaxation, low, high),
            STEP_OPERATIONS * self.point.size,
        )

    def _padded(self, basis: Singles) -> Singles:
        """`basis` made orthonormal again, with random vectors to catch what it has missed."""
        n, width = basis.shape
        lacking = max(1, self.k + 2 * LEAST_SPARE - width)
        extra = self.rng.standard_normal((n, lacking), np.float32)
        return orthonormal(beside(basis, extra), self.u)


def column(values: Floats) -> Singles:
    return values.astype(np.float32)[:, None]
