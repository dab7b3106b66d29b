"""The two tasks of the lattice bound: make a lattice, and run a task of prices on its corners."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sossdp_ray.bounds.lattice.corners import Lattice, exponent_for, least_exponent
from sossdp_ray.bounds.lattice.parameters import params
from sossdp_ray.heuristics.hints import CentresHint
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.contract import Finished, Proved, Report, Signals, Task, TaskContext


@dataclass(frozen=True, kw_only=True)
class LatticeTask(Task):
    """Its outcome is a lattice finer than the one before, or None if float64 allows none."""

    centres: Floats  # the incumbent's
    before: int | None  # the last exponent

    @property
    def name(self) -> str:
        return f"lattice {self.id}"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        instance = context.common.instance
        points = instance.points
        context.measure_by(lambda: self.work)
        least = least_exponent(max(points.max(), -points.min()))
        size = min(params.sample, len(points))
        sample = context.rng(self.id).choice(len(points), size, replace=False)
        sample = np.append(sample, instance.weights.argmax())
        loss = params.loss_share * context.common.gap
        exponent = exponent_for(points[sample], instance.weights[sample], self.centres, loss, least)
        if self.before is not None:
            exponent = min(exponent, self.before - 1)
        lattice = None
        if exponent >= least:
            lattice = Lattice.of(points, instance.weights, exponent).trimmed()
        yield Finished(Proved(self.id), lattice, work=self.work)


@dataclass(frozen=True, kw_only=True)
class CornersTask(Task):
    """Its bounds are the corners', and its outcome is the `Finished` of the inner task."""

    inner: Task
    corners: Instance
    target: float  # for the corners
    hint_below: float  # a clustering of the corners that costs less is tried on the rows

    @property
    def name(self) -> str:
        return f"{self.inner.name} on corners"

    def run(self, context: TaskContext, warm_start: Any) -> Iterator[Report]:
        common = replace(context.common, instance=self.corners)
        inner = replace(context, common=common, signals=Signals(self.target))
        context.measure_by(lambda: inner.signals.meter())
        for report in self.inner.run(inner, warm_start):
            if not isinstance(report, Finished):
                yield report
                continue
            if report.candidate and report.candidate.cost < self.hint_below:
                yield CentresHint(self.id, report.candidate.centres)
            yield replace(report, outcome=replace(report, warm_start=None), candidate=None)
