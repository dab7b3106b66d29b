"""The subset bound: if each point's weight is split among subsets, their optima sum to a bound.

Each subset of a deal (a "hand") is bounded once. If the sum falls short, the subsets that hold most
of the gap are joined in pairs and bounded again.
"""

from collections import deque
from dataclasses import asdict, dataclass, fields

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.archive import Arrays
from sossdp_ray.instance import EPSILON, Floats, Indices, Instance
from sossdp_ray.search.dealing import Deal
from sossdp_ray.search.messages import Finished, Proved, SubsetTask, Task
from sossdp_ray.search.searches import Place
from sossdp_ray.search.tree import NO_EVIDENCE

BUDGET = 0.95  # the share of the allowed gap that subsets aim at, so that one pass is enough
LEAST_OF_GAP = 0.15  # a subset is never asked for less than this share of the allowed gap,
LEAST_OF_LOSS = 0.3  # nor for less than this share of what the split itself loses


@dataclass
class Ledger:
    """By hand. Hands that are bounded together are named by the first of them, their leader."""

    shares: Floats  # of the cost of the clustering that was dealt
    group: Indices  # the leader of the subset last queued
    pending: NDArray[np.bool_]  # by leader: queued or running
    piece: Indices  # the leader of the subset whose bound counts
    bounds: Floats  # by leader of a piece
    evidence: Indices  # by leader of a piece

    @classmethod
    def blank(cls, shares: Floats) -> "Ledger":
        count = len(shares)
        nothing = np.zeros(count), np.full(count, NO_EVIDENCE)
        return cls(shares, np.arange(count), np.ones(count, bool), np.arange(count), *nothing)


class SubsetSearch:
    """`loss` is the expected share of the cost that a subset saves on its own, which no SDP can
    win back. Subsets are joined up to `most_hands` hands each."""

    method = "subsets"

    def __init__(
        self, instance: Instance, deal: Deal, ledger: Ledger, loss: float, most_hands: int
    ) -> None:
        self.instance, self.deal, self.ledger = instance, deal, ledger
        self.loss, self.most_hands = loss, most_hands
        self._queue = deque(np.flatnonzero(ledger.pending).tolist())
        self._running: dict[int, int] = {}  # task -> leader
        self._seen, self._largest_loss = 8, 0.0  # the first estimate counts as this many subsets
        self._refill()

    @property
    def bound(self) -> float:
        return float(self.ledger.bounds.sum()) * (1 - EPSILON * (self.deal.count + 8))

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def size(self) -> int:
        return self.deal.size(int(np.bincount(self.ledger.group).max()))

    def next_task(self, number: int, labels: Indices | None, target: float) -> Task | None:
        if not self._queue or labels is None:
            return None
        self._running[number] = self._queue.popleft()
        hands = self._hands(number)
        members, weights = self.deal.subset(self.instance, hands.tolist())
        subset = self.instance.select(members, weights)
        return SubsetTask(number, subset, labels[members], self._gap(target, len(hands) > 1))

    def improve(self, proved: Proved, evidence: int) -> None:
        ledger, hands = self.ledger, self._hands(proved.task)
        if proved.bound > ledger.bounds[hands].sum():
            ledger.piece[hands], ledger.bounds[hands], ledger.evidence[hands] = (
                hands[0],
                0,
                NO_EVIDENCE,
            )
            ledger.bounds[hands[0]], ledger.evidence[hands[0]] = proved.bound, evidence

    def finish(self, finished: Finished, target: float) -> Place:
        task, promising = finished.proved.task, False
        share = self.ledger.shares[self._hands(task)].sum()
        if finished.candidate and share > 0:
            loss = max(0.0, 1 - finished.candidate.cost / share)
            self._seen += 1
            self.loss += (loss - self.loss) / self._seen
            promising, self._largest_loss = loss > self._largest_loss, max(loss, self._largest_loss)
        self.drop(task, again=finished.candidate is None)
        return Place(task, -1, "subset", 0, promising=promising)

    def drop(self, task: int, again: bool) -> None:
        leader = self._running.pop(task)
        self.ledger.pending[leader] = again
        if again:
            self._queue.appendleft(leader)
        self._refill()

    def key(self, task: int) -> int:
        return self._running[task]

    def evidence(self) -> Indices:
        return self.ledger.evidence[np.unique(self.ledger.piece)]

    def proof(self) -> Arrays:
        piece = self.ledger.piece
        hands = (np.flatnonzero(piece == leader).tolist() for leader in np.unique(piece))
        members, weights = zip(*(self.deal.subset(self.instance, h) for h in hands), strict=True)
        return {
            "subset_sizes": np.array([len(each) for each in members]),
            "subset_points": np.concatenate(members),
            "subset_weights": np.concatenate(weights),
        }

    def arrays(self) -> Arrays:
        deal = {f"deal_{field.name}": getattr(self.deal, field.name) for field in fields(Deal)}
        return {**deal, **asdict(self.ledger), "plan": np.array([self.loss, self.most_hands])}

    @classmethod
    def restored(cls, instance: Instance, arrays: Arrays) -> "SubsetSearch":
        deal = Deal(*(arrays[f"deal_{field.name}"] for field in fields(Deal)))
        ledger = Ledger(*(arrays[field.name].copy() for field in fields(Ledger)))
        return cls(instance, deal, ledger, float(arrays["plan"][0]), int(arrays["plan"][1]))

    def _hands(self, task: int) -> Indices:
        return np.flatnonzero(self.ledger.group == self._running[task])

    def _gap(self, target: float, is_joined: bool) -> float:
        """What is left of the allowed gap, spread over the subsets that are still to come."""
        ledger = self.ledger
        total, to_come = ledger.shares.sum(), ledger.pending[ledger.group]
        spent = (ledger.shares - ledger.bounds)[~to_come].sum()
        left = (BUDGET * (total - target) - spent) / max(
            ledger.shares[to_come].sum(), EPSILON * total
        )
        allowed = 1 - target / total
        wanted = min(left - self.loss, allowed / 2 if is_joined else 2 * allowed)
        return float(min(0.9, max(wanted, LEAST_OF_GAP * allowed, LEAST_OF_LOSS * self.loss)))

    def _refill(self) -> None:
        """After a pass, queue the subsets in pairs, those that hold most of the gap first."""
        ledger = self.ledger
        if ledger.pending.any():
            return
        leaders, sizes = np.unique(ledger.group, return_counts=True)
        short = np.bincount(ledger.group, ledger.shares - ledger.bounds)[leaders] / sizes
        order = np.argsort(-short, kind="stable")
        for pair in order[: len(order) // 2 * 2].reshape(-1, 2):
            if sizes[pair].sum() <= self.most_hands:
                first, second = sorted(leaders[pair].tolist())
                ledger.group[ledger.group == second] = first
                ledger.pending[first] = True
                self._queue.append(first)
        if self._queue:
            self.loss, self._seen = self.loss / 2, 8
