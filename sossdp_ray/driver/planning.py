"""Which search to run next: a sketch, subsets where they pay, prices, larger subsets, the tree."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sossdp_ray.driver.state import State
from sossdp_ray.model.contract import Search
from sossdp_ray.model.instance import Indices, Instance
from sossdp_ray.model.settings import Settings
from sossdp_ray.model.tree import Tree
from sossdp_ray.prices.frame import MAX_COLUMNS
from sossdp_ray.prices.search import PriceSearch, Terms, equal_node
from sossdp_ray.subsets.search import Role, SubsetSearch, SubsetTable
from sossdp_ray.subsets.splitting import WORK_POWER, Shape, Splitter, Trial
from sossdp_ray.tree.search import TreeSearch

SUBSETS_FROM = 900  # points; below this the root is about as quick as any split
QUICK_ROOT = 4000  # points; up to here the root soon gives a bound, so only a winning split is run
SMALLEST_SUBSET = 200  # points, and at least POINTS_PER_CLUSTER for each cluster
POINTS_PER_CLUSTER = 20
SHARINGS = (0.4, 1.0, 2.0)
LARGEST_SHARE = 0.65  # of the points, in one subset; beyond it the root is the better bargain
GROWTHS = (1, 2, 4)  # the sizes tried in one step, as multiples of the first
WINNING_LOSS = 0.55  # a split wins if it loses at most this share of the allowed gap
CHEAP_GROWTH = 2  # a winning split with subsets up to this many times the smallest precedes prices
CHEAP_COPIES = 1.5  # the factor by which copies of outliers may swell such subsets
FEW_COLUMNS, TIGHT_GAP = 4, 7e-4  # up to these, covers are cheap and SDPs slow to converge
CELLS = 6e5  # take about as long as a pass over the smallest subsets, if their SDPs are hard
MORE_CELLS, MAX_CELLS = 8, 1e10  # the step and the limit, where nothing but prices is left
MAX_MISSES = 3  # times in a row that prices are fitted again for a centre that their cover found


@dataclass
class Planner:
    instance: Instance
    settings: Settings
    stopped: Callable[[], bool]
    _priced: PriceSearch | None = None  # the last one; forgetting it costs only time

    def expected_tasks(self) -> int:
        """How many small tasks the first search is likely to have."""
        n, may_split = len(self.instance), self.settings.method in ("auto", "subsets")
        return n // SMALLEST_SUBSET if may_split and n > QUICK_ROOT else 0

    def next_search(self, state: State, largest: int) -> Search | None:
        last = state.searches[0] if state.searches else None
        if state.labels is None:
            return None if last else TreeSearch(self.instance, Tree("depth"), for_feasibility=True)
        bound = state.strongest.bound if state.strongest else 0.0
        return self.after(last, state.labels, state.target, largest, bound)

    def after(
        self, last: Search | None, labels: Indices, target: float, largest: int, bound: float = 0
    ) -> Search | None:
        """What follows `last`, with nodes of up to `largest` points; None if nothing does."""
        n, method = len(self.instance), self.settings.method
        if isinstance(last, TreeSearch):
            return None
        tree = TreeSearch(self.instance, Tree(self.settings.order), for_feasibility=False)
        has_tree = method in ("auto", "tree") and n <= largest
        if method == "tree" or n <= self.instance.k or (has_tree and n < SUBSETS_FROM):
            return tree
        size = max(SMALLEST_SUBSET, POINTS_PER_CLUSTER * self.instance.k)
        most = 0 if method == "prices" else min(largest // 2, n // 3 if has_tree else n // 2)
        may_price = self._may_price(largest)
        is_soon_priced = may_price and self.instance.points.shape[1] <= FEW_COLUMNS
        if last is None and n > QUICK_ROOT and most and not is_soon_priced:
            return self._sketch(min(size, most), labels, largest)
        if isinstance(last, SubsetSearch) and last.role is Role.SKETCH:
            last = None
        if isinstance(last, PriceSearch):
            self._priced, size = last, int(last.terms.next_size)
            if last.has_missed and last.terms.misses < MAX_MISSES:
                return self._prices(replace(last.terms, floor=bound, misses=last.terms.misses + 1))
        elif isinstance(last, SubsetSearch):
            size = max(4 * n // last.partition.count, 2 * last.size) if last.is_whole else last.size
        elif not has_tree and most:
            size = min(size, most)
        split = partial(self._split, size, labels=labels, target=target, largest=largest)
        if may_price and not isinstance(last, PriceSearch):
            cheap = (
                0 if last else min(most, self._cheap(size, 1 - target / self.instance.cost(labels)))
            )
            if size <= cheap and (found := split(cheap, has_tree=has_tree, yields=True)):
                return found
            rival = n if has_tree and (size > most or n <= QUICK_ROOT) else size
            return self._prices(Terms(bound, _cells_worth(rival), size))
        found = split(most, has_tree=has_tree, yields=False) if size <= most else None
        if found or has_tree:
            return found or tree
        if may_price and isinstance(last, PriceSearch) and last.terms.cells < MAX_CELLS:
            return self._prices(Terms(bound, MORE_CELLS * last.terms.cells, size))
        return None

    def _cheap(self, size: int, gap: float) -> int:
        """The largest subsets that precede prices, if their split wins."""
        if self.instance.points.shape[1] > FEW_COLUMNS:
            return CHEAP_GROWTH * size
        return CHEAP_GROWTH * SMALLEST_SUBSET if gap > TIGHT_GAP else 0

    def _may_price(self, largest: int) -> bool:
        return (
            self.settings.method in ("auto", "prices")
            and self.instance.points.shape[1] <= MAX_COLUMNS
            and equal_node(self.instance) <= largest
            and not (self._priced and self._priced.is_spent)
        )

    def _prices(self, terms: Terms) -> PriceSearch:
        return PriceSearch(self.instance, terms, self._priced.pricing if self._priced else None)

    def _sketch(self, size: int, labels: Indices, largest: int) -> SubsetSearch:
        instance, seed = self.instance, self.settings.seed
        splitter = Splitter(instance, labels, seed, largest, self.stopped)
        partition = splitter.split(
            len(instance) // size, SHARINGS[0], np.random.default_rng([seed, 4])
        )
        table = SubsetTable.blank(partition.shares(splitter.costs))
        return SubsetSearch(instance, partition, table, 0.0, 1, Role.SKETCH)

    def _split(
        self,
        size: int,
        most: int,
        labels: Indices,
        target: float,
        largest: int,
        has_tree: bool,
        yields: bool,
    ) -> SubsetSearch | None:
        """The cheapest winning split from `size` on, or else a small one on the way to larger.

        One that `yields` to prices must win, and its subsets are joined only once.
        """
        instance, n = self.instance, len(self.instance)
        splitter = Splitter(instance, labels, self.settings.seed, largest, self.stopped)
        counts = {max(2, round(n / size / growth)) for growth in GROWTHS if size * growth <= most}
        is_last_step = has_tree and n <= QUICK_ROOT
        counts |= {2, 3} if is_last_step and not yields else set()
        shapes = [splitter.shape(count, sharing) for count in counts for sharing in SHARINGS]
        shapes = [shape for shape in shapes if not yields or shape.size <= CHEAP_COPIES * most]
        enough, chosen = WINNING_LOSS * (1 - target / splitter.costs.sum()), None
        for shape in sorted(shapes, key=lambda shape: (shape.work, shape.sharing)):
            if chosen and (
                shape.size > min(largest, LARGEST_SHARE * n) or _is_hopeless(shape, chosen, enough)
            ):
                continue
            trial = splitter.tried(shape, enough)
            if trial.best_case <= enough:
                trial = splitter.improved(trial, enough)
            is_same_count = chosen and shape.count == chosen.shape.count
            if (
                not chosen
                or trial.loss <= enough
                or (is_same_count and 2 * trial.best_case < chosen.best_case)
            ):
                chosen = trial
            if trial.loss <= enough:
                break
        if chosen is None or (chosen.loss > enough and (is_last_step or yields)):
            return None
        chosen, parts = splitter.improved(chosen, enough), 1
        if chosen.loss <= enough or (not has_tree and 4 * size > most):
            allowed = range(1, 1 + chosen.partition.count // (2 if has_tree else 1))
            parts = bisect_right(allowed, largest, key=chosen.partition.size)
        table = SubsetTable.blank(chosen.partition.shares(splitter.costs))
        parts, role = (min(parts, 2), Role.YIELDING) if yields else (parts, Role.FULL)
        return SubsetSearch(instance, chosen.partition, table, chosen.loss, parts, role)


def _cells_worth(size: int) -> float:
    """The cells that a cover may take, in place of SDPs of this size. Both are linear in n."""
    return CELLS * (size / SMALLEST_SUBSET) ** (WORK_POWER - 1)


def _is_hopeless(shape: Shape, tried: Trial, enough: float) -> bool:
    """With no more sharing, the loss seldom falls faster than the square of the size."""
    gain = 2 * (shape.size / tried.shape.size) ** 2
    is_alike = shape.sharing <= tried.shape.sharing or shape.size < 1.02 * tried.shape.size
    return is_alike and tried.best_case > gain * enough
