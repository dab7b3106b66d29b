"""Fit and cover in turn, until the bound is enough or the fit can gain no more."""

import numpy as np

from sossdp_ray.bounds.types.cover import Cover, rounding_error
from sossdp_ray.bounds.types.fitting import Fit
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.problem import TypedProblem
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.system import stopping
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.threads import ThreadPool


class Pricer:
    """It is the warm start of the next task. Bounds here are those of the typed problem."""

    def __init__(self, fit: Fit, proved: float) -> None:
        self.fit = fit
        self.proved = proved
        self.rounds = 0
        self.is_settled = False
        self._cold_rounds = 0
        self._cover_work = 0.0  # of all the covers
        self._last_cover_work = 0.0
        self._fit_work_then = 0.0

    @property
    def problem(self) -> TypedProblem:
        return self.fit.problem

    @property
    def nbytes(self) -> int:
        return 4 * self.problem.points.nbytes

    @property
    def work(self) -> float:
        return self.fit.work + self._cover_work

    def step(
        self, centres: Floats, upper: float, need: float, threads: ThreadPool
    ) -> Arrays | None:
        """Make one round, and a cover if that is due. Return the leaf, if it raises `proved`.

        The incumbent has the `centres` and the cost `upper`. A bound of `need` closes the node.
        """
        fit = self.fit
        missed = fit.round(self.problem.frame.turn(centres))
        self.rounds += 1
        coldest = max(
            params.coldest_share * (upper - need),
            params.coldest_share_of_estimate * (need - fit.estimate),
        )
        is_steady = missed < params.cooling_gain * fit.temperature
        self._cold_rounds += fit.temperature <= coldest and is_steady
        is_short = fit.estimate + fit.temperature < need
        enough = params.short_cold_rounds if is_short else params.cold_rounds
        is_fitted = self._cold_rounds >= enough or self.rounds >= params.most_rounds
        if is_fitted and fit.estimate < need and fit.add_knapsack():
            self._cold_rounds = 0
            return None
        would_gain = upper - fit.estimate < params.due_share * (upper - self.proved)
        has_waited = fit.work - self._fit_work_then >= params.fit_share * self._last_cover_work
        leaf = None
        if is_fitted or fit.estimate > need or (would_gain and has_waited):
            covers, is_over = self._covers(upper, need, threads)
            if (bound := self._bound(covers)) > self.proved:
                self.proved = bound
                leaf = self._leaf(covers)
            missed += sum(
                fit.admit(pool, cover.cells.best_middles)
                for pool, cover in zip(fit.pools, covers, strict=True)
            )
            is_confirmed = missed < fit.temperature or self.rounds >= params.most_rounds
            self.is_settled = is_fitted and is_over and is_confirmed
        if is_steady and fit.temperature > coldest:
            fit.temperature *= params.cooling
        return leaf

    def _covers(self, upper: float, need: float, threads: ThreadPool) -> tuple[list[Cover], bool]:
        """Return a cover for each type, and whether they had time enough."""
        fit = self.fit
        covers = [Cover(fit, pool, threads) for pool in fit.pools]
        allowed = params.work_factor * self.work
        while True:
            slack = self._slack(covers, upper, need)
            loose = [cover for cover in covers if cover.excess > slack and cover.may_refine]
            left = allowed - sum(cover.work for cover in covers)
            if not loose or left < 0 or stopping.is_requested():
                break
            max(loose, key=lambda cover: cover.excess).refine(slack, left)
        self._last_cover_work = sum(cover.work for cover in covers)
        self._cover_work += self._last_cover_work
        self._fit_work_then = fit.work
        return covers, not loose

    def _slack(self, covers: list[Cover], upper: float, need: float) -> float:
        """Return by how much each cluster's level may lie above the highest profit found."""
        counts = [len(cover.kind.labels) for cover in covers]
        rises = [c.known_level - p.level for c, p in zip(covers, self.fit.pools, strict=True)]
        estimate = self.fit.estimate - float(np.dot(counts, rises))
        if estimate > need:
            slack = params.room_share * (estimate - need)
        else:
            slack = params.slack_share * (upper - estimate)
        return max(slack, params.least_slack_share * (upper - need)) / max(sum(counts), 1)

    def _bound(self, covers: list[Cover]) -> float:
        fit = self.fit
        problem = self.problem
        before = fit.fixed_multipliers.sum()
        earned = fit.fixed_profits(fit.prices).bounds.sum()
        earned += sum(len(cover.kind.labels) * cover.level for cover in covers)
        earned += fit.shifts @ fit.rules.boxes.counts
        penalties = self._multipliers(covers)[:, problem.knapsacks].max(axis=0) @ problem.quotas
        earned += problem.most_shortfall * penalties
        payers = fit.payers(fit.prices)
        sizes = before + np.abs(fit.prices).sum() + np.abs(fit.shifts).sum() + penalties
        for most, multipliers in zip(problem.fixed_most, fit.fixed_multipliers, strict=True):
            earned += rounding_error(payers, most, multipliers, sizes)
        earned += problem.cluster_count * rounding_error(payers, np.empty(0), np.empty(0), sizes)
        return float(fit.prices.sum() - earned)

    def _multipliers(self, covers: list[Cover]) -> Floats:
        return np.vstack([self.fit.fixed_multipliers, *(cover.multipliers for cover in covers)])

    def _leaf(self, covers: list[Cover]) -> Arrays:
        """Return the certificate's leaf, for the instance's own weights and loads."""
        frame = self.problem.frame
        owners = self.problem.owners
        is_in_knapsack = self.problem.loads[self.problem.knapsacks] < 0
        none = np.empty(0, np.int64)
        return {
            "box": self.problem.box,
            "shifts": self.fit.shifts * frame.weight,
            "prices": (self.fit.prices / np.bincount(owners))[owners] * frame.weight,
            "halvings": np.array([cover.halvings for cover in covers], np.int64),
            "halved": np.concatenate([none, *(each for c in covers for each in c.halved)]),
            "axes": np.concatenate([none, *(each for c in covers for each in c.axes)]),
            "cuts": np.concatenate([none * 1.0, *(each for c in covers for each in c.cuts)]),
            "multipliers": self._multipliers(covers) * frame.weight / self.problem.load_units,
            "knapsacks": is_in_knapsack[:, owners].astype(np.uint8),
        }
