"""Look for the prices with the highest bound. All figures here are estimates.

The points are scaled to a total weight of 1 and a first incumbent that costs 1. Each round raises
the smoothed dual on a pool of centres, lets new centres climb against the new prices, and lowers
the temperature if they found little that the pool had missed.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sossdp_ray.bounds.prices import lbfgs
from sossdp_ray.bounds.prices.binding import load_multipliers
from sossdp_ray.bounds.prices.coarsening import Coarse
from sossdp_ray.bounds.prices.dual import Masses, Shard, SmoothedDual
from sossdp_ray.bounds.prices.frame import Mapped
from sossdp_ray.bounds.prices.neighbours import ProfitSurvey
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.bounds.prices.rules import BoxRules
from sossdp_ray.bounds.prices.sharding import Near, sharded
from sossdp_ray.heuristics.kmeans import influence
from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.work import WORK
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.threads import ONE_THREAD, ThreadPool


@dataclass(frozen=True)
class DualIterate:
    """Where a fit stands, from which another can go on."""

    prices: Floats  # of all the mapped points
    pool: Floats  # centres x d
    masses: Floats  # by centre; with the pool, the fractional solution
    roots: Floats  # by rule; its multiplier is the square, over k
    temperature: float

    @classmethod
    def first(cls, mapped: Mapped, means: Floats) -> "DualIterate":
        """Prices between each point's nearest two `means`, such that all those earn alike."""
        distances, nearest = KDTree(means).query(mapped.points, [1, min(2, len(means))])
        own = np.square(distances[:, 0])
        room = np.diff(np.square(distances), axis=1)[:, 0]
        if mapped.is_limited:
            squares = _charged_squares(mapped, means)
            nearest = np.argsort(squares, axis=1)[:, [0, min(1, len(means) - 1)]]
            own, second = np.take_along_axis(squares, nearest, axis=1).T
            room = second - own
        losses = np.bincount(nearest[:, 0], mapped.weights * room)[nearest[:, 0]] + 1e-30
        prices = own + room * (min(params.first_premium * losses.min(), 1.0) / losses)
        return cls(prices, means, np.ones(len(means)), np.empty(0), params.first_temperature)

    def arrays(self) -> Arrays:
        """Of a root's, which has no rules."""
        named = {"prices": self.prices, "pool": self.pool, "masses": self.masses}
        return named | {"temperature": np.array([self.temperature])}

    @classmethod
    def restored(cls, n: int, d: int, saved: Saved) -> "DualIterate":
        masses = saved.reals("masses", (-1,), 0, n)
        saved.require("masses", masses.any())
        return cls(
            prices=saved.reals("prices", (n,), -1e30, 1e30),
            pool=saved.reals("pool", (len(masses), d), -1e12, 1e12),
            masses=masses,
            roots=np.empty(0),
            temperature=float(saved.reals("temperature", (1,), params.least_temperature, 1e12)[0]),
        )


@dataclass(frozen=True)
class _Ascended:
    """The last ascent's dual, with the pool that it was for and the masses that it gave."""

    dual: SmoothedDual
    shards: list[Shard]
    pool: Floats
    masses: Floats


class Fit:
    """`means` are those of the incumbent, and `costly_cells` places where a cover had to repair."""

    def __init__(
        self,
        mapped: Mapped,
        rules: BoxRules,
        means: Floats,
        start: DualIterate,
        rng: np.random.Generator,
        threads: ThreadPool = ONE_THREAD,
    ) -> None:
        self._threads = threads
        self.mapped = mapped
        self.rules = rules
        self.means = means
        self.rng = rng
        self.k = mapped.k
        self.pool = start.pool
        self.masses = start.masses
        self.temperature = start.temperature
        first_roots = np.full(len(rules) - len(start.roots), np.sqrt(self.temperature))
        self.roots = np.append(start.roots, first_roots)
        self._has_new_rule = len(first_roots) > 0
        self.paying = np.zeros(len(self.pool))  # by centre: the weight that pays it
        self.mean_masses = start.masses  # over the last ascent, and so steadier
        self._uses = start.masses  # by centre: its masses in the last few rounds
        self.level = 0.0  # the fractional solution's mean profit, less its centres' shifts
        self.estimate = 0.0  # what a fine cover would prove, if the pool misses nothing
        self.missed = np.inf  # what its repairs would cost, which is taken off that
        self._surprise = 0.0  # the part of that which the last round's new centres added
        self.work = 0.0
        self._coarsen(start.prices)

    @property
    def shifts(self) -> Floats:
        """By rule: how much more a cluster may earn inside its box."""
        return self.rules.signs * np.square(self.roots) / self.k

    @property
    def estimated(self) -> float:
        """The prices' bound, if no cluster earned more than the fractional solution's mean."""
        return self.estimate + self.missed

    def iterate(self) -> DualIterate:
        prices = self._start
        if last := self._ascended:
            centres = partial(
                self._sharded.marginal_centres,
                last.dual,
                last.shards,
                self._prices,
                last.pool,
                last.masses,
            )
            prices = self.coarse.refined(self._prices, centres)
        return DualIterate(prices, self.pool, self.masses, self.roots, self.temperature)

    def round(self, costly_cells: Floats, is_thorough: bool) -> None:
        """One that `is_thorough` takes more steps, the colder it is."""
        if self.coarse.is_too_coarse(self.temperature):
            self._coarsen(self.iterate().prices)
        if self._ascended is None and len(self.pool) <= self.k:
            for _ in range(2):
                self._admit(self._starts())
        if self._has_new_rule:
            self._has_new_rule = False
            used = self.pool[np.unique(_drawn(np.cumsum(self.masses), self.batch, self.rng))]
            self._admit(self.rules.across_the_last(used))
        if len(costly_cells):
            self._admit(np.ascontiguousarray(costly_cells))
        growth = np.sqrt(params.thorough_temperature / self.temperature) if is_thorough else 1
        least = params.limited_lbfgs_steps if self.mapped.is_limited else params.lbfgs_steps
        self._ascend(int(np.clip(growth * least, least, params.most_lbfgs_steps)))
        self._admit(self._starts())
        self.work += WORK.fit_round

    def cool(self, least: float) -> None:
        if self._surprise < params.cooling_gain * self.temperature:
            self.temperature = max(params.cooling * self.temperature, min(least, self.temperature))
        elif self._surprise > params.warming_gain * self.temperature:
            self.temperature = min(self.temperature / params.cooling, params.first_temperature)

    @property
    def batch(self) -> int:
        """How many new centres are tried at once."""
        return params.new_centres + params.new_centres_per_cluster * self.k

    def _coarsen(self, prices: Floats) -> None:
        self.coarse = Coarse.of(self.mapped, self.temperature)
        self._start = prices
        self._prices = self.coarse.averaged(prices)
        self._sharded = sharded(self.coarse, self._threads)
        self._ascended: _Ascended | None = None
        blocks = self.coarse.blocks
        distances, labels = KDTree(self.means).query(blocks.points)
        self._squares = np.square(distances)  # by group: from the nearest of the `means`
        self._chances = np.cumsum(influence(blocks.weights, labels, self._squares))
        self.work += self.coarse.work

    def _ascend(self, steps: int) -> None:
        blocks = self.coarse.blocks
        rules = self.rules
        sizes = self._prices + 1
        self.pool = pool = np.vstack([self.means, self.pool])  # or a price could rise for nothing
        moves = sizes * (params.list_margin + np.sqrt(self.temperature))
        shards = self._sharded.shards(self._prices, moves, pool)
        # Under limits most of a price may be a charge for load, which says nothing of its margins.
        spans = np.minimum(sizes, 1 + 2 * self._squares) if self.mapped.is_limited else sizes
        dual = SmoothedDual(
            weights=blocks.weights,
            k=self.k,
            temperature=self.temperature,
            widths=params.hinge_width * self.temperature * spans,
            anchors=self._prices,
            pulls=1 / sizes,
            pairs=self.coarse.pairs,
            pair_squares=self._pair_squares(pool).astype(np.float32),
            inside=rules.inside(pool),
            signs=rules.signs,
            counts=rules.counts,
            rule_anchors=np.abs(self.shifts),
            rule_pulls=params.rule_proximal_weight / (np.abs(self.shifts) + 10 * self.temperature),
        )
        n = len(sizes)
        least_root = np.sqrt(params.least_rule_shift * self.temperature)
        variables = np.append(self._prices, np.maximum(self.roots, least_root))
        rule_scales = np.full(len(rules), params.rule_step_scale * self.temperature * self.k)
        scales = np.append(dual.widths / blocks.weights, rule_scales)
        masses = Masses(last=np.empty(len(pool)), mean=np.zeros(len(pool)))
        ascent = lbfgs.start_ascent(variables, scales, steps)
        self._sharded.ascend(dual, shards, ascent, masses)
        self.masses, self.mean_masses = masses
        self._prices = np.maximum(ascent.variables[:n], 0)
        self.roots = np.minimum(
            np.abs(ascent.variables[n:]), np.sqrt(params.most_rule_shift * self.k)
        )
        earlier_uses = np.append(np.zeros(len(self.means)), self._uses)
        self._uses = self.masses + params.mass_decay * earlier_uses
        self._ascended = _Ascended(dual, shards, pool, self.masses)
        entries = sum(map(_entries, shards)) + 10 * dual.pair_squares.size + 40 * len(pool)
        passes = int(ascent.progress["evaluations"]) + 4 + pool.shape[1]
        self.work += passes * (entries * WORK.fit_entry + n * WORK.fit_point)

    def _starts(self) -> Floats:
        """Return some points, and centres with mass that are moved by steps of all sizes."""
        count = self.batch
        points = self.coarse.blocks.points
        drawn = points[_drawn(self._chances, count + count // 2, self.rng)]
        used = self.pool[_drawn(np.cumsum(self.masses), count, self.rng)]
        ways = drawn[:count] - used
        ways /= np.linalg.norm(ways, axis=1)[:, None] + 1e-30
        ways += self.rng.normal(size=ways.shape) / np.sqrt(ways.shape[1])
        steps = self.temperature ** (self.rng.random((count, 1)) / 2)
        return np.vstack([drawn[count:], used + steps * ways])

    def _admit(self, starts: Floats) -> None:
        """Let these centres climb, keep the best of them and the pool, and estimate the bound."""
        blocks = self.coarse.blocks
        path = [starts]
        near = self._sharded.near(1.3 * self._prices + 0.1, starts)
        for _ in range(params.centre_climbs):
            climbed = self._survey(path[-1], near).means
            path.append(self.rules.held_back(path[-1], climbed))
        centres = np.vstack([self.pool, path[1], path[-1]])
        profits, paying, _, _ = self._survey(centres, self._sharded.near(self._prices, centres))
        pairs = self.coarse.pairs
        inside = self.rules.inside(centres)
        margins = self._prices[pairs, None] - self._pair_squares(centres)
        profits -= np.maximum(blocks.weights[pairs, None] * margins, 0).min(axis=1).sum(axis=0)
        profits -= self.shifts @ inside
        masses = np.append(self.masses, np.zeros(2 * len(starts)))
        self._estimate(centres, profits, masses)

        kept, heirs = _apart(centres, profits, paying, inside, self.temperature / self.k, self.rng)

        def inherited(amounts: Floats) -> Floats:
            return np.bincount(heirs[: len(amounts)], amounts, len(kept)).astype(float)

        uses = inherited(self._uses)
        room = params.pool_size + params.pool_size_per_cluster * self.k
        is_spare = uses <= (np.sort(uses)[-room // 2] if len(uses) > room else 0)
        best = np.lexsort((-profits[kept], is_spare))[:room]
        self._uses = uses[best]
        self.mean_masses = inherited(self.mean_masses)[best]
        self.pool = centres[kept[best]]
        self.paying = paying[kept[best]]
        self.masses = inherited(masses)[best] + 1e-12

    def _estimate(self, centres: Floats, profits: Floats, masses: Floats) -> None:
        """A repair around each of the incumbent's centres costs the greatest excess there."""
        self.level = float(masses @ profits / self.k)
        above = np.flatnonzero(profits > self.level)
        homes = KDTree(self.means).query(centres[above])[1]
        excesses = np.zeros(len(self.means))
        is_old = above < len(self.pool)
        np.maximum.at(excesses, homes[is_old], profits[above[is_old]] - self.level)
        known = excesses.sum()
        np.maximum.at(excesses, homes, profits[above] - self.level)
        self._surprise = excesses.sum() - known
        total = self.coarse.blocks.weights @ self._prices + self.coarse.scatter
        self.missed = float(excesses.sum())
        earned = self.k * self.level + self.shifts @ self.rules.counts + self.mapped.tilting
        self.estimate = float(total - earned - self.missed)

    def _survey(self, centres: Floats, near: Near) -> ProfitSurvey:
        found = self._sharded.survey(self._prices, centres, near)
        work = found.entries * WORK.fit_entry
        if self.mapped.is_limited:
            self.work += 2 * work
        else:
            self.work += (2 + centres.shape[1]) * (work + len(self._prices) * 1e-8)
        return found

    def _pair_squares(self, centres: Floats) -> Floats:
        ends = self.coarse.blocks.points[self.coarse.pairs.ravel()]
        return cdist(ends, centres, "sqeuclidean").reshape(-1, 2, len(centres))


def _entries(shard: Shard) -> int:
    """Plain ones that take as long."""
    entries = len(shard.lists.squares) + WORK.block_entry_factor * len(shard.lists.sure.centres)
    return entries + WORK.limited_entry_factor * len(shard.reaches.squares)


def _charged_squares(mapped: Mapped, means: Floats) -> Floats:
    """Points x means: squared distances, plus charges under which the nearest keep the limits."""
    limit = mapped.limit
    k = len(means)
    load_limit = LinearLimit(limit.ratios * mapped.weights, limit.low, limit.high)
    multipliers = load_multipliers(
        Instance(mapped.points, mapped.weights, NO_PAIRS, k, load_limit), means
    )
    charges = np.outer(limit.ratios, np.maximum(multipliers + limit.tilt, 0))
    return cdist(mapped.points, means, "sqeuclidean") + charges


def _drawn(cumulated: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Indices drawn by the chances whose running sums are given, evenly and in random order."""
    places = (rng.permutation(count) + rng.random()) * (cumulated[-1] / count)
    return np.minimum(np.searchsorted(cumulated, places), len(cumulated) - 1)


def _apart(
    centres: Floats,
    profits: Floats,
    paying: Floats,
    inside: Floats,
    resolution: float,
    rng: np.random.Generator,
) -> tuple[Indices, Indices]:
    """The best centre in each cell of a grid, and for each centre the place of its cell's best.

    Across a cell, a profit changes by about `resolution`. So they are small where much pays.
    """
    d = centres.shape[1]
    powers = np.round(np.log2(resolution / np.maximum(paying, resolution)) / 2)[:, None]
    cells = np.column_stack([np.floor(centres / 2**powers + rng.random(d)), powers, inside.T])
    keys = cells.astype(np.int64) @ rng.integers(1 << 62, size=cells.shape[1])
    order = np.argsort(-profits)
    _, firsts, places = np.unique(keys[order], return_index=True, return_inverse=True)
    heirs = np.empty_like(places)
    heirs[order] = places
    return order[firsts], heirs
