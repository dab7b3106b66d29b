"""Improve a deal against its rivals: centres that serve some subset as well as the incumbent's.

A split loses what its subsets save under such centres. So neighbours are swapped until, under each
rival, every subset's cost changes by about as much as the average subset's.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sossdp_ray.heuristic.kmeans import KMeans
from sossdp_ray.heuristic.starts import affordable
from sossdp_ray.instance import Floats, Indices, Instance, Spread
from sossdp_ray.search.dealing import Deal, balance, excesses, neighbour_order
from sossdp_ray.session import StoppedError

SEARCHES, SEARCHED_SUBSETS = 300, 50  # local searches for rivals in one step, and on how many
NEARLY = 2.0  # a rival may cost a subset more than its share, by this many times the split's loss
MOST_RIVALS = 700
AXES = 96  # the main axes of the rivals' costs, on which the subsets are balanced
SAMPLE = 2000  # cards from which the axes are found
TABLE = 64  # subsets that swap among each other, so that the memory does not grow with n
RUN = 64  # neighbours that a card may be swapped with
CACHED_CELLS = 1 << 16  # costs worked out at once
PASSES, PARTNERS = 3, 25  # over the clusters; tried for each card in each pass


class Rivals:
    """Gathers rivals to the clustering `labels`, over any number of deals."""

    def __init__(
        self, instance: Instance, labels: Indices, clusters: Spread, stopped: Callable[[], bool]
    ) -> None:
        self.instance, self.labels, self.clusters = instance, labels, clusters
        self.stopped = stopped
        self._origin = clusters.weights @ clusters.means / clusters.weights.sum()
        self._cost = float(instance.weights @ clusters.errors)
        self._found: deque[Floats] = deque(maxlen=MOST_RIVALS)
        self._planes = np.empty((0, 0, 0))  # by cluster and rival: -2 c and |c|², for its centre c

    def improved(self, deal: Deal, loss: float, rng: np.random.Generator) -> Deal:
        """A deal of the same cards that is likely to lose less than this one's `loss`."""
        self._search(deal, loss, rng)
        if not (self._found and len(deal.cards) and self._cost):
            return deal
        centres = np.stack(self._found, axis=1)
        self._planes = np.dstack([-2 * centres, np.square(centres).sum(axis=2)])
        weights, cards = self.instance.weights / deal.copies / self._cost, deal.cards.copy()
        axes = self._axes(rng.choice(cards, SAMPLE), weights)
        for hands in np.array_split(np.arange(deal.count), -(-deal.count // TABLE)):
            starts = deal.starts[hands[0] : hands[-1] + 2]
            table = cards[starts[0] : starts[-1]]
            if len(table):
                hand = np.repeat(np.arange(len(hands)), np.diff(starts))
                self._swap(table, hand, weights, axes, loss, rng)
                table[:] = table[np.argsort(hand, kind="stable")]
        return replace(deal, cards=cards)

    def _search(self, deal: Deal, loss: float, rng: np.random.Generator) -> None:
        hands = rng.permutation(deal.count)[:SEARCHED_SUBSETS]
        for hand in hands:
            members, weights = deal.subset(self.instance, [hand])
            if len(members) <= self.instance.k:
                continue
            search = KMeans(self.instance.select(members, weights), rng, self.stopped)
            near = search.from_labels(self.labels[members])
            distinct = {near.cost: near.centres}
            for trial in range(affordable(search.instance, SEARCHES, len(hands)) // len(hands)):
                if self.stopped():
                    raise StoppedError
                if found := search.jolted(near) if trial % 2 else search.seeded():
                    distinct[found.cost] = found.centres
            most = (1 + NEARLY * loss) * float(weights @ self.clusters.errors[members])
            self._found += (each - self._origin for cost, each in distinct.items() if cost < most)

    def _changes(self, cards: Indices, weights: Floats) -> Floats:
        """How much more each card costs under each rival than under the incumbent."""
        if self.stopped():
            raise StoppedError
        points = self.instance.points[cards] - self._origin
        least = np.full((len(cards), len(self._found)), np.inf)
        lifted = np.column_stack([points, np.ones(len(cards))])
        for planes in self._planes:
            np.minimum(least, lifted @ planes.T, out=least)
        least += (np.square(points).sum(axis=1) - self.clusters.errors[cards])[:, None]
        least *= weights[cards, None]
        return least

    def _axes(self, cards: Indices, weights: Floats) -> Floats:
        changes = self._changes(cards, weights)
        changes -= changes.mean(axis=0)
        sizes = np.sqrt(np.linalg.norm(changes, axis=0))  # so that distant rivals do not drown near
        sizes[sizes == 0] = np.inf
        changes /= sizes
        axes: Floats = np.linalg.eigh(changes.T @ changes)[1][:, -AXES:] / sizes[:, None]
        return axes

    def _swap(
        self,
        cards: Indices,
        hand: Indices,
        weights: Floats,
        axes: Floats,
        loss: float,
        rng: np.random.Generator,
    ) -> None:
        """Change `hand`, within clusters, to lessen what the rivals and moved means would save."""
        count, width = int(hand.max()) + 1, axes.shape[1]
        blocks = np.array_split(cards, -(-len(cards) * len(axes) // CACHED_CELLS))
        marks = np.vstack([self._changes(block, weights) @ axes for block in blocks])
        if unevenness := np.linalg.norm(excesses(marks, hand, count)):
            marks *= (loss * weights[cards] @ self.clusters.errors[cards]) ** 0.5 / unevenness
        labels, piles = self.labels[cards], []
        for cluster in np.unique(labels):
            at = np.flatnonzero(labels == cluster)
            residuals = self.instance.points[cards[at]] - self.clusters.means[cluster]
            order = neighbour_order(residuals, RUN, self.stopped)
            at, own = at[order], weights[cards[at[order]]]
            pulls = residuals[order] * (own / (own.sum() / count) ** 0.5)[:, None]
            piles.append((at, np.hstack([marks[at], pulls], dtype=np.float32)))
        overall = excesses(marks, hand, count)
        for at, pulls in piles * PASSES:
            held = hand[at]
            sums = excesses(pulls, held, count)
            sums[:, :width] = overall
            balance(pulls, held, sums, RUN, PARTNERS, rng, self.stopped)
            hand[at], overall = held, sums[:, :width]
