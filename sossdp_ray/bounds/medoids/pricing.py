"""Raise one node's bound, in rounds: list the likeliest candidates, ascend, and price them all."""

from dataclasses import dataclass, field, replace

import numpy as np

from sossdp_ray.bounds.medoids.bound import Choices, Priced, highest_prices
from sossdp_ray.bounds.medoids.lists import listed, pair_work, profits
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.bounds.medoids.volume import Ascent, Dual, ascend
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.search.work import WORK
from sossdp_ray.system.threads import ThreadPool


@dataclass(frozen=True)
class Iterate:
    """What one task of a node leaves for the next, and for its children. Arrays are by row."""

    prices: Floats
    scales: Floats  # about the range of each price
    direction: Floats
    masses: Floats  # the fractional solution
    profits: Floats  # at the prices; estimates, if the candidates were screened
    step: float
    entries: float  # that the lists may hold
    best: Priced | None = None  # for this node
    estimates: tuple[float, ...] = field(default=())  # of the bound, after each of its rounds

    @classmethod
    def first(cls, costs: MedoidCosts, weights: Floats, medoids: Indices) -> "Iterate":
        """Start a little above each row's cost at these medoids."""
        own, second = costs.nearest(medoids, ranks=2).costs.T
        marks = costs.marks(medoids).astype(np.float64)
        capped = np.minimum(own, highest_prices(costs, weights, own))
        usual = np.average(capped, weights=weights)
        scales = np.minimum(second, 2 * capped + 2 * usual) + usual / 100
        prices = np.minimum(capped + 0.2 * scales, np.maximum(second, capped))
        return cls(
            prices,
            scales,
            np.zeros(len(own)),
            marks,
            marks,
            params.first_step,
            params.first_entries,
        )

    @property
    def nbytes(self) -> int:
        return 7 * self.prices.nbytes

    def for_children(self) -> "Iterate":
        prices = self.best.prices if self.best else self.prices
        return replace(self, prices=prices, step=params.first_step, best=None, estimates=())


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
        self._is_screened = len(weights) * len(choices.free) > params.screened_from
        if not iterate.estimates:
            self._price(self.choices.candidates[:0], must_prove=False)

    def round(self, upper: float, target: float, iterations: int) -> None:
        """`upper` is the incumbent's cost."""
        iterate = self.iterate
        choices = self.choices
        in_unit = self.weights * (len(self.weights) / upper)  # so that float32 holds the costs
        caps = (iterate.prices + params.reach * iterate.scales) * in_unit
        needed = len(choices.opened) + choices.wanted
        lists = listed(
            self.costs, in_unit, caps, self._likeliest_first(), 2 * needed, iterate.entries
        )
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
            iterate.prices * in_unit, iterate.direction.copy(), iterate.masses[lists.candidates]
        )
        n = float(len(caps))
        enough = n * (1 - 0.8 * (1 - target / upper))
        step = max(iterate.step, params.least_step)
        value, step = ascend(dual, ascent, n, enough, step, params.averaging, iterations)
        self.work += pair_work(self.costs) * n * len(lists.candidates) + WORK.medoid_round
        self.work += iterations * (WORK.medoid_entry * len(lists.rows) + WORK.medoid_row * n)
        masses = np.zeros(len(caps))
        masses[lists.candidates] = ascent.masses
        prices = np.divide(ascent.prices, in_unit, out=np.zeros(len(caps)), where=in_unit > 0)
        self.iterate = replace(
            iterate, prices=prices, direction=ascent.direction, masses=masses, step=step
        )
        estimate = self._price(lists.candidates, must_prove=False)
        if self._is_screened and self._is_worth_proving(estimate, upper, target):
            estimate = self._price(lists.candidates, must_prove=True)
        if value / n * upper - estimate > params.lost_share * (upper - estimate):
            entries = min(iterate.entries * params.entries_growth, params.most_entries)
            self.iterate = replace(self.iterate, entries=entries)

    def has_proved(self, target: float) -> bool:
        return self.iterate.best is not None and self.iterate.best.bound >= target

    def prove(self) -> None:
        """Price all the candidates, if the rounds have only screened them."""
        if self._is_screened:
            self._price(self.choices.candidates[:0], must_prove=True)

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
        ranks[iterate.masses[free] > params.averaging / 10] = -1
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
        rows = np.sort(
            self.rng.choice(n, int(params.screened_pairs / len(candidates)), replace=False)
        )
        rough = self._profits(candidates, rows) * (n / len(rows))
        leading = np.argsort(-rough)[: max(int(params.screened_pairs / n), 4 * self.choices.wanted)]
        is_measured = np.isin(candidates, np.concatenate([in_lists, self.choices.opened]))
        is_measured[leading] = True
        measured = self._profits(candidates[is_measured])
        rough = np.minimum(rough, np.median(measured))
        rough[is_measured] = measured
        return rough

    def _profits(self, candidates: Indices, rows: Indices | None = None) -> Floats:
        self.work += (
            pair_work(self.costs) * len(candidates) * len(self.weights if rows is None else rows)
        )
        return profits(self.costs, self.weights, self.iterate.prices, candidates, self.pool, rows)
