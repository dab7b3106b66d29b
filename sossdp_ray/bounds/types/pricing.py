"""Fit and cover in turn, until the bound is enough or the fit can gain no more."""

import numpy as np

from sossdp_ray.bounds.types.cover import Cover, rounding_error
from sossdp_ray.bounds.types.fitting import Fit
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.system import stopping
from sossdp_ray.system.archive import Arrays


class Pricer:
    """It is the warm start of the next task. Bounds here are those of the typed problem."""

    def __init__(self, fit: Fit, proved: float) -> None:
        self.problem = fit.problem
        self.fit = fit
        self.proved = proved
        self.rounds = 0
        self.is_settled = False
        self._cold_rounds = 0
        self._cover_work = 0.0  # of all the covers
        self._last_cover_work = 0.0
        self._fit_work_then = 0.0

    @property
    def nbytes(self) -> int:
        return 4 * self.problem.points.nbytes

    @property
    def work(self) -> float:
        return self.fit.work + self._cover_work

    def step(self, centres: Floats, upper: float, need: float) -> Arrays | None:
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
        would_gain = upper - fit.estimate < params.due_share * (upper - self.proved)
        has_waited = fit.work - self._fit_work_then >= params.fit_share * self._last_cover_work
        leaf = None
        if is_fitted or fit.estimate > need or (would_gain and has_waited):
            room = fit.estimate - need
            slack = room / 2 if room > 0 else params.slack_share * (upper - fit.estimate)
            covers, is_over = self._covers(max(slack, params.least_slack_share * (upper - need)))
            if (bound := self._bound(covers)) > self.proved:
                self.proved = bound
                leaf = self._leaf(covers)
            missed += sum(
                fit.admit(pool, cover.best_middles)
                for pool, cover in zip(fit.pools, covers, strict=True)
            )
            is_confirmed = missed < fit.temperature or self.rounds >= params.most_rounds
            self.is_settled = is_fitted and is_over and is_confirmed
        if is_steady and fit.temperature > coldest:
            fit.temperature *= params.cooling
        return leaf

    def _covers(self, slack: float) -> tuple[list[Cover], bool]:
        """Return covers that give up about the `slack`, and whether they had time enough."""
        fit = self.fit
        covers = [Cover(fit, pool) for pool in fit.pools]
        each = slack / max(sum(len(cover.kind.labels) for cover in covers), 1)
        allowed = params.work_factor * self.work
        while loose := [c for c in covers if c.excess > each and c.may_refine]:
            if sum(cover.work for cover in covers) > allowed or stopping.is_requested():
                break
            max(loose, key=lambda cover: cover.excess).refine(each)
        self._last_cover_work = sum(cover.work for cover in covers)
        self._cover_work += self._last_cover_work
        self._fit_work_then = fit.work
        return covers, not loose

    def _bound(self, covers: list[Cover]) -> float:
        fit = self.fit
        problem = self.problem
        before = fit.fixed_multipliers.sum()
        earned = fit.fixed_profits(fit.prices).bounds.sum()
        earned += sum(len(cover.kind.labels) * cover.bounds.max() for cover in covers)
        earned += fit.shifts @ fit.rules.boxes.counts
        payers = fit.payers(fit.prices)
        sizes = before + np.abs(fit.prices).sum() + np.abs(fit.shifts).sum()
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
            "box": self.problem.box,
            "shifts": self.fit.shifts * frame.weight,
            "prices": self.fit.prices * frame.weight,
            "halvings": np.array([len(cover.numbers) - 1 for cover in covers], np.int64),
            "halved": np.concatenate([none, *(each for c in covers for each in c.halved)]),
            "axes": np.concatenate([none, *(each for c in covers for each in c.axes)]),
            "cuts": np.concatenate([none * 1.0, *(each for c in covers for each in c.cuts)]),
            "multipliers": multipliers * frame.weight / self.problem.load_units,
        }
