"""The subset bound: if each point's weight is split among subsets, their optima sum to a bound.

Each subset of a deal (a "hand") is bounded once. If the sum falls short, those that hold most of
the gap are bounded more tightly where that can be enough, and else joined in pairs. Once the
SDPs are seen to stall too low, the rest of the first pass is hurried.
"""

from collections import deque
from dataclasses import asdict, dataclass, fields
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.archive import Arrays
from sossdp_ray.instance import EPSILON, Floats, Indices, Instance
from sossdp_ray.search.dealing import Deal
from sossdp_ray.search.messages import Finished, Proved, SubsetTask, Task
from sossdp_ray.search.searches import Place
from sossdp_ray.search.tree import NO_EVIDENCE

BUDGET = 0.95  # the share of the allowed gap that subsets aim at, so that one pass is enough
RETRY_LOSS = 0.85  # subsets are bounded again if the split loses less than this share of the gap
FEW = 16  # up to this many subsets, each one's centres are tried on the whole problem
LEAST_OF_GAP = 0.1  # a subset is never asked for less than this share of the allowed gap,
LEAST_OF_EXCESS = 0.5  # nor of the amount by which the split's own loss exceeds that gap
LEAST_STALLS = 4  # and most of the first pass so far, for its subsets to be judged too small


class Role(IntEnum):
    """How far a search goes. Checkpoints store the numbers."""

    FULL = 0
    YIELDING = 1  # it ends as soon as its SDPs stall too low, as another kind of bound is waiting
    SKETCH = 2  # one round on each subset, so that a long solve has a bound early


@dataclass
class Ledger:
    """By hand. Hands that are bounded together are named by the first of them, their leader."""

    shares: Floats  # of the cost of the clustering that was dealt
    group: Indices  # the leader of the subset last queued
    pending: NDArray[np.bool_]  # by leader: queued or running
    uppers: Floats  # by leader: the cost of its best clustering, or 0 before it is bounded
    tries: Indices  # by leader: how often it was bounded
    piece: Indices  # the leader of the subset whose bound counts
    bounds: Floats  # by leader of a piece
    evidence: Indices  # by leader of a piece

    @classmethod
    def blank(cls, shares: Floats) -> "Ledger":
        count = len(shares)
        groups = np.arange(count), np.ones(count, bool), np.zeros(count), np.zeros(count, np.int64)
        return cls(shares, *groups, np.arange(count), np.zeros(count), np.full(count, NO_EVIDENCE))


class SubsetSearch:
    """`loss` is the expected share of the cost that a subset saves on its own, which no SDP can
    win back. Subsets are joined up to `most_hands` hands each."""

    method = "subsets"

    def __init__(
        self,
        instance: Instance,
        deal: Deal,
        ledger: Ledger,
        loss: float,
        most_hands: int,
        role: Role = Role.FULL,
    ) -> None:
        self.instance, self.deal, self.ledger = instance, deal, ledger
        self.loss, self.most_hands, self.role = loss, most_hands, role
        self._queue = deque(np.flatnonzero(ledger.pending).tolist())
        self._running: dict[int, int] = {}  # task -> leader
        self._last_tasks: dict[int, int] = {}  # leader -> the task whose cuts it can start from
        self._seen, self._largest_loss = 8, 0.0  # the first estimate counts as this many subsets
        self._stalls, self._stalls_low = 0, False  # of the first pass

    @property
    def bound(self) -> float:
        return float(self.ledger.bounds.sum()) * (1 - EPSILON * (self.deal.count + 8))

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def size(self) -> int:
        return self.deal.size(int(np.bincount(self.ledger.group).max()))

    @property
    def is_whole(self) -> bool:
        """Whether each subset has been bounded."""
        return bool(self.ledger.tries[self.ledger.group].all())

    def next_task(self, number: int, labels: Indices | None, target: float) -> Task | None:
        if not self._queue or labels is None:
            return None
        leader = self._running[number] = self._queue.popleft()
        hands = self._hands(number)
        members, weights = self.deal.subset(self.instance, hands.tolist())
        is_later = self._is_later_pass(number)
        left, gap = self._allowance(target, is_later and not self._stalls_low)
        wanted = float(self.ledger.shares[hands].sum()) * (1 - left)
        subset, parent_task = (
            self.instance.select(members, weights),
            self._last_tasks.pop(leader, -1),
        )
        is_brief = self.role is Role.SKETCH
        bequeaths = self.deal.count <= 4 * FEW and not is_brief
        manner = bequeaths, self._stalls_low and not is_later, is_brief
        return SubsetTask(number, subset, labels[members], wanted, gap, parent_task, *manner)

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
        ledger, task, promising = self.ledger, finished.proved.task, False
        leader, share = self._running[task], ledger.shares[self._hands(task)].sum()
        if found := finished.candidate:
            loss = max(0.0, 1 - found.cost / share) if share > 0 else 0.0
            ledger.uppers[leader], self._last_tasks[leader] = found.cost, task
            if finished.final and not self._is_later_pass(task):
                self._note_stall(leader, target)
            ledger.tries[leader] += 1 + finished.final  # a second try would stall too
            self._seen += 1
            self.loss += (loss - self.loss) / self._seen
            promising = loss > (0 if self.deal.count <= FEW else self._largest_loss)
            self._largest_loss = max(loss, self._largest_loss)
        self.drop(task, again=found is None)
        if gives_up := self.role is Role.YIELDING and self._stalls_low:
            ledger.pending[list(self._queue)] = False
            self._queue.clear()
        if not ledger.pending.any() and self.bound < target and self.role is not Role.SKETCH:
            if not self._stalls_low:
                self._queue_retries(target)
            if not self._queue and not gives_up:
                self._queue_pairs()
        return Place(task, -1, "subset", 0, promising=promising)

    def drop(self, task: int, again: bool) -> None:
        leader = self._running.pop(task)
        self.ledger.pending[leader] = again
        if again:
            self._queue.appendleft(leader)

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
        plan = np.array([self.loss, self.most_hands, self.role])
        return {**deal, **asdict(self.ledger), "plan": plan}

    @classmethod
    def restored(cls, instance: Instance, arrays: Arrays) -> "SubsetSearch":
        deal = Deal(*(arrays[f"deal_{field.name}"] for field in fields(Deal)))
        ledger = Ledger(*(arrays[field.name].copy() for field in fields(Ledger)))
        loss, most_hands, *role = arrays["plan"].tolist()  # version 1 has no third entry
        return cls(
            instance, deal, ledger, loss, int(most_hands), Role(role[0]) if role else Role.FULL
        )

    def _hands(self, task: int) -> Indices:
        return np.flatnonzero(self.ledger.group == self._running[task])

    def _is_later_pass(self, task: int) -> bool:
        return len(self._hands(task)) > 1 or bool(self.ledger.tries[self._running[task]])

    def _note_stall(self, leader: int, target: float) -> None:
        ledger, done = self.ledger, ~self.ledger.pending
        done[leader] = True
        self._stalls += 1
        if self._stalls >= max(LEAST_STALLS, done.sum() / 2):
            wanted = target * (ledger.shares[done].sum() / ledger.shares.sum())
            self._stalls_low |= bool(ledger.bounds[done].sum() < wanted)

    def _allowance(self, target: float, is_tight: bool) -> tuple[float, float]:
        """What is left of the allowed gap for each subset to come, and the part for its SDP."""
        ledger = self.ledger
        total, to_come = ledger.shares.sum(), ledger.pending[ledger.group]
        allowed, spent = 1 - target / total, (ledger.shares - ledger.bounds)[~to_come].sum()
        share_to_come = max(ledger.shares[to_come].sum(), EPSILON * total)
        left = min((BUDGET * allowed * total - spent) / share_to_come, 2 * allowed, 0.9)
        gap = (left - self.loss) / (2 if is_tight else 1)
        least = max(LEAST_OF_GAP * allowed, LEAST_OF_EXCESS * (self.loss - allowed))
        return float(left if gap > least else self.loss + least), float(max(gap, least))

    def _queue_retries(self, target: float) -> None:
        ledger = self.ledger
        total = ledger.shares.sum()
        if total - ledger.uppers.sum() < RETRY_LOSS * (total - target):
            short = ledger.uppers - np.bincount(ledger.group, ledger.bounds, self.deal.count)
            order = np.argsort(-short, kind="stable")
            leaders = order[ledger.tries[order] == 1]
            ledger.pending[leaders] = True
            self._queue += leaders.tolist()

    def _queue_pairs(self) -> None:
        ledger = self.ledger
        leaders, sizes = np.unique(ledger.group, return_counts=True)
        short = np.bincount(ledger.group, ledger.shares - ledger.bounds)[leaders] / sizes
        order = np.argsort(-short, kind="stable")
        for pair in order[: len(order) // 2 * 2].reshape(-1, 2):
            if sizes[pair].sum() <= self.most_hands:
                first, second = both = sorted(leaders[pair].tolist())
                ledger.group[ledger.group == second] = first
                ledger.pending[first], ledger.uppers[both], ledger.tries[both] = True, 0, 0
                self._last_tasks.pop(first, None)
                self._queue.append(first)
        if self._queue:
            self.loss, self._seen = self.loss / 2, 8
