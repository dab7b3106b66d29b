"""Prove that no cluster earns more than a goal, by halving cells until each is below it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.model.instance import Floats, Indices
from sossdp_ray.model.session import StoppedError
from sossdp_ray.prices.cells import Cells, PricedPoints, Reading, measure

LEAF, DEFERRED = -1, -2  # in place of the axis that a cell is halved on
CELLS_AT_ONCE = 128  # neighbours, which share one list of the points near them
SAMPLED_CELLS = 96  # that a census halves at each depth
WIDEST = 1 << 21  # coordinates, in the cells that are halved at one depth; this limits memory
HALVINGS = 64  # of each axis, on average, after which rounding has the last word


@dataclass(frozen=True)
class Cover:
    """A tree of cells, by depth and then from low to high."""

    axes: NDArray[np.int16]
    witnesses: Floats  # of the leaves
    ceiling: float  # the highest of the leaves
    deferred: Cells


@dataclass
class Survey:
    """Works towards `goal`. Where a probe all but earns that, the goal moves `margin` above it."""

    priced: PricedPoints
    goal: float
    margin: float
    stopped: Callable[[], bool]
    finds: list[Floats] = field(default_factory=list)  # the probes that it gave way to

    def cover(self, cells: Cells, most: float, defer_from: float = math.inf) -> Cover:
        """Measure about `most` cells or fewer. A depth of `defer_from` cells is left to others."""
        d = cells.low.shape[1]
        axes, witnesses, ceiling = list[Indices](), [np.empty((0, d + 2))], 0.0
        while 0 < len(cells) < defer_from:
            reading = self._read(cells)
            most -= len(cells)
            room = int(np.clip(most / 4, 0, WIDEST // d)) if len(axes) < HALVINGS * d else 0
            if len(cells) > room:
                self.goal = max(self.goal, np.sort(reading.ceilings)[-1 - room])
            is_open = reading.ceilings > self.goal
            axes.append(np.where(is_open, reading.axes, LEAF))
            witnesses.append(reading.witnesses[~is_open])
            ceiling = reading.ceilings[~is_open].max(initial=ceiling)
            cells = reading.moved[is_open].halves(reading.axes[is_open])
        tree = np.concatenate([*axes, np.full(len(cells), DEFERRED)]).astype(np.int16)
        return Cover(tree, np.concatenate(witnesses), float(ceiling), cells)

    def census(self, most: float, rng: np.random.Generator) -> float:
        """Estimate the cells in a whole cover from a sample at each depth; infinite past `most`."""
        cells, total, scale = Cells.whole(self.priced), 0.0, 1.0
        for _ in range(HALVINGS * cells.low.shape[1]):
            if (total := total + scale * len(cells)) > most:
                break
            reading = self._read(cells)
            chosen = np.flatnonzero(reading.ceilings > self.goal)
            if not len(chosen):
                return total
            if (step := len(chosen) / SAMPLED_CELLS) > 1:
                places = (np.arange(SAMPLED_CELLS) + rng.random(SAMPLED_CELLS)) * step
                chosen, scale = chosen.take(places.astype(np.int64), mode="clip"), scale * step
            cells = reading.moved[chosen].halves(reading.axes[chosen])
        return math.inf

    def _read(self, cells: Cells) -> Reading:
        parts = []
        for first in range(0, len(cells), CELLS_AT_ONCE):
            if self.stopped():
                raise StoppedError
            some = cells[first : first + CELLS_AT_ONCE]
            parts.append(reading := measure(self.priced, some))
            best = reading.profits.argmax()
            if reading.profits[best] + self.margin / 8 > self.goal:
                self.goal = reading.profits[best] + self.margin
                self.finds.append(some.probes[best].copy())
        columns = zip(*((p.ceilings, p.profits, p.witnesses, p.axes) for p in parts), strict=True)
        ceilings, profits, witnesses, axes = map(np.concatenate, columns)
        return Reading(ceilings, profits, witnesses, axes, Cells.joined([p.moved for p in parts]))
