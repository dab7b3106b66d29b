"""The points that a fit works on: while it is hot, the means of small groups stand in for them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sossdp_ray.model.instance import Floats, Indices, spread
from sossdp_ray.prices.frame import Mapped
from sossdp_ray.prices.grouping import Groups
from sossdp_ray.prices.limited import LoadLimit
from sossdp_ray.prices.neighbours import Blocks

BLOCK = 16  # points
WIDEST_BLOCK = 1e3  # its scatter, since float32 measures its points from one of them
SCATTER = 2.0  # temperatures; the most inside the groups, of which the bound loses far less
AHEAD = 2.0  # the groups are made for a temperature this many times lower
LEAST_GROUPS, LEAST_PER_CLUSTER = 1000, 30
MOST_GROUPS, MOST_PER_CLUSTER = 300_000, 30  # which limits a fit's memory
LOAD_AXIS = 0.15  # on a point's load over its weight, which then counts as one more coordinate
SPLIT_WORK = 1e-7  # for each coordinate


@dataclass(frozen=True)
class Coarse:
    mapped: Mapped
    blocks: Blocks  # of the groups' means
    groups: Indices  # of each mapped point, by its place in `blocks`
    pairs: Indices  # the groups of the cannot-linked pairs, which hold one point each
    errors: Floats  # each mapped point's squared distance from its group's mean
    scatter: float
    is_finest: bool

    @classmethod
    def of(cls, mapped: Mapped, temperature: float) -> "Coarse":
        n, paired = len(mapped.points), mapped.pairs.ravel()
        least = LEAST_GROUPS + LEAST_PER_CLUSTER * mapped.k
        most = MOST_GROUPS + MOST_PER_CLUSTER * mapped.k
        groups, count = np.arange(n), n
        if n > 2 * least:
            scatter = SCATTER * temperature / AHEAD
            places = mapped.points
            if mapped.is_limited:
                places = np.column_stack([places, LOAD_AXIS * mapped.limit.ratios])
            found = Groups.by_scatter(places, mapped.weights, scatter, least, most)
            if 3 * len(found) < 2 * n:
                groups, count = found.labels(), len(found)
        means, weights, errors = mapped.points, mapped.weights, np.zeros(n)
        if count < n:
            groups[paired] = count + np.arange(len(paired))
            groups = (np.cumsum(np.bincount(groups) > 0) - 1)[groups]
            merged = spread(mapped.points, mapped.weights, groups)
            means, weights, errors = merged.means, merged.weights, merged.errors
        blocks = Groups.by_size(means, BLOCK, WIDEST_BLOCK)
        groups = np.argsort(blocks.order)[groups]
        return cls(
            mapped=mapped,
            blocks=Blocks(means[blocks.order], weights[blocks.order], blocks.starts),
            groups=groups,
            pairs=groups[mapped.pairs],
            errors=errors,
            scatter=float(mapped.weights @ errors),
            is_finest=count in (n, most),
        )

    @cached_property
    def limit(self) -> LoadLimit:
        """Of the groups, if the points have one."""
        loads = np.bincount(self.groups, self.mapped.limit.ratios * self.mapped.weights)
        return self.mapped.limit._replace(ratios=loads / self.blocks.weights)

    @property
    def work(self) -> float:
        """What it took to make."""
        return SPLIT_WORK * (self.mapped.points.size + 4 * len(self.groups))

    def is_too_coarse(self, temperature: float) -> bool:
        return not self.is_finest and self.scatter > SCATTER * temperature

    def averaged(self, prices: Floats) -> Floats:
        """The groups' prices, under which each has its points' mean margin at any centre."""
        sums = np.bincount(self.groups, self.mapped.weights * (prices - self.errors))
        return np.maximum(sums / self.blocks.weights, 0)

    def refined(self, prices: Floats, marginal_centres: Callable[[], Floats]) -> Floats:
        """The points' prices, under which each has its group's margin at its marginal centre.

        Under a limit, those centres have their multipliers as a last column.
        """
        refined = prices[self.groups] + self.errors
        if self.scatter:
            means, centres = self.blocks.points, marginal_centres()
            away = means - centres[:, : means.shape[1]]
            if self.mapped.is_limited:
                extra = self.mapped.limit.ratios - self.limit.ratios[self.groups]
                refined += centres[self.groups, -1] * extra
            for j, column in enumerate(self.mapped.points.T):
                refined += 2 * away[self.groups, j] * (column - means[self.groups, j])
        return refined
