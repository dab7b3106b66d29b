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

from sossdp_ray.bounds.sdp import state
from sossdp_ray.bounds.sdp.admm import Admm, column
from sossdp_ray.bounds.sdp.cuts.cliques import clique_floor
from sossdp_ray.bounds.sdp.cuts.loads import FLOOR, LoadCuts
from sossdp_ray.bounds.sdp.cuts.pool import Cuts
from sossdp_ray.bounds.sdp.dense import eigenvalues
from sossdp_ray.bounds.sdp.model import FORBIDDEN, Model
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.bounds.sdp.ritz import orthonormal, ritz_values
from sossdp_ray.bounds.sdp.safe import Dual
from sossdp_ray.bounds.sdp.start import Start
from sossdp_ray.problem.arrays import Floats, Singles, row_blocks
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ThreadPool

BISECTIONS = 40


def admm_for(model: Model, start: Start, rng: np.random.Generator, pool: ThreadPool) -> Admm:
    """The scaled iteration where it pays, and else the plain one."""
    if model.has_even_sizes and (scales := scales_of(model)).max() >= params.scaling_from:
        return ScaledAdmm(model, start, rng, pool, params.scale_factor * scales)
    return Admm(model, start, rng, pool)


def scales_of(model: Model) -> Floats:
    """The fourth roots of the points' *spreads*, with a mean square of 1.

    A spread is the mean squared distance to as many near points as a cluster holds. The dual's
    entry for i and j is about the root of their spreads' product, so W and its dual are then alike.
    """
    n = len(model.instance)
    roots = model.roots
    offsets = model.offsets / (2 * model.scale)
    count = -(-n // model.instance.k)
    spreads = np.empty(n)
    for rows in row_blocks(n, n):
        squares = model.cost[rows] / roots / roots[rows, None] + offsets + offsets[rows, None]
        squares[model.cost[rows] >= FORBIDDEN] = np.inf
        nearest = np.partition(squares, count - 1, axis=1)[:, :count]
        spreads[rows] = np.sum(nearest, axis=1, where=(nearest > 0) & (nearest < np.inf))
    if not spreads.any():
        return np.ones(n)
    squares = np.sqrt(spreads / spreads.mean() + params.least_spread)
    return np.sqrt(squares / squares.mean())


class ScaledAdmm(Admm):
    """The floors are not among its `cuts`. Their multipliers and the trace's join only the dual."""

    def __init__(
        self, model: Model, start: Start, rng: np.random.Generator, pool: ThreadPool, scales: Floats
    ) -> None:
        instance = model.instance
        self._floors = instance.weights * clique_floor(instance)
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
            if now - before > params.cuts_wait_above * abs(self.model.scale - now):
                return
        super().refresh_cuts()

    def dual(self) -> Dual:
        """The proof finds its own multiplier for the trace."""
        dual = super().dual()
        points = np.arange(len(self.scales))
        dual.slack[points * (points + 3) // 2] -= self._trace_multiplier
        floors = np.column_stack([points, np.full_like(points, FLOOR)]).astype(np.int32)
        others = dual.cuts.limits
        weights = self.model.instance.weights
        limits = LoadCuts(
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
        squares = self.scales**2
        entry_bounds = self.model.entry_bounds**2
        point = np.diagonal(self.point)
        cap = np.diagonal(self.cap) - self._diagonal_terms
        free = (point - cap) / squares  # Y_ii with neither
        slopes = 1 / (self.penalty * squares**2)  # by which Y_ii falls with a multiplier
        self._trace_multiplier = trace_multiplier(
            free, slopes, self._floors, entry_bounds, float(self.k)
        )
        lacks = self._floors - (free - self._trace_multiplier * slopes)
        self._floor_multipliers = np.maximum(lacks, 0) / slopes
        cap += self._diagonal_terms
        np.fill_diagonal(self.target, 2 * np.clip(point - cap, 0, entry_bounds * squares) - point)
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
        scales = column(self.scales)
        u = column(self.model.unit)
        matrix *= scales
        matrix *= scales.T
        if self._is_dense:
            return eigenvalues(matrix, u)
        self.basis = self._padded(self.basis)
        return ritz_values(matrix, u, orthonormal(self.basis / scales, u), self.pool)

    def _install(self, cuts: Cuts) -> None:
        limits = cuts.limits.among(cuts.limits.rows[:, 1] != FLOOR)
        super()._install(replace(cuts, limits=limits))

    def _fill_cap(self) -> None:
        super()._fill_cap()
        self.cap /= column(self.scales)
        self.cap /= column(self.scales).T
        np.fill_diagonal(self.cap, np.diagonal(self.cap) + self._diagonal_terms)


@kernel
def trace_multiplier(
    free: Floats, slopes: Floats, floors: Floats, entry_bounds: Floats, k: float
) -> float:
    """Return the least t >= 0 at which `free - t slopes`, once clipped, sums to at most k."""
    low = 0.0
    high = max(((free - floors) / slopes).max(), 0.0)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        trace = 0.0
        for i in range(len(free)):
            trace += min(max(free[i] - middle * slopes[i], floors[i]), entry_bounds[i])
        low, high = (middle, high) if trace > k else (low, middle)
    return high
