"""Fit and cover in turn, until the bound is enough or the fit can gain no more."""

import numpy as np

from sossdp_ray.bounds.types.cover import Cover, rounding_error
from sossdp_ray.bounds.types.fitting import Fit
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.problem import TypedProblem
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.system import stopping
from sossdp_ray.system.archive import Arrays

PADDING = 1e-6  # relative, of the first cell, so that it holds the points however they are rounded


class Pricer:
    """It is the warm start of the next task. Bounds here are those of the typed problem."""

    def __init__(self, problem: TypedProblem, centres: Floats, rng: np.random.Generator) -> None:
        self.problem = problem
        self.fit = Fit(problem, problem.frame.turn(centres), rng)
        self.proved = 0.0
        self.evidence: Arrays = {}
        self.rounds = 0
        self.is_settled = False
        self._cold_rounds = 0
        self._cover_work = 0.0  # of all the covers
        self._last_cover_work = 0.0
        self._fit_work_then = 0.0
        padding = PADDING * (1 + np.abs(problem.points).max())
        self._box = np.array(
            [problem.points.min(axis=0) - padding, problem.points.max(axis=0) + padding]
        )

    @property
    def nbytes(self) -> int:
        return 4 * self.problem.points.nbytes

    @property
    def work(self) -> float:
        return self.fit.work + self._cover_work

    def step(self, centres: Floats, upper: float, need: float) -> None:
        """Make one round, and a cover if that is due. The incumbent has the `centres`."""
        fit = self.fit
        self.evidence = {}
        missed = fit.round(self.problem.frame.turn(centres))
        self.rounds += 1
        coldest = max(
            params.coldest_share * (upper - need),
            params.coldest_share_of_estimate * (upper - fit.estimate),
        )
        self._cold_rounds += fit.temperature <= coldest
        is_fitted = self._cold_rounds >= params.cold_rounds or self.rounds >= params.most_rounds
        would_gain = upper - fit.estimate < params.due_share * (upper - self.proved)
        has_waited = fit.work - self._fit_work_then >= params.fit_share * self._last_cover_work
        if is_fitted or fit.estimate > need or (would_gain and has_waited):
            room = fit.estimate - need
            slack = room / 2 if room > 0 else params.slack_share * (upper - fit.estimate)
            is_over = self._cover(max(slack, params.least_slack_share * (upper - need)))
            self.is_settled = is_fitted and is_over
        if missed < params.cooling_gain * fit.temperature and fit.temperature > coldest:
            fit.temperature *= params.cooling

    def _cover(self, slack: float) -> bool:
        """Prove what the prices are worth, less the `slack`. Return whether time was enough."""
        fit = self.fit
        payers = fit.payers(fit.prices)
        covers = [Cover(payers, pool.kind, self._box, pool.level) for pool in fit.pools]
        each = slack / max(sum(len(cover.kind.labels) for cover in covers), 1)
        allowed = params.work_factor * self.work
        while loose := [c for c in covers if c.excess > each and c.may_refine]:
            if sum(cover.work for cover in covers) > allowed or stopping.is_requested():
                break
            max(loose, key=lambda cover: cover.excess).refine(each)
        self._last_cover_work = sum(cover.work for cover in covers)
        self._cover_work += self._last_cover_work
        self._fit_work_then = fit.work
        if (bound := self._bound(covers)) > self.proved:
            self.proved = bound
            self.evidence = self._leaf(covers)
        for pool, cover in zip(fit.pools, covers, strict=True):
            fit.admit(pool, cover.best_middles)
        return not loose

    def _bound(self, covers: list[Cover]) -> float:
        fit = self.fit
        problem = self.problem
        before = fit.fixed_multipliers.sum()
        earned = fit.fixed_profits(fit.prices).bounds.sum()
        earned += sum(len(cover.kind.labels) * cover.bounds.max() for cover in covers)
        payers = fit.payers(fit.prices)
        sizes = before + np.abs(fit.prices).sum()
        for most, multipliers in zip(problem.fixed_most, fit.fixed_multipliers, strict=True):
            earned += rounding_error(payers, most, multipliers, sizes)
        earned += problem.cluster_count * rounding_error(payers, np.empty(0), np.empty(0), sizes)
        return float(fit.prices.sum() - earned)

    def _leaf(self, covers: list[Cover]) -> Arrays:
        """Return the certificate's leaf, for the instance's own weights and loads."""
        frame = self.problem.frame
        multipliers = np.vstack([self.fit.fixed_multipliers, *(c.multipliers for c in covers)])
        none = np.empty(0, np.int64)
        return {
            "origin": frame.origin,
            "basis": frame.basis,
            "box": self._box,
            "prices": self.fit.prices * frame.weight,
            "halvings": np.array([len(cover.numbers) - 1 for cover in covers], np.int64),
            "halved": np.concatenate([none, *(each for c in covers for each in c.halved)]),
            "axes": np.concatenate([none, *(each for c in covers for each in c.axes)]),
            "multipliers": multipliers * frame.weight / self.problem.load_units,
        }
