"""A fit's passes over its points and centres, cut into one *shard* for each thread.

A shard has some blocks of points or, under limits on load, some centres, since each centre's
multiplier depends on all that pay it.
"""

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np

from sossdp_ray.bounds.prices import dual as duals
from sossdp_ray.bounds.prices import lbfgs, neighbours, reaches
from sossdp_ray.bounds.prices.coarsening import Coarse
from sossdp_ray.bounds.prices.dual import Masses, Shard, SmoothedDual
from sossdp_ray.bounds.prices.neighbours import NO_LISTS, Blocks, ProfitSurvey
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.threads import ThreadPool

Near = list[tuple[Indices, Indices]]  # by shard: what `near_centres` gives


def sharded(coarse: Coarse, threads: ThreadPool) -> "Sharded":
    kind = _ByCentres if coarse.mapped.is_limited else _ByBlocks
    return kind(coarse, threads)


class Sharded(ABC):
    def __init__(self, coarse: Coarse, threads: ThreadPool) -> None:
        self.blocks = coarse.blocks
        self.threads = threads

    @abstractmethod
    def near(self, reaches: Floats, centres: Floats) -> Near:
        """For surveys of centres at about these places, at prices up to `reaches`."""

    @abstractmethod
    def survey(self, prices: Floats, centres: Floats, near: Near) -> ProfitSurvey: ...

    @abstractmethod
    def shards(self, prices: Floats, moves: Floats, centres: Floats) -> list[Shard]:
        """Which points may pay which centres, if the prices move so far."""

    @abstractmethod
    def marginal_centres(
        self,
        dual: SmoothedDual,
        shards: list[Shard],
        prices: Floats,
        centres: Floats,
        masses: Floats,
    ) -> Floats:
        """For each point, the mean of the centres that set its price, with any multipliers."""

    @abstractmethod
    def _fill_coverage(
        self,
        dual: SmoothedDual,
        shards: list[Shard],
        prices: Floats,
        masses: Floats,
        covered: Floats,
    ) -> None: ...

    def ascend(
        self, dual: SmoothedDual, shards: list[Shard], ascent: lbfgs.Ascent, masses: Masses
    ) -> None:
        """As `dual.ascend` does on one shard."""
        if len(shards) == 1:
            duals.ascend(dual, shards[0], ascent, masses)
            return
        while ascent.progress["steps_left"]:
            value, new = self._evaluate(dual, shards, ascent.trial, ascent.trial_gradient)
            if lbfgs.advance(ascent, value):
                duals.record(masses, new, ascent)

    def _evaluate(
        self, dual: SmoothedDual, shards: list[Shard], variables: Floats, gradient: Floats
    ) -> tuple[float, Floats]:
        """The value and the masses, as `dual.evaluate` has them on one shard."""
        places = range(len(shards))
        prices = variables[: len(dual.weights)]
        profits = np.empty((len(shards), dual.inside.shape[1]))
        self.threads.map(lambda at: duals.earn(dual, shards[at], prices, profits[at]), places)
        masses = profits.sum(axis=0)
        value = duals.soft_maximum(dual, variables, masses)
        self._fill_coverage(dual, shards, prices, masses, gradient)
        return value + duals.differentiate(dual, variables, masses, gradient), masses

    def _spans(self, size: int, useful: int) -> list[slice]:
        count = max(min(self.threads.threads, useful, size), 1)
        return [slice(*ends) for ends in pairwise(size * at // count for at in range(count + 1))]


class _ByBlocks(Sharded):
    """The shards have no point in common, so they can fill one array."""

    def near(self, reaches: Floats, centres: Floats) -> Near:
        return self.threads.map(
            lambda blocks: neighbours.near_centres(blocks, reaches, centres), self._parts
        )

    def survey(self, prices: Floats, centres: Floats, near: Near) -> ProfitSurvey:
        parts = self.threads.map(
            lambda each: neighbours.survey(each[0], prices, centres, *each[1]),
            list(zip(self._parts, near, strict=True)),
        )
        if len(parts) == 1:
            return parts[0]
        paying = np.sum([part.paying for part in parts], axis=0)
        pulls = np.sum([part.paying[:, None] * (part.means - centres) for part in parts], axis=0)
        return ProfitSurvey(
            profits=np.sum([part.profits for part in parts], axis=0),
            paying=paying,
            means=centres + pulls / np.where(paying > 0, paying, 1)[:, None],
            entries=sum(part.entries for part in parts),
        )

    def shards(self, prices: Floats, moves: Floats, centres: Floats) -> list[Shard]:
        lowest = prices - moves
        highest = prices + moves

        def shard(blocks: Blocks) -> Shard:
            near = neighbours.near_centres(blocks, highest, centres)
            return Shard(blocks, neighbours.measured(blocks, lowest, highest, centres, *near))

        return self.threads.map(shard, self._parts)

    def marginal_centres(
        self,
        dual: SmoothedDual,
        shards: list[Shard],
        prices: Floats,
        centres: Floats,
        masses: Floats,
    ) -> Floats:
        means = np.empty_like(self.blocks.points)
        self.threads.map(
            lambda shard: duals.marginal_centres(dual, shard, prices, centres, masses, means),
            shards,
        )
        return means

    def _fill_coverage(
        self,
        dual: SmoothedDual,
        shards: list[Shard],
        prices: Floats,
        masses: Floats,
        covered: Floats,
    ) -> None:
        self.threads.map(
            lambda shard: duals.fill_coverage(dual, shard, prices, masses, covered), shards
        )

    @property
    def _parts(self) -> list[Blocks]:
        (n, d) = self.blocks.points.shape
        starts = self.blocks.starts
        spans = self._spans(len(starts) - 1, useful=n * d * d // params.shard_size)
        return [self.blocks._replace(starts=starts[span.start : span.stop + 1]) for span in spans]


class _ByCentres(Sharded):
    def __init__(self, coarse: Coarse, threads: ThreadPool) -> None:
        super().__init__(coarse, threads)
        self.chunks = reaches.chunks_of(coarse.blocks, coarse.limit)

    def near(self, reaches: Floats, centres: Floats) -> Near:
        return []  # each survey finds the near chunks itself

    def survey(self, prices: Floats, centres: Floats, near: Near) -> ProfitSurvey:
        multipliers = np.empty(len(centres))
        parts = self.threads.map(
            lambda own: reaches.survey(self.chunks, prices, centres[own], multipliers[own]),
            self._parts(centres),
        )
        return ProfitSurvey(
            profits=np.hstack([part.profits for part in parts]),
            paying=np.hstack([part.paying for part in parts]),
            means=np.vstack([part.means for part in parts]),
            entries=sum(part.entries for part in parts),
        )

    def shards(self, prices: Floats, moves: Floats, centres: Floats) -> list[Shard]:
        def shard(own: slice) -> Shard:
            multipliers = np.empty(len(centres[own]))
            reaches.survey(self.chunks, prices, centres[own], multipliers)
            near = reaches.reaches_of(self.chunks, prices + moves, centres[own], multipliers)
            return Shard(self.blocks, NO_LISTS, near, first_centre=own.start)

        return self.threads.map(shard, self._parts(centres))

    def marginal_centres(
        self,
        dual: SmoothedDual,
        shards: list[Shard],
        prices: Floats,
        centres: Floats,
        masses: Floats,
    ) -> Floats:
        multipliers = np.hstack([shard.reaches.multipliers for shard in shards])
        columns = np.column_stack([centres, multipliers])
        moments = np.zeros((len(prices), columns.shape[1]))
        totals = np.full(len(prices), 1e-300)
        for shard in shards:
            own = slice(shard.first_centre, shard.first_centre + len(shard.reaches.multipliers))
            reaches.add_marginal_centres(
                shard.reaches, dual.widths, prices, columns[own], masses[own], moments, totals
            )
        return moments / totals[:, None]

    def _fill_coverage(
        self,
        dual: SmoothedDual,
        shards: list[Shard],
        prices: Floats,
        masses: Floats,
        covered: Floats,
    ) -> None:
        rows = np.empty((len(shards), len(prices)))
        self.threads.map(
            lambda at: duals.fill_coverage(dual, shards[at], prices, masses, rows[at]),
            range(len(shards)),
        )
        covered[: len(prices)] = rows.sum(axis=0)

    def _parts(self, centres: Floats) -> list[slice]:
        return self._spans(
            len(centres), useful=len(self.blocks.points) // params.limited_shard_points
        )
