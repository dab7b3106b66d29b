"""Low-rank ADMM between the spectral set F and the polyhedron P of cuts and signs.

`state` describes the matrices that it keeps. Nothing here is a bound: see `safe`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sossdp_ray.bounds.sdp import state
from sossdp_ray.bounds.sdp.cuts.family import Separation
from sossdp_ray.bounds.sdp.cuts.pool import Cuts
from sossdp_ray.bounds.sdp.cuts.remainders import RemainderProjector
from sossdp_ray.bounds.sdp.dense import Spectrum, eigenvalues
from sossdp_ray.bounds.sdp.hildreth import projector
from sossdp_ray.bounds.sdp.model import Model
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.bounds.sdp.ritz import (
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
from sossdp_ray.bounds.sdp.safe import Dual
from sossdp_ray.bounds.sdp.start import Start
from sossdp_ray.problem.arrays import Floats, Singles
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping
from sossdp_ray.system.threads import ThreadPool

NO_ENTRY_BOUND = 1e18  # in place of infinity, as the kernels assume finite float32 products


def iteration_work(n: float, width: float, terms: float) -> float:
    """Return it for n points, so many tracked vectors, and so many terms of cuts in all sweeps."""
    if width > params.dense_from * n:
        products = n * n * (WORK.sdp_dense_entry + WORK.sdp_dense_product * width)
        eigenvectors = n * n * (WORK.sdp_spectrum_entry + WORK.sdp_spectrum_cube * n)
    else:
        products = n * n * (WORK.sdp_entry + WORK.sdp_product * width)
        eigenvectors = WORK.sdp_ritz * width**2 * (n + 8 * width)
    return WORK.sdp_iteration + products + eigenvectors + WORK.sdp_cut_term * terms


def round_work(n: float, k: int) -> float:
    """A guess, for before the rank and the cuts are known."""
    width = min(WORK.usual_vectors * k + 10, n / 2)
    return (
        WORK.round_factor
        * params.iterations_per_round
        * iteration_work(n, width, WORK.usual_cut_terms * n)
    )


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
        self.model = model
        self.rng = rng
        self.pool = pool
        self.k = model.instance.k
        self._plain_penalty = start.penalty
        self._boost = self._boost_for(start.factor)
        if (
            self.model.has_even_sizes
        ):  # no outlier can split off, so the dual does not grow with them
            self._plain_penalty = min(start.penalty, params.even_sizes_penalty / self.k**0.5)
        self.penalty = self._plain_penalty * self._boost
        # Every X is `fixed` times its transpose, plus a matrix that maps `u` to 0.
        self.fixed = column(model.unit * scales)
        self.u = column(model.unit / scales / np.linalg.norm(model.unit / scales))
        self._has_target = False
        self.work = 0.0
        self._factor = factor = start.factor * column(scales)
        self.spectrum: Spectrum | None = None  # of the last exact step, at a high rank
        self._tangents = 1  # between exact steps
        self._damping = 1.0  # on the penalty
        self._caution = 0.0  # from 0 to 1
        self._last_estimate = -np.inf
        self.basis = self._padded(factor)
        self.point = factor @ factor.T.copy()
        self.cap = np.empty_like(self.point)
        self.target = np.empty_like(self.point)
        entry_bounds = (
            model.entry_bounds * scales
            if len(model.entry_bounds)
            else np.full(len(self.u), NO_ENTRY_BOUND)
        )
        self.entry_bounds = entry_bounds.astype(np.float32)
        self._install(replace(start.cuts, limits=start.cuts.limits.with_floors(model.instance)))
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
            iterations = max(
                round(params.iterations_per_round / self._boost), params.least_iterations
            )
            for left in reversed(range(round(share * iterations))):
                self.iterate(may_be_tangent=bool(left % (self._tangents + 1)))
                if stopping.is_requested():
                    break
            estimate = self._estimate()
        except ValueError as error:  # how a kernel's eigendecomposition fails
            raise np.linalg.LinAlgError(str(error)) from error
        if estimate < self._last_estimate:
            self._caution = min(self._caution + params.caution_step, 1.0)
            self._damping = max(params.damping * self._damping, params.least_damping)
        else:
            self._caution *= params.caution_decay
        self._last_estimate = estimate
        return estimate

    def iterate(self, may_be_tangent: bool = False) -> None:
        """After a tangent step, `factor` and `basis` are still those of the last exact one."""
        if not self._has_target:
            self._advance(0.0)
            self._has_target = True
        # The sweeps lag behind the iterate, which under a high penalty keeps it swinging.
        relaxation = max(params.over_relaxation / self._boost**0.25, params.least_relaxation)
        relaxation += self._caution * (params.cautious_relaxation - relaxation)
        sweeps = params.sweeps + round(self._caution * params.cautious_sweeps)
        n, width = self.basis.shape
        self._project(relaxation, may_be_tangent)
        self._advance(relaxation)
        if self.remainders:
            state.primal(self.point, self.cap, self.entry_bounds, self.target)
            self.remainders.project(self.target, self.cap, self.pool)
            self._advance(0.0)
            self.work += WORK.round_factor * n * n * (1e-9 + 8e-11 * len(self.remainders.steps))
        if len(self._cuts):
            self.projector.project(self.point, self.cap, self.target, sweeps)
        terms = sweeps * len(self.projector.entries) + 8 * len(self.projector.rows)
        self.work += WORK.round_factor * iteration_work(n, width, terms)

    def __getstate__(self) -> dict[str, Any]:
        """Without what `resume` can work out again: of the n x n matrices, only T travels."""
        rebuilt = dict.fromkeys(
            ("model", "pool", "cap", "target", "projector", "remainders", "spectrum")
        )
        cuts = self._cuts if self.projector is None else self.cuts
        return self.__dict__ | rebuilt | {"_cuts": cuts}

    def resume(self, model: Model, pool: ThreadPool) -> None:
        self.model = model
        self.pool = pool
        if self.cap is None:
            self.cap = np.empty_like(self.point)
            self.target = np.empty_like(self.point)
            self._install(self._cuts)

    def refresh_cuts(self) -> None:
        scaled = self.model.z_factor(self.factor)
        z = self.pool.product(scaled, scaled.T.copy(), self._scratch())
        effort = np.clip(
            self._factor.shape[1] / (params.harder_separation_rank * (self.k + 1)),
            1,
            params.most_separation_factor,
        )
        attempts = round(params.stars_per_hub * effort)
        cuts = self.cuts.with_violated(Separation(z, self.model, self.rng, self.pool, attempts))
        self._boost = self._boost_for(self._factor)
        if (penalty := self._plain_penalty * self._boost * self._damping) != self.penalty:
            state.rescale(self.point, self.cap, self.entry_bounds, self.penalty / penalty)
            self.penalty = penalty
        self._install(cuts)

    def dual(self) -> Dual:
        n = len(self.u)
        slack = self._scratch().ravel()[: n * (n + 1) // 2]
        state.pack_slack(self.point, self.cap, self.entry_bounds, self.penalty, self.scales, slack)
        return Dual(self.cuts.active(), slack, self.basis / column(self.scales))

    @property
    def _width_per_rank(self) -> float:
        return params.even_sizes_width if self.model.has_even_sizes else 1.0

    @property
    def _is_dense(self) -> bool:
        return self.basis.shape[1] > params.dense_from * len(self.u)

    @property
    def _tangent_width(self) -> int:
        return min(int(params.first_order_spare * self.basis.shape[1]), len(self.u) - 1)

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
        margin = params.tracking_margin / self.penalty
        width = self.basis.shape[1]
        if self._is_dense:
            self.spectrum = spectrum = Spectrum.of(self.target, self.u)
            kept, width = kept_values(spectrum.values, self._clip(spectrum.values), width, margin)
            has_outgrown = len(kept) >= self._tangent_width
            self._tangents = min(
                self._tangents // 2 if has_outgrown else self._tangents + 1,
                params.first_order_steps,
            )
            self.basis = spectrum.vectors[:, :width].copy()
        else:
            values, space, rotation = shared_ritz_step(self.target, self.u, self.basis, self.pool)
            values = values[::-1].copy()
            kept, width = kept_values(values, self._clip(values), width, margin)
            width = max(width, int(self._width_per_rank * len(kept)))
            self.basis = leading(space, rotation, width)
            self.spectrum = None
        self._factor, scaled = factored(self.basis, self.fixed, kept, relaxation)
        self.pool.product(self._factor, scaled, self.target)

    def _boost_for(self, factor: Singles) -> float:
        """A Y of high rank has many small eigenvalues, which a plain penalty is slow to move."""
        if self.model.has_even_sizes:
            return 1.0
        return float(
            max(1.0, factor.shape[1] / (params.plain_rank * (self.k + 1))) ** params.penalty_power
        )

    def _estimate(self) -> float:
        negated = np.minimum(self.point, self.cap, out=self._scratch())
        paid = 0.0
        if len(self.model.entry_bounds):
            paid = state.add_overflow(self.point, self.cap, self.entry_bounds, negated)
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
        terms = cuts.terms(model.instance)
        self._cuts = cuts
        entry_bounds = (
            model.entry_bounds * self.scales if len(model.entry_bounds) else model.entry_bounds
        )
        self.projector = projector(
            terms,
            model.roots * self.scales,
            cuts.multipliers / self.penalty,
            self._scratch(),
            entry_bounds,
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
        matrices = self.point, self.cap, self.target, self.entry_bounds
        self.pool.over_rows(
            len(self.u),
            lambda low, high: state.step(*matrices, relaxation, low, high),
            WORK.step_operations * self.point.size,
        )

    def _padded(self, basis: Singles) -> Singles:
        """`basis` made orthonormal again, with random vectors to catch what it has missed."""
        n, width = basis.shape
        lacking = max(1, self.k + 2 * LEAST_SPARE - width)
        extra = self.rng.standard_normal((n, lacking), np.float32)
        return orthonormal(beside(basis, extra), self.u)


def column(values: Floats) -> Singles:
    return values.astype(np.float32)[:, None]
