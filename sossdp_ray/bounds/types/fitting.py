"""Look for the prices with the highest bound. All figures here are estimates.

The bound is the sum of the prices, less each cluster's greatest profit. For a cluster with a mean,
that is taken as a soft maximum over a pool of centres, of which each type has its own.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, minimize

from sossdp_ray.bounds.types.knapsacks import violated_set
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.problem import ClusterType, TypedProblem
from sossdp_ray.bounds.types.profits import MOST_MULTIPLIER, Payers, cell_profits, profit
from sossdp_ray.bounds.types.rules import TypedRules
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping

TOLERANCE = 1e-6  # of a profit, in temperatures
LEAST_MASS = 1e-4  # of a centre that stays in the pool whatever its profit


@dataclass
class Pool:
    """Centres for one type, with their multipliers and their masses in the fractional solution."""

    number: int  # of the type
    kind: ClusterType
    centres: Floats
    multipliers: Floats
    masses: Floats
    paying: Floats  # by centre: the weight that pays it
    level: float = 0.0  # the highest profit that is known, less its shifts


@dataclass(frozen=True)
class Profits:
    smoothed: Floats
    bounds: Floats
    slopes: Singles  # clusters x n: how much of each point a cluster takes


class Fit:
    """`means` are those of the incumbent, by label."""

    def __init__(self, problem: TypedProblem, means: Floats, rng: np.random.Generator) -> None:
        self.problem = problem
        self.rng = rng
        self.temperature = params.first_temperature
        self.estimate = 0.0  # what a fine cover would prove, if the pools miss nothing
        self.work = 0.0
        self._columns = np.ascontiguousarray(problem.points.T)
        self.fixed_multipliers = np.zeros_like(problem.fixed_most)
        self.rules = TypedRules.none(len(self._columns))
        self.shifts = np.empty(0)  # by rule
        self.penalties = np.empty(0)  # by knapsack cut: for a cluster that holds none of its rows
        self.pools = []
        costs = [*problem.fixed_costs[: len(means) - sum(len(t.labels) for t in problem.types)]]
        for number, kind in enumerate(problem.types):
            own = means[kind.labels]
            blank = np.zeros((len(own), len(kind.most)))
            self.pools.append(Pool(number, kind, own, blank, np.ones(len(own)), np.zeros(len(own))))
            squares = (np.square(problem.points - mean).sum(axis=1) for mean in own)
            costs += [problem.weights * each + problem.scatters for each in squares]
        least = np.minimum(np.min(costs, axis=0), 1.0)
        # The size of a point's price. One with no weight may still have loads, and so a price.
        self._sizes = (problem.weights + 1 / len(least)) / 2 + least
        self.prices = least + self._sizes / 2

    def copy(self, rng: np.random.Generator) -> "Fit":
        fit = copy.copy(self)
        fit.rng = rng
        fit.fixed_multipliers = self.fixed_multipliers.copy()
        fit.pools = [replace(pool, multipliers=pool.multipliers.copy()) for pool in self.pools]
        return fit

    def take_on(self, rules: TypedRules) -> None:
        """Go on under these rules, which begin with the present ones."""
        self.shifts = np.pad(self.shifts, (0, len(rules) - len(self.rules)))
        self.rules = rules
        if not len(rules):
            return
        for pool in self.pools:
            heaviest = pool.centres[pool.masses.argsort()[-params.new_centres :]]
            self.admit(pool, rules.boxes.across_the_last(heaviest))

    def add_knapsack(self) -> bool:
        """Add a knapsack cut that the fractional solution violates, if there is one."""
        leaving_out = self.problem.leaving_out
        if not leaving_out or len(self.penalties) >= params.most_knapsacks:
            return False
        payers = self.payers(self.prices)
        *of_fixed, left_out = self.fixed_profits(self.prices).slopes
        taken = [self._profits(payers, p.kind, p.centres, p.multipliers).slopes for p in self.pools]
        masses = np.concatenate([np.ones(len(of_fixed)), *(pool.masses for pool in self.pools)])
        members = violated_set(leaving_out, left_out, np.vstack([*of_fixed, *taken]), masses)
        if not len(members):
            return False
        self.problem = self.problem.with_knapsack(members)
        self.penalties = np.append(self.penalties, 0.0)
        self.fixed_multipliers = np.pad(self.fixed_multipliers, ((0, 0), (0, 1)))
        for pool, kind in zip(self.pools, self.problem.types, strict=True):
            pool.kind = kind
            pool.multipliers = np.pad(pool.multipliers, ((0, 0), (0, 1)))
        return True

    def payers(self, prices: Floats) -> Payers:
        caps = np.full(len(self.problem.loads), MOST_MULTIPLIER)
        caps[self.problem.knapsacks] = self.penalties / self.problem.quotas
        return Payers(
            columns=self._columns,
            weights=self.problem.weights,
            prices=prices - self.problem.scatters,
            widths=params.hinge_width * self.temperature * self._sizes,
            loads=self.problem.loads,
            caps=caps,
            tolerance=TOLERANCE * self.temperature,
        )

    def round(self, means: Floats) -> float:
        """Raise the dual, and add centres. Return what those take off the bound."""
        for pool in self.pools:
            if len(pool.centres) == len(pool.kind.labels):  # it has only the incumbent's
                for _ in range(params.first_admissions):
                    self.admit(pool, self._starts(pool))
            self.admit(pool, means)
        self._ascend()
        missed = sum(self.admit(pool, self._starts(pool)) for pool in self.pools)
        earned = sum(len(pool.kind.labels) * pool.level for pool in self.pools)
        earned += float(self.shifts @ self.rules.boxes.counts)
        earned += self.problem.most_shortfall * self.penalties.sum()
        self.estimate = float(
            self.prices.sum() - earned - self.fixed_profits(self.prices).bounds.sum()
        )
        return missed

    def fixed_profits(self, prices: Floats) -> Profits:
        """Return those of the clusters that have no mean to fit."""
        problem = self.problem
        payers = self.payers(prices)
        slopes = np.empty(problem.fixed_costs.shape, np.float32)
        profits = np.empty((2, len(slopes)))
        for at, costs in enumerate(problem.fixed_costs):
            multipliers = self.fixed_multipliers[at]
            profits[:, at] = profit(
                payers, problem.fixed_most[at], prices - costs, multipliers, slopes[at]
            )
        return Profits(profits[0], profits[1], slopes)

    def admit(self, pool: Pool, starts: Floats) -> float:
        """Let these centres climb, and keep the best. Return what they take off the bound."""
        payers = self.payers(self.prices)
        multipliers = np.zeros((len(starts), len(pool.kind.most)))
        path = [np.ascontiguousarray(starts)]
        for _ in range(params.climbs):
            shares = self._profits(payers, pool.kind, path[-1], multipliers).slopes * payers.weights
            totals = shares.sum(axis=1, keepdims=True)
            moments = shares @ self.problem.points
            means = np.divide(moments, totals, out=path[-1].copy(), where=totals > 0)
            path.append(self.rules.boxes.held_back(path[-1], means))
        old = len(pool.centres)
        centres = np.vstack([pool.centres, path[0], path[1], path[-1]])
        multipliers = np.vstack([pool.multipliers, *[multipliers] * 3])
        masses = np.append(pool.masses, np.zeros(3 * len(starts)))
        profits = self._profits(payers, pool.kind, centres, multipliers)
        counted = self.rules.counted(pool.number, centres)
        smoothed = profits.smoothed - self.shifts @ counted
        kept = self._worth_keeping(centres, counted, smoothed, masses, len(pool.kind.labels))
        pool.centres = centres[kept]
        pool.multipliers = multipliers[kept]
        pool.masses = masses[kept]
        pool.paying = profits.slopes[kept] @ payers.weights
        pool.level = float((profits.bounds - self.shifts @ counted).max())
        return len(pool.kind.labels) * float(smoothed.max() - smoothed[:old].max())

    def _worth_keeping(
        self, centres: Floats, counted: Floats, profits: Floats, masses: Floats, count: int
    ) -> Indices:
        """Return the centres with most mass, and then the best one in each cell of a grid."""
        room = params.pool_size * (count + 1)
        heaviest = np.argsort(-masses)[: room // 2]
        heavy = heaviest[masses[heaviest] >= LEAST_MASS]
        step = np.sqrt(self.temperature) / 2  # so that a profit changes little across a cell
        ranked = np.argsort(-profits, kind="stable")
        cells = np.floor(centres[ranked] / step + self.rng.random(centres.shape[1]))
        cells = np.column_stack([cells, self.rng.random(len(counted)) @ counted[:, ranked]])
        best = ranked[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
        return np.concatenate([heavy, best[~np.isin(best, heavy)]])[:room]

    def _starts(self, pool: Pool) -> Floats:
        """Return some points, and centres with mass that are moved by steps of all sizes."""
        count = params.new_centres * (len(pool.kind.labels) + 1) // 2
        points = self.problem.points
        drawn = points[self.rng.choice(len(points), count, p=self._sizes / self._sizes.sum())]
        chances = pool.masses + 1e-9
        used = pool.centres[self.rng.choice(len(chances), count, p=chances / chances.sum())]
        lengths = self.temperature ** (self.rng.random((count, 1)) / 2)
        steps = lengths * self.rng.normal(size=used.shape) / np.sqrt(points.shape[1])
        return np.vstack([drawn, used + steps])

    def _ascend(self) -> None:
        """A proximal term keeps the dual near that for which the pools were made."""
        n = len(self.prices)
        signs = self.rules.boxes.signs
        positive = np.append(signs * self.shifts, self.penalties)
        anchors = np.append(self.prices, positive)
        sizes = np.append(self._sizes, params.shift_reach * (positive + self.temperature))
        scales = np.sqrt(
            self.temperature * np.append(self._sizes, np.full(len(positive), params.shift_scale))
        )
        counted = [self.rules.counted(pool.number, pool.centres) for pool in self.pools]

        def negated_dual(steps: Floats) -> tuple[float, Floats]:
            moves = scales * steps
            self.prices, unsigned = np.split(anchors + moves, [n])
            unsigned, self.penalties = np.split(np.maximum(unsigned, 0), [len(signs)])
            self.shifts = signs * unsigned
            value, gradient = self._dual(counted)
            value -= moves @ (moves / sizes) / 2
            return -value, -scales * (gradient - moves / sizes)

        def stop_if_asked(steps: Floats) -> None:
            if stopping.is_requested():
                raise StopIteration

        found = minimize(
            negated_dual,
            np.zeros(len(anchors)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(np.append(np.full(n, -np.inf), -anchors[n:] / scales[n:]))
            if len(positive)
            else None,
            callback=stop_if_asked,
            options={"maxiter": params.steps, "maxfun": 2 * params.steps, "ftol": 0, "gtol": 0},
        )
        negated_dual(found.x)

    def _dual(self, counted: list[Floats]) -> tuple[float, Floats]:
        """Return the smoothed dual and its gradient, and set the pools' masses.

        `counted` has, for each pool, which rules count which of its centres.
        """
        boxes = self.rules.boxes
        payers = self.payers(self.prices)
        fixed = self.fixed_profits(self.prices)
        value = self.prices.sum() - fixed.smoothed.sum() - self.shifts @ boxes.counts
        uncovered = 1.0 - fixed.slopes.sum(axis=0, dtype=float)
        excesses = -boxes.counts
        value -= self.problem.most_shortfall * self.penalties.sum()
        shortfalls = self._shortfalls(fixed.slopes[:-1]).sum(axis=0) - self.problem.most_shortfall
        blur = self.temperature / self.problem.cluster_count
        for pool, inside in zip(self.pools, counted, strict=True):
            profits = self._profits(payers, pool.kind, pool.centres, pool.multipliers)
            smoothed = profits.smoothed - self.shifts @ inside
            shares = np.exp((smoothed - smoothed.max()) / blur)
            pool.masses = len(pool.kind.labels) * shares / shares.sum()
            value -= len(pool.kind.labels) * (smoothed.max() + blur * np.log(shares.sum()))
            uncovered -= (
                np.where(pool.masses > 1e-9, pool.masses, 0).astype(np.float32) @ profits.slopes
            )
            excesses = excesses + inside @ pool.masses
            shortfalls += pool.masses @ self._shortfalls(profits.slopes)
        self.work += WORK.typed_step + WORK.typed_point * len(uncovered)
        return float(value), np.concatenate([uncovered, boxes.signs * excesses, shortfalls])

    def _shortfalls(self, slopes: Singles) -> Floats:
        """Return clusters x knapsack cuts: the share of the quota that the cluster lacks."""
        held = -(slopes @ self.problem.loads[self.problem.knapsacks].T.astype(np.float32))
        return np.maximum(1 - held / self.problem.quotas, 0)

    def _profits(
        self, payers: Payers, kind: ClusterType, centres: Floats, multipliers: Floats
    ) -> Profits:
        slopes = np.empty((len(centres), len(payers.prices)), np.float32)
        smoothed, bounds = cell_profits(payers, kind.most, centres, centres, multipliers, slopes)
        self.work += WORK.typed_step + len(centres) * cell_work(payers, kind)
        return Profits(smoothed, bounds, slopes)


def cell_work(payers: Payers, kind: ClusterType) -> float:
    passes = 4 + len(payers.columns) + 4 * np.count_nonzero(kind.most < 1)
    return float(WORK.typed_entry * passes * (len(payers.prices) + 50))
