"""Choose a split: the cheapest that wins, or else a small one on the way to larger."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.subsets.parameters import params
from sossdp_ray.bounds.subsets.passes import Plan, Role
from sossdp_ray.bounds.subsets.splitting import Shape, Splitter, Trial
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import Finished, Proved, Report, Task, TaskContext
from sossdp_ray.search.work import WORK
from sossdp_ray.system.stopping import StoppedError
from sossdp_ray.system.threads import ThreadPool


def split_work(instance: Instance) -> float:
    """About what one shape takes to try."""
    return (
        WORK.split_trial
        + WORK.split_point * len(instance)
        + WORK.split_coordinate * instance.points.size
    )


@dataclass(frozen=True)
class PartitionChoice:
    """Where the choice of a split stands. Once it `is_final`, no `plan` means that none pays."""

    tried: int = 0  # shapes
    best: Trial | None = None
    may_win: bool = True
    is_final: bool = False
    plan: Plan | None = None


@dataclass(frozen=True, kw_only=True)
class SplitTask(Task):
    """Try the next shape, with subsets of `smallest` to `most` points before any is shared."""

    labels: Indices
    target: float
    smallest: int
    most: int
    least_of_a_loser: int  # points in the subsets of a split that is run though it does not win
    largest: int  # the points in an SDP that fits in memory
    has_tree: bool  # to fall back on
    is_sketch: bool
    choice: PartitionChoice

    @property
    def name(self) -> str:
        return f"split {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        common = context.common
        threads = ThreadPool(context.threads)
        splitter = Splitter(common.instance, self.labels, common.seed, self.largest, threads)
        splitting = split_work(common.instance) / 2
        context.measure_by(lambda: splitting + splitter.work)
        try:
            choice = self._sketch(splitter) if self.is_sketch else self._go_on(splitter)
        except StoppedError:
            choice = self.choice
        yield Finished(Proved(self.id), choice, work=splitting + splitter.work)

    def _sketch(self, splitter: Splitter) -> PartitionChoice:
        count = len(self.labels) // self.smallest
        rng = np.random.default_rng([splitter.seed, 4])
        partition = splitter.split(count, params.sharings[0], rng)
        plan = Plan(partition, partition.shares(splitter.costs), 0.0, 1, Role.SKETCH)
        return PartitionChoice(is_final=True, plan=plan)

    def _go_on(self, splitter: Splitter) -> PartitionChoice:
        enough = params.winning_loss * (1 - self.target / splitter.costs.sum())
        best = self.choice.best
        shapes = self._shapes(splitter)
        for at in range(self.choice.tried, len(shapes)):
            if best and not self._is_worth_trying(shapes[at], best, enough):
                continue
            trial = splitter.tried(shapes[at], enough)
            if trial.loss <= enough:
                return self._final(splitter, trial, enough)
            is_same_count = best and trial.shape.count == best.shape.count
            if not best or (is_same_count and 2 * trial.loss < best.loss):
                best = trial
            return PartitionChoice(tried=at + 1, best=best, may_win=trial.loss <= 8 * enough)
        if best is None or self._is_last_step:
            return PartitionChoice(is_final=True)
        if best.shape.size < self.least_of_a_loser:
            count = len(self.labels) // self.least_of_a_loser
            best = splitter.tried(splitter.shape(count, best.shape.sharing), enough)
        return self._final(splitter, best, enough)

    @property
    def _is_last_step(self) -> bool:
        return self.has_tree and len(self.labels) <= params.quick_root_points

    def _shapes(self, splitter: Splitter) -> list[Shape]:
        sizes = (self.smallest * growth for growth in params.size_multiples)
        counts = {max(2, round(len(self.labels) / size)) for size in sizes if size <= self.most}
        counts |= {2, 3} if self._is_last_step else set()
        shapes = (splitter.shape(count, sharing) for count in counts for sharing in params.sharings)
        return sorted(shapes, key=lambda shape: (shape.work, shape.sharing))

    def _is_worth_trying(self, shape: Shape, tried: Trial, enough: float) -> bool:
        """With no more sharing, the loss seldom falls faster than the square of the size."""
        if shape.size > min(self.largest, params.largest_share * len(self.labels)):
            return False
        gain = 2 * (shape.size / tried.shape.size) ** 2
        is_alike = shape.sharing <= tried.shape.sharing or shape.size < 1.02 * tried.shape.size
        return not is_alike or tried.loss <= gain * enough

    def _final(self, splitter: Splitter, trial: Trial, enough: float) -> PartitionChoice:
        """Subsets may be joined later if the split wins, or if no larger split can follow."""
        partition = trial.partition
        parts = 1
        if trial.loss <= enough or (not self.has_tree and 4 * self.smallest > self.most):
            allowed = range(1, 1 + partition.count // (2 if self.has_tree else 1))
            parts = bisect_right(allowed, self.largest, key=partition.size)
        plan = Plan(partition, partition.shares(splitter.costs), trial.loss, parts, Role.FULL)
        return PartitionChoice(is_final=True, plan=plan)
