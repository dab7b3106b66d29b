"""The ADMM with a penalty for each point, for far outliers that a least weight keeps in company.

An outlier's part of the dual may then be 10,000 times another point's, while Y is alike for both.
No one penalty suits that. So this iteration is on W = D Y D, where the diagonal D holds the
`scales`. In place of F it has the cone

    W = (D u) (D u)' + a positive semidefinite matrix that maps D^-1 u to 0.

Y <= I follows from that and Y >= 0. The trace moves to P, where it is kept exactly, together with
the floors of Y_ii.
"""

from dataclasses import replace

import numpy as np

from sossdp_ray.model.instance import Floats, Singles, row_blocks
from sossdp_ray.sdp import state
from sossdp_ray.sdp.admm import Admm, column
from sossdp_ray.sdp.cuts import FLOOR, Cuts, Family, clique_floor
from sossdp_ray.sdp.dense import eigenvalues
from sossdp_ray.sdp.model import FORBIDDEN, Model
from sossdp_ray.sdp.ritz import orthonormal, ritz_values
from sossdp_ray.sdp.safe import Dual
from sossdp_ray.sdp.start import Start
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ThreadPool

LEAST_SPREAD = 0.003  # of the points' mean spread; it is added to each
FAR_OUT = 4.0  # the largest scale, from which scaling pays
SHRINKING = 0.8  # on all the scales, which lowers the penalty by its fourth power
SETTLING = 0.5  # of the gap that is left: while a round gains more, no cuts are sought
BISECTIONS = 40


def admm_for(model: Model, start: Start, rng: np.random.Generator, pool: ThreadPool) -> Admm:
    """The scaled iteration where it pays, and else the plain one."""
    if model.has_low_roof and (scales := scales_of(model)).max() >= FAR_OUT:
        return ScaledAdmm(model, start, rng, pool, SHRINKING * scales)
    return Admm(model, start, rng, pool)


def scales_of(model: Model) -> Floats:
    """The fourth roots of the points' *spreads*, with a mean square of 1.

    A spread is the mean squared distance to as many near points as a cluster holds. The dual's
    entry for i and j is about the root of their spreads' product, so W and its dual are then alike.
    """
    n, roots, offsets = len(model.instance), model.roots, model.offsets / (2 * model.scale)
    count, spreads = -(-n // model.instance.k), np.empty(n)
    for rows in row_blocks(n, n):
        squares = model.cost[rows] / roots / roots[rows, None] + offsets + offsets[rows, None]
        squares[model.cost[rows] >= FORBIDDEN] = np.inf
        nearest = np.partition(squares, count - 1, axis=1)[:, :count]
        spreads[rows] = np.sum(nearest, axis=1, where=(nearest > 0) & (nearest < np.inf))
    if not spreads.any():
        return np.ones(n)
    squares = np.sqrt(spreads / spreads.mean() + LEAST_SPREAD)
    return np.sqrt(squares / squares.mean())


class ScaledAdmm(Admm):
    """The floors are not among its `cuts`. Their multipliers and the trace's join only the dual."""

    def __init__(
        self, model: Model, start: Start, rng: np.random.Generator, pool: ThreadPool, scales: Floats
    ) -> None:
        instance = model.instance
        self._floors = instance.weights * clique_floor(instance.weights, instance.k, instance.sizes)
        self._trace_multiplier = 0.0
        self._floor_multipliers = np.zeros(len(scales))  # of Y_ii >= floor
        self._estimates = [-np.inf]
        super().__init__(model, start, rng, pool, scales)

    def iterate(self, may_be_tangent: bool = False) -> None:
        super().iterate(may_be_tangent)
        self._project_diagonal()

    def refresh_cuts(self) -> None:
        """Cuts double the rank, so the first ones wait until the iteration alone gains little."""
        if len(self._estimates) > 1 and not len(self._cuts):
            before, now = self._estimates[-2:]
            if now - before > SETTLING * abs(self.model.scale - now):
                return
        super().refresh_cuts()

    def dual(self) -> Dual:
        """The proof finds its own multiplier for the trace."""
        dual, points = super().dual(), np.arange(len(self.scales))
        dual.slack[points * (points + 3) // 2] -= self._trace_multiplier
        floors = np.column_stack([points, np.full_like(points, FLOOR)]).astype(np.int32)
        others, weights = dual.cuts.limits, self.model.instance.weights
        limits = Family(
            rows=np.vstack([floors, others.rows]),
            multipliers=np.append(self._floor_multipliers * weights, others.multipliers),
        )
        return replace(dual, cuts=replace(dual.cuts, limits=limits))

    @property
    def _width_per_rank(self) -> float:
        """More vectors would only bring on the full eigendecompositions sooner."""
        return 1.0

    @property
    def _diagonal_terms(self) -> Floats:
        """What the trace and the floors add to the cap."""
        return (self._trace_multiplier - self._floor_multipliers) / (self.penalty * self.scales**2)

    def _project_diagonal(self) -> None:
        """Choose the multipliers of the trace and the floors anew, given all the other cuts."""
        squares, roofs = self.scales**2, self.model.roofs**2
        point, cap = np.diagonal(self.point), np.diagonal(self.cap) - self._diagonal_terms
        free = (point - cap) / squares  # Y_ii with neither
        slopes = 1 / (self.penalty * squares**2)  # by which Y_ii falls with a multiplier
        self._trace_multiplier = trace_multiplier(free, slopes, self._floors, roofs, float(self.k))
        lacks = self._floors - (free - self._trace_multiplier * slopes)
        self._floor_multipliers = np.maximum(lacks, 0) / slopes
        cap += self._diagonal_terms
        np.fill_diagonal(self.target, 2 * np.clip(point - cap, 0, roofs * squares) - point)
        np.fill_diagonal(self.cap, cap)

    def _clip(self, values: Singles) -> Floats:
        return np.maximum(values, 0, dtype=np.float64)

    def _project(self, relaxation: float, may_be_tangent: bool) -> None:
        state.subtract_square(self.target, self.fixed.ravel())
        super()._project(relaxation, may_be_tangent)

    def _estimate(self) -> float:
        paid = self.k * self._trace_multiplier - float(self._floor_multipliers @ self._floors)
        self._estimates.append(super()._estimate() - self.model.scale * paid)
        return self._estimates[-1]

    def _leading_values(self, matrix: Singles) -> Singles:
        scales, u = column(self.scales), column(self.model.unit)
        matrix *= scales
        matrix *= scales.T
        if self._is_dense:
            return eigenvalues(matrix, u)
        self.basis = self._padded(self.basis)
        return ritz_values(matrix, u, orthonormal(self.basis / scales, u), self.pool)

    def _install(self, cuts: Cuts) -> None:
        is_kept = cuts.limits.rows[:, 1] != FLOOR
        limits = Family(cuts.limits.rows[is_kept], cuts.limits.multipliers[is_kept])
        super()._install(replace(cuts, limits=limits))

    def _fill_cap(self) -> None:
        super()._fill_cap()
        self.cap /= column(self.scales)
        self.cap /= column(self.scales).T
        np.fill_diagonal(self.cap, np.diagonal(self.cap) + self._diagonal_terms)


@kernel
def trace_multiplier(
    free: Floats, slopes: Floats, floors: Floats, roofs: Floats, k: float
) -> float:
    """The least t >= 0 at which `free - t slopes`, within floors and roofs, sums to at most k."""
    low, high = 0.0, max(((free - floors) / slopes).max(), 0.0)
    for _ in range(BISECTIONS):
        middle, trace = (low + high) / 2, 0.0
        for i in range(len(free)):
            trace += min(max(free[i] - middle * slopes[i], floors[i]), roofs[i])
        low, high = (middle, high) if trace > k else (low, middle)
    return high
