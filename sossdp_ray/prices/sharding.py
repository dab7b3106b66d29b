"""A fit's passes over its points and centres, cut into one *shard* for each thread.

A shard has some blocks of points or, under limits on load, some centres, since each centre's
multiplier depends on all that pay it.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sossdp_ray.model.instance import Floats, Indices
from sossdp_ray.prices import dual as duals
from sossdp_ray.prices import lbfgs, limited, neighbours
from sossdp_ray.prices.coarsening import Coarse
from sossdp_ray.prices.dual import Dual, Shard
from sossdp_ray.prices.neighbours import NO_LISTS, Blocks
from sossdp_ray.system.threads import ThreadPool

# With less in a shard, handing work over costs more than it saves.
SHARD_SIZE = 150_000  # points times the square of the columns, about as the lists grow
LIMITED_SHARD_POINTS = 500

Near = list[tuple[Indices, Indices]]  # by shard: what `near_centres` gives


class Survey(NamedTuple):
    """By centre."""

    profits: Floats
    paying: Floats  # the weight that pays it
    means: Floats  # of that weight
    entries: int  # that were read, in all


@dataclass(frozen=True)
class Sharded:
    coarse: Coarse
    threads: ThreadPool

    def near(self, reaches: Floats, centres: Floats) -> Near:
        """For surveys of centres at about these places, at prices up to `reaches`."""
        if self._is_limited:
            return []
        return self.threads.map(
            lambda blocks: neighbours.near_centres(blocks, reaches, centres), self._blocks
        )

    def survey(self, prices: Floats, centres: Floats, near: Near) -> Survey:
        if self._is_limited:
            found = self.threads.map(
                lambda span: limited.survey(
                    self.coarse.blocks, self.coarse.limit, prices, centres[slice(*span)]
                ),
                self._spans(len(centres)),
            )
            profits, paying, means, _, entries = zip(*found, strict=True)
            return Survey(np.hstack(profits), np.hstack(paying), np.vstack(means), sum(entries))
        parts = self.threads.map(
            lambda each: Survey(*neighbours.survey(each[0], prices, centres, *each[1])),
            list(zip(self._blocks, near, strict=True)),
        )
        return parts[0] if len(parts) == 1 else _pooled(parts, centres)

    def shards(self, prices: Floats, moves: Floats, centres: Floats) -> list[Shard]:
        """Which points may pay which centres, if the prices move so far."""
        floors, reaches = prices - moves, prices + moves

        def of_blocks(blocks: Blocks) -> Shard:
            near = neighbours.near_centres(blocks, reaches, centres)
            return Shard(blocks, neighbours.measured(blocks, floors, reaches, centres, *near))

        def of_centres(span: tuple[int, int]) -> Shard:
            blocks, limit, own = self.coarse.blocks, self.coarse.limit, centres[slice(*span)]
            _, _, _, multipliers, _ = limited.survey(blocks, limit, prices, own)
            near = limited.reaches_of(blocks.points, limit, reaches, own, multipliers)
            return Shard(blocks, NO_LISTS, near, first_centre=span[0])

        if self._is_limited:
            return self.threads.map(of_centres, self._spans(len(centres)))
        return self.threads.map(of_blocks, self._blocks)

    def ascend(self, dual: Dual, shards: list[Shard], ascent: lbfgs.Ascent, masses: Floats) -> None:
        """As `dual.ascend` does on one shard."""
        if len(shards) == 1:
            duals.ascend(dual, shards[0], ascent, masses)
            return
        while ascent.progress["steps_left"]:
            value, new = self.evaluate(dual, shards, ascent.trial, ascent.trial_gradient)
            if lbfgs.advance(ascent, value):
                masses[:] = new

    def evaluate(
        self, dual: Dual, shards: list[Shard], variables: Floats, gradient: Floats
    ) -> tuple[float, Floats]:
        """The value and the masses, as `dual.evaluate` has them on one shard."""
        places, prices = range(len(shards)), variables[: len(dual.weights)]
        profits = np.empty((len(shards), dual.inside.shape[1]))
        self.threads.map(lambda at: duals.earn(dual, shards[at], prices, profits[at]), places)
        masses = profits.sum(axis=0)
        value = duals.blend(dual, variables, masses)
        # Shards of blocks have no point in common, so they can fill one array.
        rows = [np.empty(len(prices)) if at and self._is_limited else gradient for at in places]
        self.threads.map(lambda at: duals.cover(dual, shards[at], prices, masses, rows[at]), places)
        for row in rows[1:] if self._is_limited else ():
            gradient[: len(prices)] += row
        return value + duals.differentiate(dual, variables, masses, gradient), masses

    def marginal_centres(
        self, dual: Dual, shards: list[Shard], prices: Floats, centres: Floats, masses: Floats
    ) -> Floats:
        """For each point, the mean of the centres that set its price, with their multipliers."""
        if not self._is_limited:
            means = np.empty_like(self.coarse.blocks.points)
            self.threads.map(
                lambda shard: duals.marginal_centres(dual, shard, prices, centres, masses, means),
                shards,
            )
            return means
        multipliers = np.hstack([shard.reaches.multipliers for shard in shards])
        columns = np.column_stack([centres, multipliers])
        moments, totals = np.zeros((len(prices), columns.shape[1])), np.full(len(prices), 1e-300)
        for shard in shards:
            own = slice(shard.first_centre, shard.first_centre + len(shard.reaches.multipliers))
            limited.add_marginal_centres(
                shard.reaches, dual.widths, prices, columns[own], masses[own], moments, totals
            )
        return moments / totals[:, None]

    @property
    def _is_limited(self) -> bool:
        return self.coarse.mapped.is_limited

    @property
    def _blocks(self) -> list[Blocks]:
        whole = self.coarse.blocks
        spans = self._spans(len(whole.starts) - 1)
        return [whole._replace(starts=whole.starts[low : high + 1]) for low, high in spans]

    def _spans(self, size: int) -> list[tuple[int, int]]:
        n, d = self.coarse.blocks.points.shape
        useful = n // LIMITED_SHARD_POINTS if self._is_limited else n * d * d // SHARD_SIZE
        count = max(min(self.threads.threads, useful, size), 1)
        return list(pairwise(size * at // count for at in range(count + 1)))


def _pooled(parts: list[Survey], centres: Floats) -> Survey:
    """Of the same centres, on different points."""
    paying = np.sum([part.paying for part in parts], axis=0)
    pulls = np.sum([part.paying[:, None] * (part.means - centres) for part in parts], axis=0)
    return Survey(
        profits=np.sum([part.profits for part in parts], axis=0),
        paying=paying,
        means=centres + pulls / np.where(paying > 0, paying, 1)[:, None],
        entries=sum(part.entries for part in parts),
    )
