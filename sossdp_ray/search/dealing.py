"""Split the points' weights among subsets that each resemble the whole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.instance import Floats, Indices, Instance, spread
from sossdp_ray.jit import kernel
from sossdp_ray.session import StoppedError

Pulls = NDArray[np.floating[Any]]  # a row of numbers for each card, or their sums by subset

SHARING_POWER = 1.5  # copies grow faster than influence, so that true outliers reach every subset
SWAP_TRIALS = 30  # partners tried for each dealt card
SWAP_WORK = 3e7  # multiplications in one kernel call, so that a stop is heard soon


@dataclass(frozen=True)
class Deal:
    """Subset t holds `cards[starts[t]:starts[t + 1]]`, and every point of `shared`.

    A point may be several cards. Its weight is divided evenly among its `copies`.
    """

    cards: Indices
    starts: Indices
    shared: Indices
    copies: Indices

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    def size(self, hands: int = 1) -> int:
        """The most points that a union of this many subsets can have."""
        return min(hands * int(np.diff(self.starts).max()) + len(self.shared), len(self.copies))

    def shares(self, values: Floats) -> Floats:
        """Each subset's part of a sum over the points."""
        each = values / self.copies
        hand = np.repeat(np.arange(self.count), np.diff(self.starts))
        shares: Floats = np.bincount(hand, each[self.cards], self.count) + each[self.shared].sum()
        return shares

    def subset(self, instance: Instance, hands: list[int]) -> tuple[Indices, Floats]:
        """The points and weights of the union of the subsets `hands`."""
        cards = [self.cards[self.starts[t] : self.starts[t + 1]] for t in hands]
        members, held = np.unique(np.concatenate([*cards, self.shared]), return_counts=True)
        held[np.searchsorted(members, self.shared)] = len(hands)
        return members, instance.weights[members] * held / self.copies[members]


def copies_of(scores: Floats, count: int, sharing: float) -> Indices:
    """Into how many lighter copies to cut points with these `influence` scores.

    The larger `sharing` is, the more. The most influential get one for each of `count` subsets.
    """
    copies = np.clip(sharing * (scores / scores.mean()) ** SHARING_POWER, 1, count).astype(np.int64)
    return np.where((copies > 1) & (2 * copies > count), count, copies)


def deal(
    instance: Instance,
    labels: Indices,
    count: int,
    copies: Indices,
    rng: np.random.Generator,
    stopped: Callable[[], bool],
) -> Deal:
    """Deal each run of `count` near neighbours in a cluster of `labels` across `count` subsets."""
    clusters = spread(instance.points, instance.weights, labels)
    is_shared = copies == count
    dealt = np.where(is_shared | (instance.weights == 0), 0, copies)
    piles, hands, turn = [np.empty(0, np.int64)], [np.empty(0, np.int64)], 0
    for cluster in np.unique(labels[dealt > 0]):
        members = np.flatnonzero(labels == cluster)
        cards = np.repeat(members, dealt[members])
        residuals = instance.points[cards] - clusters.means[cluster]
        order = neighbour_order(residuals, count, stopped)
        cards, residuals = cards[order], residuals[order]
        pulls = residuals * (instance.weights[cards] / copies[cards])[:, None]
        runs, rest = divmod(len(cards), count)
        whole = rng.permuted(np.tile(np.arange(count), (runs, 1)), axis=1).ravel()
        hand = np.concatenate([whole, (turn + rng.permutation(rest)) % count])
        turn += rest
        # A subset whose means are the incumbent's gains nothing by moving its centres a little.
        balance(pulls, hand, excesses(pulls, hand, count), count, SWAP_TRIALS, rng, stopped)
        piles.append(cards)
        hands.append(hand)
    hand = np.concatenate(hands)
    starts = np.concatenate([[0], np.cumsum(np.bincount(hand, minlength=count))])
    cards = np.concatenate(piles)[np.argsort(hand, kind="stable")]
    return Deal(cards, starts, np.flatnonzero(is_shared), copies)


def neighbour_order(points: Floats, run: int, stopped: Callable[[], bool]) -> Indices:
    """An order in which each `run` points are near each other: halve along the main axis."""
    order, spans = np.arange(len(points)), [(0, len(points))]
    while spans:
        low, high = spans.pop()
        if high - low <= run:
            continue
        if stopped():
            raise StoppedError
        part = points[order[low:high]]
        part -= part.mean(axis=0)
        along = part[:, np.einsum("ij,ij->j", part, part).argmax()]
        for _ in range(2):
            axis = along @ part
            along = part @ (axis / (np.abs(axis).max() or 1))
        cut = run * max(1, (high - low) // run // 2)
        order[low:high] = order[low:high][np.argpartition(along, cut)]
        spans += [(low, low + cut), (low + cut, high)]
    return order


def excesses(pulls: Pulls, hand: Indices, count: int) -> Pulls:
    """For each of `count` subsets, the sum of its cards' `pulls` less that of the average one."""
    sums = np.zeros((count, pulls.shape[1]), pulls.dtype)
    _add_by_hand(pulls, hand, sums)
    sums -= sums.mean(axis=0)
    return sums


def balance(
    pulls: Pulls,
    hand: Indices,
    sums: Pulls,
    run: int,
    partners: int,
    rng: np.random.Generator,
    stopped: Callable[[], bool],
) -> None:
    """Shrink the subsets' `sums` of `pulls`, by swapping cards with `partners` in their `run`."""
    trials, step = partners * len(hand), int(SWAP_WORK / (pulls.shape[1] + 20))
    for done in range(0, trials, step):
        if stopped():
            raise StoppedError
        _swap(pulls, hand, sums, run, done, rng.integers(run, size=min(step, trials - done)))


@kernel
def _add_by_hand(pulls: Pulls, hand: Indices, sums: Pulls) -> None:
    for i in range(len(hand)):
        for c in range(pulls.shape[1]):
            sums[hand[i], c] += pulls[i, c]


@kernel
def _swap(
    pulls: Pulls, hand: Indices, sums: Pulls, run: int, first: int, partners: Indices
) -> None:
    for trial in range(len(partners)):
        i = (first + trial) % len(hand)
        j = i - i % run + partners[trial]
        if j >= len(hand) or i == j:
            continue
        a, b, change = hand[i], hand[j], pulls.dtype.type(0)
        if a == b:
            continue
        for c in range(pulls.shape[1]):
            moved = pulls[j, c] - pulls[i, c]
            change += moved * (sums[a, c] - sums[b, c] + moved)
        if change < 0:
            hand[i], hand[j] = b, a
            for c in range(pulls.shape[1]):
                moved = pulls[j, c] - pulls[i, c]
                sums[a, c] += moved
                sums[b, c] -= moved
