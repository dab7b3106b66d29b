"""Which search to run next: subsets where they are likely to pay, larger ones, then the tree."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from sossdp_ray.heuristic.kmeans import KMeans, influence
from sossdp_ray.instance import Floats, Indices, Instance, spread
from sossdp_ray.search.dealing import Deal, copies_of, deal
from sossdp_ray.search.searches import Search, TreeSearch
from sossdp_ray.search.subset_task import best_for_subset
from sossdp_ray.search.subsets import Ledger, SubsetSearch
from sossdp_ray.search.tree import Tree
from sossdp_ray.session import StoppedError
from sossdp_ray.settings import Settings

SUBSETS_FROM = 900  # points; below this the root is about as quick as any split
QUICK_ROOT = 4000  # points; up to here the root soon gives a bound, so only a winning split is run
SMALLEST_SUBSET = 200  # points, and at least POINTS_PER_CLUSTER for each cluster
POINTS_PER_CLUSTER = 20
SHARINGS = (0.4, 1.0, 2.0)
LARGEST_SHARE = 0.65  # of the points, in one subset; beyond it the root is the better bargain
GROWTHS = (1, 2, 4)  # the sizes tried in one step, as multiples of the first
WORK_POWER = 2.3  # a subset's SDP takes time about as its size to this power
WINNING_LOSS = 0.55  # a split wins if it loses at most this share of the allowed gap
SAMPLED_SUBSETS = 16


@dataclass(frozen=True)
class Shape:
    """A way to split, before any point is dealt."""

    count: int
    sharing: float
    size: float  # of the average subset

    @property
    def work(self) -> float:
        return self.count * self.size**WORK_POWER


@dataclass(frozen=True)
class Trial:
    """A deal, and the share of the cost that its subsets save by clustering on their own."""

    shape: Shape
    deal: Deal
    loss: float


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
        errors = spread(instance.points, instance.weights, labels).errors
        costs, scores = instance.weights * errors, influence(instance.weights, labels, errors)
        counts = {max(2, round(n / size / growth)) for growth in GROWTHS if size * growth <= most}
        is_last_step = has_tree and n <= QUICK_ROOT
        counts |= {2, 3} if is_last_step else set()
        shapes = [
            Shape(count, sharing, copies_of(scores, count, sharing).sum() / count)
            for count in counts
            for sharing in SHARINGS
        ]
        enough, chosen = WINNING_LOSS * (1 - target / costs.sum()), None
        for shape in sorted(shapes, key=lambda shape: (shape.work, shape.sharing)):
            if chosen and (
                shape.size > min(largest, LARGEST_SHARE * n) or _is_hopeless(shape, chosen, enough)
            ):
                continue
            trial = self._try(shape, labels, errors, scores, largest, enough)
            is_same_count = chosen and shape.count == chosen.shape.count
            if (
                not chosen
                or trial.loss <= enough
                or (is_same_count and 2 * trial.loss < chosen.loss)
            ):
                chosen = trial
            if trial.loss <= enough:
                break
        if chosen is None or (chosen.loss > enough and is_last_step):
            return None
        hands = 1
        if chosen.loss <= enough or (not has_tree and 4 * size > most):
            allowed = range(1, 1 + chosen.deal.count // (2 if has_tree else 1))
            hands = bisect_right(allowed, largest, key=chosen.deal.size)
        ledger = Ledger.blank(chosen.deal.shares(costs))
        return SubsetSearch(instance, chosen.deal, ledger, chosen.loss, hands)

    def _try(
        self,
        shape: Shape,
        labels: Indices,
        errors: Floats,
        scores: Floats,
        largest: int,
        enough: float,
    ) -> Trial:
        """Deal, with more subsets if they must be smaller, and run the heuristic on some."""
        count, sharing = shape.count, shape.sharing
        rng = np.random.default_rng([self.settings.seed, count, 2])
        while True:
            copies = copies_of(scores, count, sharing)
            dealt = deal(self.instance, labels, count, copies, rng, self.stopped)
            if dealt.size() <= largest:
                break
            count, sharing = count + count // 4 + 1, sharing / 2
        subsets = [
            dealt.subset(self.instance, [hand]) for hand in rng.permutation(count)[:SAMPLED_SUBSETS]
        ]
        share = sum(float(weights @ errors[members]) for members, weights in subsets)
        savings = np.zeros(len(subsets))
        for is_thorough, at in product((False, True), range(len(subsets))):
            members, weights = subsets[at]
            if is_thorough and savings.sum() > enough * share:  # only a winner is worth the time
                break
            if len(members):
                search = KMeans(self.instance.select(members, weights), rng, self.stopped)
                cost = best_for_subset(search, labels[members], is_thorough).cost
                savings[at] = max(savings[at], weights @ errors[members] - cost)
            if self.stopped():
                raise StoppedError
        return Trial(shape, dealt, savings.sum() / share if share else 1.0)


def _is_hopeless(shape: Shape, tried: Trial, enough: float) -> bool:
    """With no more sharing, the loss seldom falls faster than the square of the size."""
    gain = 2 * (shape.size / tried.shape.size) ** 2
    is_alike = shape.sharing <= tried.shape.sharing or shape.size < 1.02 * tried.shape.size
    return is_alike and tried.loss > gain * enough
