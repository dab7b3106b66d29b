"""The points that a fit works on: while it is hot, the means of small groups stand in for them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sossdp_ray.bounds.prices.frame import Mapped
from sossdp_ray.bounds.prices.grouping import Groups
from sossdp_ray.bounds.prices.limited import LoadLimit
from sossdp_ray.bounds.prices.neighbours import Blocks
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.clusters import spread
from sossdp_ray.search.work import WORK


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
        n = len(mapped.points)
        paired = mapped.pairs.ravel()
        least = params.least_groups + params.least_groups_per_cluster * mapped.k
        most = params.most_groups + params.most_groups_per_cluster * mapped.k
        groups = np.arange(n)
        count = n
        if n > 2 * least:
            scatter = params.group_scatter * temperature / params.group_lookahead
            places = mapped.points
            if mapped.is_limited:
                places = np.column_stack([places, params.load_axis_scale * mapped.limit.ratios])
            found = Groups.by_scatter(places, mapped.weights, scatter, least, most)
            if 3 * len(found) < 2 * n:
                groups = found.labels()
                count = len(found)
        means = mapped.points
        weights = mapped.weights
        errors = np.zeros(n)
        if count < n:
            groups[paired] = count + np.arange(len(paired))
            groups = (np.cumsum(np.bincount(groups) > 0) - 1)[groups]
            merged = spread(mapped.points, mapped.weights, groups)
            means = merged.means
            weights = merged.weights
            errors = merged.errors
        blocks = Groups.by_size(means, params.block_points, params.widest_block)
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
        return WORK.fit_grouping * (self.mapped.points.size + 4 * len(self.groups))

    def is_too_coarse(self, temperature: float) -> bool:
        return not self.is_finest and self.scatter > params.group_scatter * temperature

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
            means = self.blocks.points
            centres = marginal_centres()
            away = means - centres[:, : means.shape[1]]
            if self.mapped.is_limited:
                extra = self.mapped.limit.ratios - self.limit.ratios[self.groups]
                refined += centres[self.groups, -1] * extra
            for j, column in enumerate(self.mapped.points.T):
                refined += 2 * away[self.groups, j] * (column - means[self.groups, j])
        return refined
