"""The same node solved by an interior-point method: slow, but independent of the ADMM."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from sossdp_ray.bounds.sdp.cuts import remainders
from sossdp_ray.bounds.sdp.cuts.family import Separation
from sossdp_ray.bounds.sdp.cuts.pool import Cuts
from sossdp_ray.bounds.sdp.model import Model
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.bounds.sdp.safe import Dual
from sossdp_ray.bounds.sdp.start import Start
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.system.threads import ThreadPool


class Clarabel:
    """Each round solves the SDP with the current cuts to optimality, through cvxpy."""

    def __init__(
        self, model: Model, start: Start, rng: np.random.Generator, pool: ThreadPool
    ) -> None:
        self.model = model
        self.rng = rng
        self.pool = pool
        self.factor = start.factor
        self.cuts = start.cuts
        self._slack = np.zeros_like(model.cost)
        self.work = 0.0  # not counted, so it is never paused

    def resume(self, model: Model, pool: ThreadPool) -> None:
        self.model = model
        self.pool = pool

    def run_round(self, share: float = 1.0) -> float:
        import cvxpy

        cp: Any = cvxpy
        model = self.model
        instance = self.model.instance
        n = len(instance)
        cost = np.minimum(model.cost, params.clarabel_cost_cap)
        rows, limits, norms = self._cut_rows()
        y = cp.Variable((n, n), PSD=True)
        signs = cp.upper_tri(y) >= 0
        cuts = [rows @ cp.vec(y, order="C") <= limits] if len(limits) else []
        constraints = [y @ model.unit == model.unit, cp.trace(y) == instance.k, signs]
        entry_bounds = (
            y <= np.outer(model.entry_bounds, model.entry_bounds)
            if len(model.entry_bounds)
            else None
        )
        constraints += [] if entry_bounds is None else [entry_bounds]
        program = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, y))), constraints + cuts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate solution only weakens the safe bound
            try:
                program.solve(solver=cp.CLARABEL)
            except cp.SolverError as error:
                raise np.linalg.LinAlgError(str(error)) from error
        if y.value is None:
            raise np.linalg.LinAlgError(f"Clarabel ended as {program.status}")
        steps = np.asarray(cuts[0].dual_value).ravel() if cuts else np.empty(0)
        slack = cost + (rows.T @ steps).reshape(n, n)
        slack[np.triu_indices(n, 1)] -= np.asarray(signs.dual_value).ravel()
        slack += 0 if entry_bounds is None else np.asarray(entry_bounds.dual_value)
        self._slack = (slack + slack.T) / 2
        self.cuts = self._with_multipliers(np.maximum(steps, 0) / norms)
        self._kept = self._with_multipliers(
            np.where(steps < params.clarabel_inactive, 0, steps / norms)
        )
        values, vectors = np.linalg.eigh(y.value)
        keep = np.flatnonzero(values > 1e-6)[::-1]
        self.factor = (vectors[:, keep] * np.sqrt(values[keep])).astype(np.float32)
        return model.unscaled(float(program.value))

    def refresh_cuts(self) -> None:
        scaled = self.model.z_factor(self.factor)
        self.cuts = self._kept.with_violated(
            Separation(scaled @ scaled.T, self.model, self.rng, self.pool, params.stars_per_hub)
        )

    def dual(self) -> Dual:
        n = len(self._slack)
        slack = self._slack[np.tril_indices(n)].astype(np.float32)
        return Dual(self.cuts, slack, np.eye(n, dtype=np.float32))

    def _with_multipliers(self, multipliers: Floats) -> Cuts:
        sparse, dense = np.split(multipliers, [len(self.cuts)])
        sets = replace(self.cuts.remainders, multipliers=dense)
        return replace(self.cuts.with_multipliers(sparse), remainders=sets)

    def _cut_rows(self) -> tuple[Any, Any, Any]:
        """The cuts on Y as sparse rows of norm 1, their right sides, and the norms divided out."""
        from scipy.sparse import csr_array, vstack

        instance = self.model.instance
        roots = self.model.roots
        terms = self.cuts.terms(instance)
        n = len(instance)
        values = terms.signs / (roots[terms.rows] * roots[terms.columns])
        owners = np.repeat(np.arange(len(self.cuts)), np.diff(terms.starts))
        norms = np.sqrt(np.bincount(owners, values**2, len(self.cuts))) + 1e-300
        places = owners, terms.rows * n + terms.columns
        rows = csr_array((values / norms[owners], places), shape=(len(self.cuts), n * n))
        limits = terms.limits
        if len(sets := self.cuts.remainders.rows):
            dense = -np.einsum("ci,cj->cij", sets * roots, ~sets * roots).reshape(-1, n * n)
            sizes = np.linalg.norm(dense, axis=1)
            rows = vstack([rows, csr_array(dense / sizes[:, None])])
            norms = np.append(norms, sizes)
            limits = np.append(
                limits, -remainders.least_shared(self.model, sets @ instance.weights)
            )
        return rows, limits / norms, norms
