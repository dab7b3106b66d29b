"""Bound one part of the points, with its anchors."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.bounds.anchors.parameters import params
from sossdp_ray.bounds.anchors.part import Part
from sossdp_ray.bounds.sdp.node import Goal, NodeSolver
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import (
    Finished,
    Proved,
    Report,
    Task,
    TaskContext,
)
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping


@dataclass(frozen=True)
class PartOutcome:
    is_unfinished: bool  # as it paused or was stopped
    left_out: float = 0.0  # the number of rows, in the relaxation


@dataclass(frozen=True)
class Paused:
    """The warm start of the next task on the same part."""

    part: Part
    solver: NodeSolver

    @property
    def nbytes(self) -> int:
        return self.solver.nbytes


@dataclass(frozen=True, kw_only=True)
class PartTask(Task):
    """One on all the points may be long, so it pauses after its `work`."""

    members: Indices
    centres: Floats  # the incumbent's
    penalty: float
    share: float  # of the incumbent's cost
    is_whole: bool

    @property
    def name(self) -> str:
        return f"part {self.id} (size {self.size})"

    @property
    def reports_early(self) -> bool:
        return self.is_whole

    def run(self, context: TaskContext, warm_start: Paused | None) -> Iterator[Report]:
        common = context.common
        if warm_start:
            part, solver = warm_start.part, warm_start.solver
            solver.resume(context.threads)
        else:
            part = Part.of(common.instance, self.members, self.centres, self.penalty)
            if not part.cost > 0:
                yield Finished(
                    Proved(self.id), PartOutcome(is_unfinished=False), work=WORK.sdp_subset
                )
                return
            rng = context.rng(self.id)
            solver = NodeSolver(part.plain, part.start(), common.backend, rng, context.threads)
        before = solver.work

        def work() -> float:
            return WORK.sdp_subset + solver.work - before

        context.measure_by(work)
        goal = Goal(
            target=lambda: part.cost - params.gap_share * common.gap * self.share,
            gap=common.gap,
            cuts=common.cuts,
            watched=self.is_whole,
            least_progress=params.least_progress,
            most_rounds=math.inf if self.is_whole else params.part_rounds,
        )
        reported = solver.best
        for _ in solver.rounds(goal):
            if solver.best is not reported:
                reported = solver.best
                yield self._proved(context, part, solver)
            if self.is_whole and work() >= self.work:
                paused = Paused(part, solver)
                yield Finished(
                    Proved(self.id),
                    PartOutcome(is_unfinished=True),
                    warm_start=paused,
                    work=work(),
                    is_paused=True,
                )
                return
        outcome = PartOutcome(stopping.is_requested(), self._left_out(common.instance, solver))
        yield Finished(self._proved(context, part, solver), outcome, work=work())

    def _left_out(self, instance: Instance, solver: NodeSolver) -> float:
        """A point is left out by its entry of Z with the last anchor, times that one's weight."""
        if not instance.leaving_out:
            return 0.0
        z = solver.z_factor
        shares = z[: len(self.members)] @ z[-1] * solver.instance.weights[-1]
        return float(np.nan_to_num(shares) @ instance.leaving_out.rows[self.members])

    def _proved(self, context: TaskContext, part: Part, solver: NodeSolver) -> Proved:
        if (bound := part.lift(solver.bound)) <= 0:
            return Proved(self.id)
        return Proved(self.id, bound, context.evidence({**solver.evidence, **part.arrays()}))
