"""Raise one node's bound, in rounds: list the likeliest candidates, ascend, and price them all."""

import math
from dataclasses import replace

import numpy as np

from sossdp_ray.bounds.medoids.bound import Choices, Priced
from sossdp_ray.bounds.medoids.iterate import Iterate
from sossdp_ray.bounds.medoids.lists import Lists, listed, pair_work, profit_work, profits
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.bounds.medoids.volume import Ascent, Dual, ascend
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.search.work import WORK
from sossdp_ray.system.threads import ThreadPool

ENOUGH_GAP = 0.8  # an ascent ends at this share of the gap asked for
AT_CAP = 0.999  # a price above this share of its cap has been stopped by it


class Pricer:
    def __init__(
        self,
        costs: MedoidCosts,
        weights: Floats,
        choices: Choices,
        iterate: Iterate,
        rng: np.random.Generator,
        pool: ThreadPool,
    ) -> None:
        self.costs = costs
        self.weights = weights
        self.choices = choices
        self.iterate = iterate
        self.rng = rng
        self.pool = pool
        self.work = 0.0
        proof_work = profit_work(costs) * len(weights) * len(choices.free)
        self._is_screened = proof_work > params.screened_from
        self._pricing_work = params.screen_work if self._is_screened else proof_work
        if not iterate.estimates:
            self._price(self.choices.candidates[:0], must_prove=False)

    def round(self, upper: float, target: float) -> None:
        """`upper` is the incumbent's cost."""
        before = self.iterate
        lists, promised = self._ascend(upper, target)
        estimate = self._price(lists.candidates, must_prove=False)
        if self._is_screened and self._is_worth_proving(estimate, upper, target):
            estimate = self._price(lists.candidates, must_prove=True)
        gap = upper - estimate
        if promised - estimate > params.lost_share * gap:
            self.iterate = self.iterate.with_longer_lists()
            return
        self.iterate = self.iterate.with_more_room(self.iterate.prices >= AT_CAP * before.caps)
        if estimate - before.estimates[-1] < params.slow_share * gap:
            self.iterate = self.iterate.with_longer_memory()

    def has_proved(self, target: float) -> bool:
        return self.iterate.best is not None and self.iterate.best.bound >= target

    def prove(self) -> None:
        """Price all the candidates, if the rounds have only screened them."""
        if self._is_screened:
            self._price(self.choices.candidates[:0], must_prove=True)

    def _ascend(self, upper: float, target: float) -> tuple[Lists, float]:
        """Move the prices. Return the lists, and the bound if no other candidate existed."""
        iterate = self.iterate
        choices = self.choices
        n = len(self.weights)
        unit = upper / n  # so that float32 holds the costs
        in_unit = self.weights / unit
        caps = iterate.caps * in_unit
        least = 2 * (len(choices.opened) + choices.wanted)
        lists = listed(self.costs, in_unit, caps, self._likeliest_first(), least, iterate.entries)
        dual = Dual(
            lists=lists,
            opened=len(choices.opened),
            wanted=choices.wanted,
            outliers=self.costs.outliers,
            outlier_costs=self.costs.outlier_cost * in_unit,
            caps=caps,
            scales=iterate.scales * in_unit,
        )
        ascent = Ascent(
            prices=iterate.prices * in_unit,
            direction=iterate.direction.copy(),
            masses=iterate.masses[lists.candidates],
        )
        iteration_work = WORK.medoid_entry * len(lists.rows) + WORK.medoid_row * n
        count = int(max(params.memories / iterate.averaging, self._pricing_work / iteration_work))
        enough = (upper - ENOUGH_GAP * (upper - target)) / unit
        step = max(iterate.step, iterate.averaging)
        value, step, count = ascend(dual, ascent, float(n), enough, step, iterate.averaging, count)
        self.work += pair_work(self.costs) * n * len(lists.candidates)
        self.work += WORK.medoid_round + count * iteration_work
        masses = np.zeros(n)
        masses[lists.candidates] = ascent.masses
        prices = np.divide(ascent.prices, in_unit, out=np.zeros(n), where=in_unit > 0)
        self.iterate = replace(
            iterate, prices=prices, direction=ascent.direction, masses=masses, step=step
        )
        return lists, value * unit

    def _is_worth_proving(self, estimate: float, upper: float, target: float) -> bool:
        """On the way, a proof comes after some rounds, and must leave only a third of the gap."""
        best = self.iterate.best
        is_due = len(self.iterate.estimates) % params.root_stall_rounds == 0
        has_gained = upper - estimate < (upper - (best.bound if best else 0.0)) / 3
        return estimate >= target or (is_due and has_gained)

    def _likeliest_first(self) -> Indices:
        """Return the candidates in use, and then the others by profit, with some at random."""
        free = self.choices.free
        iterate = self.iterate
        ranks = np.argsort(np.argsort(-iterate.profits[free], kind="stable")).astype(np.float64)
        ranks = np.minimum(ranks, self.rng.permutation(len(free)) / params.random_share)
        ranks[iterate.masses[free] > params.first_averaging / 10] = -1
        return np.concatenate([self.choices.opened, free[np.argsort(ranks, kind="stable")]])

    def _price(self, in_lists: Indices, must_prove: bool) -> float:
        """Work out the candidates' profits, and return the bound, or an estimate if it screens."""
        iterate = self.iterate
        candidates = self.choices.candidates
        found = np.zeros(len(self.weights))
        is_proof = must_prove or not self._is_screened
        if is_proof:
            found[candidates] = self._profits(candidates)
        else:
            found[candidates] = self._screened_profits(in_lists)
        priced = Priced.of(
            self.costs, self.weights, self.choices, iterate.prices, found[candidates]
        )
        is_best = is_proof and not (iterate.best and iterate.best.bound >= priced.bound)
        best = priced if is_best else iterate.best
        estimates = (*iterate.estimates, priced.bound)
        self.iterate = replace(iterate, profits=found, best=best, estimates=estimates)
        return priced.bound

    def _screened_profits(self, in_lists: Indices) -> Floats:
        """Estimate them from some of the rows, and then measure the greatest on all."""
        candidates = self.choices.candidates
        n = len(self.weights)
        pairs = params.screen_work / profit_work(self.costs)
        rows = np.sort(self.rng.choice(n, math.ceil(pairs / len(candidates)), replace=False))
        rough = self._profits(candidates, rows) * (n / len(rows))
        leading = np.argsort(-rough)[: max(int(pairs / n / 2), 4 * self.choices.wanted)]
        is_measured = np.isin(candidates, np.concatenate([in_lists, self.choices.opened]))
        is_measured[leading] = True
        measured = self._profits(candidates[is_measured])
        rough = np.minimum(rough, np.median(measured))
        rough[is_measured] = measured
        return rough

    def _profits(self, candidates: Indices, rows: Indices | None = None) -> Floats:
        pairs = len(candidates) * len(self.weights if rows is None else rows)
        self.work += profit_work(self.costs) * pairs
        return profits(self.costs, self.weights, self.iterate.prices, candidates, self.pool, rows)
