"""The two tasks of the price bound: work on a node, and walk a segment of its cover."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sossdp_ray.bounds.prices.binding import frame_for
from sossdp_ray.bounds.prices.cover import Cover, CoverGoal, Segment, cover_segment
from sossdp_ray.bounds.prices.fitting import DualIterate
from sossdp_ray.bounds.prices.frame import Frame, Mapped
from sossdp_ray.bounds.prices.pricing import NodeProgress, Pricer
from sossdp_ray.bounds.prices.rules import Box, BoxRules
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import Finished, Proved, Report, Task, TaskContext
from sossdp_ray.search.work import WORK


def setup_work(instance: Instance) -> float:
    """What each task takes before it can begin."""
    n, d = instance.points.shape
    return WORK.fit_task + n * (WORK.fit_setup_point + WORK.fit_turn * d * (d + 8))


@dataclass(frozen=True)
class PricingOutcome:
    """With no `frame`, the data is out of the price bound's range."""

    frame: Frame | None = None
    # The root's, for checkpoints and in place of lost warm starts.
    progress: NodeProgress | None = None
    cover: Cover | None = None  # that is begun
    box: Box | None = None  # to branch on
    is_settled: bool = False  # more fitting would not close it
    rounds: int = 0


@dataclass(frozen=True, kw_only=True)
class PriceTask(Task):
    node: int
    frame: Frame | None
    rules: BoxRules
    centres: Floats  # the incumbent's
    cost: float
    target: float  # that goes with `cost`
    progress: NodeProgress | None  # the root's
    cover: Cover | None  # that other tasks have finished
    workers: int

    @property
    def name(self) -> str:
        return f"prices {self.node} (depth {len(self.rules)})"

    def run(self, context: TaskContext, warm_start: NodeProgress | None) -> Iterator[Report]:
        instance = context.common.instance
        setup = setup_work(context.common.instance)
        frame = self.frame or frame_for(instance, self.centres, self.cost, context.common.gap)
        if frame is None:
            yield Finished(Proved(self.id), PricingOutcome(is_settled=True), work=setup)
            return
        mapped = Mapped.of(instance, frame)
        rules = self.rules if self.frame else BoxRules.none(frame.columns)
        best = self._proved(context, frame, mapped, self.cover) if self.cover else Proved(self.id)
        if best.bound >= context.signals.target:
            yield Finished(best, PricingOutcome(frame), work=setup)
            return
        progress = warm_start or self.progress
        progress = progress or NodeProgress(DualIterate.first(mapped, frame.turn(self.centres)))
        pricer = Pricer(
            context,
            frame,
            mapped,
            rules,
            self.centres,
            self.cost,
            self.target,
            progress,
            self.id,
            self.workers,
        )
        context.measure_by(lambda: setup + pricer.work)
        covers = pricer.run(self.cover, self.work)
        cover = max(covers, key=lambda each: each.bound(mapped, self.rules), default=None)
        if cover and frame.bounds.lift(cover.bound(mapped, self.rules)) > best.bound:
            best = self._proved(context, frame, mapped, cover)
        is_root = not len(self.rules)
        goes_on = not (pricer.is_settled or pricer.is_closed)
        outcome = PricingOutcome(
            frame=frame,
            progress=pricer.progress if is_root else None,
            cover=pricer.cover,
            box=pricer.box,
            is_settled=pricer.is_settled,
            rounds=pricer.progress.rounds,
        )
        finished = Finished(best, outcome, pricer.better, work=setup + pricer.work)
        if pricer.box:
            finished = replace(finished, warm_start=pricer.for_children())
        elif goes_on:
            finished = replace(
                finished, warm_start=None if is_root else pricer.progress, is_paused=True
            )
        yield finished

    def _proved(self, context: TaskContext, frame: Frame, mapped: Mapped, cover: Cover) -> Proved:
        evidence = context.evidence(cover.evidence(frame.weight))
        return Proved(self.id, frame.bounds.lift(cover.bound(mapped, self.rules)), evidence)


@dataclass(frozen=True, kw_only=True)
class CoverTask(Task):
    node: int
    frame: Frame
    rules: BoxRules
    goal: CoverGoal
    prices: Floats
    segment: Segment
    shares_out: bool  # what it leaves, since workers would soon lack segments
    probing_work: float  # on each of those parts; many are so short that they need no task

    @property
    def name(self) -> str:
        return f"cells {self.id} (node {self.node})"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        certify = context.common.certify
        mapped = Mapped.of(instance, self.frame)
        meter = np.array([setup_work(instance)])
        context.measure_by(lambda: float(meter[0]))
        walk = partial(cover_segment, mapped, self.rules, self.goal, self.prices)
        pieces = [walk(self.segment, self.work, certify, meter, self.shares_out)]
        if self.shares_out and self.probing_work:
            pieces += [walk(part, self.probing_work, certify, meter) for part in pieces[0].left]
        yield Finished(Proved(self.id), pieces, work=float(meter[0]))
