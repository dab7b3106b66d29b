"""The two tasks of the price bound: work on a node, and walk a stretch of its cover."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sossdp_ray.model.contract import Finished, Proved, Report, Task, TaskContext
from sossdp_ray.model.instance import Floats, Instance
from sossdp_ray.prices.binding import frame_for
from sossdp_ray.prices.cover import Aim, Cover, Stretch, walked
from sossdp_ray.prices.fitting import DualIterate
from sossdp_ray.prices.frame import Frame, Mapped
from sossdp_ray.prices.pricing import Effort, Pricer
from sossdp_ray.prices.rules import Box, Rules

TASK_WORK, POINT_WORK, TURN_WORK = 5e-4, 3e-8, 1.5e-9


def setup_work(instance: Instance) -> float:
    """What each task takes before it can begin."""
    n, d = instance.points.shape
    return TASK_WORK + n * (POINT_WORK + TURN_WORK * d * (d + 8))


@dataclass(frozen=True)
class NodeOutcome:
    """With no `frame`, the data is out of the price bound's range."""

    frame: Frame | None = None
    effort: Effort | None = None  # of the root, for checkpoints and in place of lost warm starts
    cover: Cover | None = None  # that is begun
    box: Box | None = None  # to branch on
    is_settled: bool = False  # more fitting would not close it
    rounds: int = 0


@dataclass(frozen=True, kw_only=True)
class PriceTask(Task):
    node: int
    frame: Frame | None
    rules: Rules
    centres: Floats  # the incumbent's
    cost: float
    target: float  # that goes with `cost`
    effort: Effort | None  # the root's
    cover: Cover | None  # that other tasks have finished
    workers: int

    @property
    def name(self) -> str:
        return f"prices {self.node} (depth {len(self.rules)})"

    def run(self, context: TaskContext, warm_start: Effort | None) -> Iterator[Report]:
        instance, setup = context.common.instance, setup_work(context.common.instance)
        frame = self.frame or frame_for(instance, self.centres, self.cost, context.common.gap)
        if frame is None:
            yield Finished(Proved(self.id), NodeOutcome(is_settled=True), work=setup)
            return
        mapped = Mapped.of(instance, frame)
        rules = self.rules if self.frame else Rules.none(frame.columns)
        best = self._proved(context, frame, mapped, self.cover) if self.cover else Proved(self.id)
        if best.bound >= context.signals.target:
            yield Finished(best, NodeOutcome(frame), work=setup)
            return
        effort = warm_start or self.effort
        effort = effort or Effort(DualIterate.first(mapped, frame.turn(self.centres)))
        pricer = Pricer(
            context,
            frame,
            mapped,
            rules,
            self.centres,
            self.cost,
            self.target,
            effort,
            self.id,
            self.workers,
        )
        context.measure_by(lambda: setup + pricer.work)
        covers = list(pricer.run(self.cover, self.work))
        if covers := [
            each for each in covers if frame.lift(each.bound(mapped, self.rules)) > best.bound
        ]:
            cover = max(covers, key=lambda each: each.bound(mapped, self.rules))
            best = self._proved(context, frame, mapped, cover)
        is_root, goes_on = not len(self.rules), not (pricer.is_settled or pricer.is_closed)
        outcome = NodeOutcome(
            frame=frame,
            effort=pricer.effort if is_root else None,
            cover=pricer.cover,
            box=pricer.box,
            is_settled=pricer.is_settled,
            rounds=pricer.effort.rounds,
        )
        finished = Finished(best, outcome, pricer.better, work=setup + pricer.work)
        if pricer.box:
            finished = replace(finished, warm_start=pricer.for_children())
        elif goes_on:
            finished = replace(
                finished, warm_start=None if is_root else pricer.effort, is_paused=True
            )
        yield finished

    def _proved(self, context: TaskContext, frame: Frame, mapped: Mapped, cover: Cover) -> Proved:
        evidence = context.evidence(cover.evidence(frame.weight))
        return Proved(self.id, frame.lift(cover.bound(mapped, self.rules)), evidence)


@dataclass(frozen=True, kw_only=True)
class CoverTask(Task):
    node: int
    frame: Frame
    rules: Rules
    aim: Aim
    prices: Floats
    stretch: Stretch
    shares_out: bool  # what it leaves, since workers would soon lack stretches
    probing_work: float  # on each of those parts; many are so short that they need no task

    @property
    def name(self) -> str:
        return f"cells {self.id} (node {self.node})"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance, certify = context.common.instance, context.common.certify
        mapped = Mapped.of(instance, self.frame)
        meter = np.array([setup_work(instance)])
        context.measure_by(lambda: float(meter[0]))
        walk = partial(walked, mapped, self.rules, self.aim, self.prices)
        pieces = [walk(self.stretch, self.work, certify, meter, self.shares_out)]
        if self.shares_out and self.probing_work:
            pieces += [walk(part, self.probing_work, certify, meter) for part in pieces[0].left]
        yield Finished(Proved(self.id), pieces, work=float(meter[0]))
