"""Which search to run next: subsets where they are likely to pay, larger ones, then the tree."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass

from sossdp_ray.instance import Indices, Instance
from sossdp_ray.search.searches import Search, TreeSearch
from sossdp_ray.search.splitting import Shape, Splitter, Trial
from sossdp_ray.search.subsets import Ledger, SubsetSearch
from sossdp_ray.search.tree import Tree
from sossdp_ray.settings import Settings

SUBSETS_FROM = 900  # points; below this the root is about as quick as any split
QUICK_ROOT = 4000  # points; up to here the root soon gives a bound, so only a winning split is run
SMALLEST_SUBSET = 200  # points, and at least POINTS_PER_CLUSTER for each cluster
POINTS_PER_CLUSTER = 20
SHARINGS = (0.4, 1.0, 2.0)
LARGEST_SHARE = 0.65  # of the points, in one subset; beyond it the root is the better bargain
GROWTHS = (1, 2, 4)  # the sizes tried in one step, as multiples of the first
WINNING_LOSS = 0.55  # a split wins if it loses at most this share of the allowed gap


@dataclass
class Planner:
    instance: Instance
    settings: Settings
    stopped: Callable[[], bool]

    def after(
        self, last: Search | None, labels: Indices, target: float, largest: int
    ) -> Search | None:
        """What follows `last`, with nodes of up to `largest` points; None if nothing does."""
        n, method = len(self.instance), self.settings.method
        if isinstance(last, TreeSearch):
            return None
        tree = TreeSearch(self.instance, Tree(self.settings.order), for_feasibility=False)
        has_tree = method != "subsets" and n <= largest
        if method == "tree" or n <= self.instance.k or (has_tree and n < SUBSETS_FROM):
            return tree
        size = max(SMALLEST_SUBSET, POINTS_PER_CLUSTER * self.instance.k)
        most = min(largest // 2, n // 3 if has_tree else n // 2)
        if isinstance(last, SubsetSearch):
            size = max(4 * n // last.deal.count, 2 * last.size)
        elif not has_tree:
            size = min(size, most)
        found = self._split(size, most, labels, target, largest, has_tree) if size <= most else None
        return found or (tree if has_tree else None)

    def _split(
        self, size: int, most: int, labels: Indices, target: float, largest: int, has_tree: bool
    ) -> SubsetSearch | None:
        """The cheapest winning split from `size` on, or else a small one on the way to larger."""
        instance, n = self.instance, len(self.instance)
        splitter = Splitter(instance, labels, self.settings.seed, largest, self.stopped)
        counts = {max(2, round(n / size / growth)) for growth in GROWTHS if size * growth <= most}
        is_last_step = has_tree and n <= QUICK_ROOT
        counts |= {2, 3} if is_last_step else set()
        shapes = [splitter.shape(count, sharing) for count in counts for sharing in SHARINGS]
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
        if chosen is None or (chosen.loss > enough and is_last_step):
            return None
        chosen, hands = splitter.improved(chosen, enough), 1
        if chosen.loss <= enough or (not has_tree and 4 * size > most):
            allowed = range(1, 1 + chosen.deal.count // (2 if has_tree else 1))
            hands = bisect_right(allowed, largest, key=chosen.deal.size)
        ledger = Ledger.blank(chosen.deal.shares(splitter.costs))
        return SubsetSearch(instance, chosen.deal, ledger, chosen.loss, hands)


def _is_hopeless(shape: Shape, tried: Trial, enough: float) -> bool:
    """With no more sharing, the loss seldom falls faster than the square of the size."""
    gain = 2 * (shape.size / tried.shape.size) ** 2
    is_alike = shape.sharing <= tried.shape.sharing or shape.size < 1.02 * tried.shape.size
    return is_alike and tried.best_case > gain * enough
