"""A pass over one partition's subsets.

Each part is bounded once. If the sum falls short, the subsets that hold most of the gap are
bounded more tightly where that can be enough, and else joined in pairs. Once the SDPs are seen to
stall too low, the rest of the first pass is hurried.
"""

import math
from collections import deque
from dataclasses import asdict, dataclass
from enum import IntEnum

import numpy as np

from sossdp_ray.bounds.sdp.admm import round_work
from sossdp_ray.bounds.subsets.parameters import params
from sossdp_ray.bounds.subsets.partition import Partition
from sossdp_ray.bounds.subsets.table import SubsetTable
from sossdp_ray.bounds.subsets.task import SubsetOutcome, SubsetTask
from sossdp_ray.heuristics.hints import CentresHint
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.errors import ROUNDING
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import (
    NO_EVIDENCE,
    NO_TASK,
    Finished,
    Proved,
    SearchEstimate,
    Summary,
    Task,
)
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.work import WORK
from sossdp_ray.system.archive import Arrays


class Role(IntEnum):
    """How far a pass goes. Checkpoints store the numbers."""

    FULL = 0
    SKETCH = 2  # one round on each subset, so that a long solve has a bound early
    DRAFT = 3  # what a sketch becomes: more rounds, in turns, on each subset that is still loose


@dataclass(frozen=True)
class Plan:
    partition: Partition
    shares: Floats  # by part: of the incumbent's cost
    loss: float
    most_parts: int
    role: Role


def expected_work(size: float, k: int, rounds: float = params.usual_rounds) -> float:
    return WORK.sdp_subset + rounds * round_work(size, k)


class Pass:
    """`loss` is the expected share of the cost that a subset saves on its own, which no SDP can
    win back. A subset is a union of up to `most_parts` parts."""

    def __init__(
        self,
        instance: Instance,
        partition: Partition,
        table: SubsetTable,
        loss: float,
        most_parts: int,
        role: Role = Role.FULL,
    ) -> None:
        self.instance = instance
        self.partition = partition
        self.table = table
        self.loss = loss
        self.most_parts = most_parts
        self.role = role
        self._queue = deque(np.flatnonzero(table.pending).tolist())
        self._unseen = {each for each in self._queue if not table.tries[each]}  # by any task
        self._running: dict[int, int] = {}  # task -> leader
        self._warm_from: dict[int, int] = {}  # leader -> task
        self._seen = params.loss_prior
        self._largest_loss = 0.0
        self._stalls = 0  # of the first pass
        self._stalls_low = False  # they end too low for the target
        self._work = self._usual_work()  # of a task; a moving average

    @classmethod
    def of(cls, instance: Instance, plan: Plan) -> "Pass":
        table = SubsetTable.blank(plan.shares)
        return cls(instance, plan.partition, table, plan.loss, plan.most_parts, plan.role)

    @property
    def bound(self) -> float:
        return float(self.table.bounds.sum()) * (1 - EPSILON * (self.partition.count + 8))

    @property
    def is_running(self) -> bool:
        return bool(self._running)

    @property
    def waiting(self) -> int:
        return len(self._queue)

    @property
    def work_left(self) -> float:
        return (len(self._queue) + len(self._running)) * self._work

    @property
    def size(self) -> int:
        return self.partition.size(int(np.bincount(self.table.group).max()))

    def may_beat(self, bound: float) -> bool:
        """Whether tasks are left, and are expected to lead above `bound`."""
        if not self._queue or self.most_parts > 1 or bound <= self.bound:
            return bool(self._queue)
        return self._expected_bound() > bound

    def may_prove(self, target: float) -> bool:
        """Whether a draft loses so little that its SDPs can aim at a loose `target`."""
        allowed = 1 - target / self.table.shares.sum()
        return bool(allowed >= params.loose_gap and self.loss <= allowed / 2)

    def estimate(self, target: float) -> SearchEstimate:
        bound = self._expected_bound()
        work = self.work_left
        if self.role is Role.FULL and not self._unseen:
            bound = self.bound  # from here on, its history tells most
            work = 0.0
        elif self.most_parts > 1 and not self._stalls_low:
            bound = target  # the split wins
        return SearchEstimate(
            waiting=self.waiting, size=self.size, step=self._work, bound=bound, work=work
        )

    def _usual_work(self) -> float:
        rounds = self._most_rounds(self._queue[0]) if self._queue else math.inf
        return expected_work(self.size, self.instance.k, min(rounds, params.usual_rounds))

    def _most_rounds(self, leader: int) -> float:
        if self.role is Role.FULL:
            return math.inf
        if self.role is Role.SKETCH:
            whole = self.partition.count * round_work(self.size, self.instance.k)
            return min(max(params.sketch_work / whole, params.least_part_of_round), 1.0)
        return params.draft_rounds[min(int(self.table.tries[leader]), len(params.draft_rounds) - 1)]

    def _expected_bound(self) -> float:
        """Once all are bounded that are waiting, if they do as well as the others."""
        table = self.table
        if self.role is Role.DRAFT:
            gains = np.where(
                table.tries, params.draft_gain * (table.uppers - table.bounds), table.shares
            )
            return self.bound + float(gains @ table.pending)
        is_done = ~table.pending[table.group]
        if (done := table.shares[is_done].sum()) > 0 and is_done.sum() >= min(3, len(is_done)):
            return float(table.bounds[is_done].sum() / done * table.shares.sum())
        return float(table.shares.sum() * (1 - self.loss))

    def next_task(self, number: int, labels: Indices, target: float) -> Task | None:
        if not self._queue:
            return None
        leader = self._running[number] = self._queue.popleft()
        parts = self._parts(number)
        members, weights = self.partition.subset(self.instance, parts.tolist())
        is_later = self._is_later_pass(number)
        left, gap = self._allowance(target, is_tight=is_later and not self._stalls_low)
        if self.role is Role.DRAFT and not self.may_prove(target):
            left = 1.0
            gap = params.draft_gap
        return SubsetTask(
            id=number,
            size=len(members),
            work=self._work,
            warm_from=self._warm_from.pop(leader, NO_TASK),
            instance=self.instance.select(members, weights),
            labels=labels[members],
            wanted=float(self.table.shares[parts].sum()) * (1 - left),
            gap=gap,
            keeps_warm_start=self.partition.count <= params.warm_starts_up_to,
            is_hurried=self._stalls_low and not is_later,
            most_rounds=self._most_rounds(leader),
        )

    def improve(self, proved: Proved, evidence: int) -> None:
        table = self.table
        parts = self._parts(proved.task)
        if proved.bound > table.bounds[parts].sum():
            leader = table.piece[parts] = parts[0]
            table.bounds[parts] = 0
            table.evidence[parts] = NO_EVIDENCE
            table.bounds[leader] = proved.bound
            table.evidence[leader] = evidence

    def finish(self, finished: Finished[SubsetOutcome], target: float) -> Summary | None:
        task = finished.proved.task
        outcome = finished.outcome
        hint = None
        self._unseen.discard(self._running[task])
        if outcome.cost is not None:
            is_promising = self._note_loss(task, outcome.cost)
            if is_promising and outcome.centres is not None and self.role is Role.FULL:
                hint = CentresHint(task, outcome.centres)
            self._note_try(task, outcome.has_stalled, target)
        self.drop(task, again=outcome.cost is None)
        self._work += (finished.work - self._work) / 3
        self._queue_more(target)
        return Summary(
            kind="subset",
            node=task,
            size=outcome.size,
            bound=finished.proved.bound,
            own_cost=np.inf if outcome.cost is None else outcome.cost,
            rounds=outcome.rounds,
            cuts=outcome.cuts,
            hint=hint,
        )

    def drop(self, task: int, again: bool) -> None:
        leader = self._running.pop(task)
        self.table.pending[leader] = again
        if again:
            self._queue.appendleft(leader)

    def key(self, task: int) -> int:
        return self._running[task]

    def evidence(self) -> Indices:
        return self.table.evidence[np.unique(self.table.piece)]

    def proof(self) -> Arrays:
        piece = self.table.piece
        unions = (np.flatnonzero(piece == leader).tolist() for leader in np.unique(piece))
        subsets = [self.partition.subset(self.instance, parts) for parts in unions]
        return {
            "subset_sizes": np.array([len(members) for members, _ in subsets]),
            "subset_points": np.concatenate([members for members, _ in subsets]),
            "subset_weights": np.concatenate([weights for _, weights in subsets]),
        }

    def arrays(self) -> Arrays:
        plan = np.array([self.loss, self.most_parts, self.role])
        return {**self.partition.arrays(), **asdict(self.table), "plan": plan}

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "Pass":
        partition = Partition.restored(instance, saved)
        table = SubsetTable.restored(partition.count, saved)
        if saved.labels is not None:
            costs = instance.weights * instance.errors(saved.labels)
            uppers = np.bincount(table.piece, partition.shares(costs), partition.count)
            saved.require("bounds", (table.bounds <= uppers * (1 + ROUNDING)).all())
        loss, most_parts, *role = saved.reals("plan", (-1,), 0, 1e12).tolist()
        kind = next((each for each in Role if role == [each]), Role.FULL)  # version 1 has none
        return cls(instance, partition, table, loss, int(most_parts), kind)

    def _parts(self, task: int) -> Indices:
        return np.flatnonzero(self.table.group == self._running[task])

    def _is_later_pass(self, task: int) -> bool:
        return len(self._parts(task)) > 1 or bool(self.table.tries[self._running[task]])

    def _note_loss(self, task: int, cost: float) -> bool:
        """True if the subset's own clustering is worth trying on the whole problem."""
        share = self.table.shares[self._parts(task)].sum()
        loss = max(0.0, 1 - cost / share) if share > 0 else 0.0
        self.table.uppers[self._running[task]] = cost
        self._seen += 1
        self.loss += (loss - self.loss) / self._seen
        is_promising = loss > (
            0 if self.partition.count <= params.hints_up_to else self._largest_loss
        )
        self._largest_loss = max(loss, self._largest_loss)
        return bool(is_promising)

    def _note_try(self, task: int, has_stalled: bool, target: float) -> None:
        table = self.table
        leader = self._running[task]
        self._warm_from[leader] = task
        if has_stalled and not self._is_later_pass(task):
            done = ~table.pending
            done[leader] = True
            self._stalls += 1
            if self._stalls >= max(params.least_stalls, done.sum() / 2):
                wanted = target * (table.shares[done].sum() / table.shares.sum())
                self._stalls_low |= bool(table.bounds[done].sum() < wanted)
        table.tries[leader] += 1 + has_stalled  # a second try would stall too

    def _allowance(self, target: float, is_tight: bool) -> tuple[float, float]:
        """What is left of the allowed gap for each subset to come, and the part for its SDP."""
        table = self.table
        total = table.shares.sum()
        to_come = table.pending[table.group]
        allowed = 1 - target / total
        spent = (table.shares - table.bounds)[~to_come].sum()
        share_to_come = max(table.shares[to_come].sum(), EPSILON * total)
        left = min((params.gap_share * allowed * total - spent) / share_to_come, 2 * allowed, 0.9)
        gap = (left - self.loss) / (2 if is_tight else 1)
        least = max(
            params.least_gap_share * allowed, params.least_excess_share * (self.loss - allowed)
        )
        if gap > least:
            return float(left), float(gap)
        return float(self.loss + least), float(least)

    def _queue_more(self, target: float) -> None:
        if self._queue or self.bound >= target:
            return
        if self.role is not Role.FULL:  # no worker waits for the last of a turn
            self._queue_draft(target)
            return
        if self.table.pending.any():
            return
        if not self._stalls_low:
            self._queue_retries(target)
        if not self._queue:
            self._queue_pairs()

    def _queue_draft(self, target: float) -> None:
        table = self.table
        short = table.uppers - table.bounds
        order = np.argsort(-short, kind="stable")
        is_loose = short > 2 * params.draft_gap * table.uppers
        if self.may_prove(target):
            is_loose = table.bounds < table.shares * (target / table.shares.sum())
        has_turn = ~table.pending & (table.tries < len(params.draft_rounds))
        leaders = order[(is_loose & has_turn)[order]]
        table.pending[leaders] = True
        self._queue += leaders.tolist()
        self.role = Role.DRAFT
        self._work = self._usual_work()

    def _queue_retries(self, target: float) -> None:
        table = self.table
        total = table.shares.sum()
        if total - table.uppers.sum() < params.retry_loss * (total - target):
            short = table.uppers - np.bincount(table.group, table.bounds, self.partition.count)
            order = np.argsort(-short, kind="stable")
            leaders = order[table.tries[order] == 1]
            table.pending[leaders] = True
            self._queue += leaders.tolist()

    def _queue_pairs(self) -> None:
        table = self.table
        leaders, sizes = np.unique(table.group, return_counts=True)
        short = np.bincount(table.group, table.shares - table.bounds)[leaders] / sizes
        order = np.argsort(-short, kind="stable")
        for pair in order[: len(order) // 2 * 2].reshape(-1, 2):
            if sizes[pair].sum() <= self.most_parts:
                first, second = both = sorted(leaders[pair].tolist())
                table.group[table.group == second] = first
                table.pending[first] = True
                table.uppers[both] = 0
                table.tries[both] = 0
                self._warm_from.pop(first, None)
                self._queue.append(first)
        if self._queue:
            self.loss /= 2
            self._seen = params.loss_prior
            self._work *= 2**WORK.subset_size_power
