"""Prove a level for one type: no cluster of that type earns more, wherever its mean lies.

The highest cells are cut in two first, so the highest of the cells that are left is always a level.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.types.fitting import Fit, Pool, cell_work
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.profits import NO_LIMIT, Payers, cell_profits
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping
from sossdp_ray.system.threads import ThreadPool

SLACK = 1e-12  # relative, beyond the rounding, so that a checker with other rounding agrees


class Cells(NamedTuple):
    numbers: Indices
    lows: Floats
    highs: Floats
    multipliers: Floats
    bounds: Floats  # of the profits

    def among(self, chosen: slice | Indices | NDArray[np.bool_]) -> "Cells":
        return Cells._make(each[chosen] for each in self)

    @property
    def best_middles(self) -> Floats:
        count = min(params.probes, len(self.bounds))
        highest = self.among(np.argpartition(-self.bounds, count - 1)[:count])
        return (highest.lows + highest.highs) / 2


def _joined(parts: Iterable[Cells]) -> Cells:
    return Cells._make(map(np.concatenate, zip(*parts, strict=True)))


class Cover:
    """Cell 0 holds all the points. The i-th halving makes the cells 2 i + 1 and 2 i + 2."""

    def __init__(self, fit: Fit, pool: Pool, threads: ThreadPool) -> None:
        box = fit.problem.box
        self.payers = fit.payers(fit.prices)
        self.kind = pool.kind
        self.known_level = pool.level  # the highest profit that has been found
        shifts = fit.shifts * fit.rules.counts_type(pool.number)
        self._shifts = shifts[shifts != 0]
        self._faces = np.stack([fit.rules.boxes.lows, fit.rules.boxes.highs], axis=1)[shifts != 0]
        self._threads = threads
        self.work = 0.0
        self.halved: list[Indices] = [np.empty(0, np.int64)]
        self.axes: list[Indices] = [np.empty(0, np.int64)]
        self.cuts: list[Floats] = [np.empty(0)]
        self.halvings = 0
        multipliers = np.zeros((1, len(pool.kind.most)))
        bounds = self._bounds(box[:1], box[1:], multipliers)
        # The cells that are not cut.
        self.cells = Cells(
            numbers=np.zeros(1, np.int64),
            lows=box[:1],
            highs=box[1:],
            multipliers=multipliers,
            bounds=bounds,
        )

    @property
    def level(self) -> float:
        return float(self.cells.bounds.max())

    @property
    def multipliers(self) -> Floats:
        """Those of the uncut cells, in the order of their numbers."""
        return self.cells.multipliers[self.cells.numbers.argsort()]

    @property
    def excess(self) -> float:
        """How far its level may be above the least that any cover could prove."""
        return self.level - self.known_level

    @property
    def may_refine(self) -> bool:
        return self.halvings < params.most_cells

    def refine(self, slack: float, work: float) -> None:
        """Take a share off the `excess`, down to the `slack`, within about this much `work`."""
        allowed = max(params.halving_share * self.excess, slack)
        most_work = self.work + work
        is_high = self.cells.bounds - self.known_level > allowed
        done = [self.cells.among(~is_high)]
        waiting = [self.cells.among(is_high)]
        while waiting and self.may_refine and self.work <= most_work:
            high = waiting.pop()
            if len(high.bounds) > params.cells_at_once:
                waiting.append(high.among(slice(params.cells_at_once, None)))
            halves = self._halves(high.among(slice(params.cells_at_once)))
            self._probe(halves.best_middles)
            is_high = halves.bounds - self.known_level > allowed
            done.append(halves.among(~is_high))
            if is_high.any():
                waiting.append(halves.among(is_high))
            if stopping.is_requested():
                break
        self.cells = _joined(done + waiting)

    def _probe(self, centres: Floats) -> None:
        profits = self._bounds(centres, centres, np.zeros((len(centres), len(self.kind.most))))
        self.known_level = max(self.known_level, float(profits.max()))

    def _halves(self, cells: Cells) -> Cells:
        lows = cells.lows.repeat(2, axis=0)
        highs = cells.highs.repeat(2, axis=0)
        axes, cuts = self._cuts(cells.lows, cells.highs)
        lower = 2 * np.arange(len(cuts))
        highs[lower, axes] = lows[lower + 1, axes] = cuts
        numbers = 2 * self.halvings + 1 + np.arange(len(lows))
        self.halvings += len(cuts)
        self.halved.append(cells.numbers)
        self.cuts.append(cuts)
        self.axes.append(axes)
        multipliers = cells.multipliers.repeat(2, axis=0)
        return Cells(numbers, lows, highs, multipliers, self._bounds(lows, highs, multipliers))

    def _cuts(self, lows: Floats, highs: Floats) -> tuple[Indices, Floats]:
        """Return where to cut each cell: on a face that crosses it, or else in the middle."""
        every = np.arange(len(lows))
        axes = (highs - lows).argmax(axis=1)
        cuts = (lows + highs)[every, axes] / 2
        for faces in self._faces[np.argsort(np.abs(self._shifts))]:
            overlaps = ((faces[0] < highs) & (lows < faces[1])).all(axis=1)
            for face in faces:
                crosses = (lows < face) & (face < highs) & overlaps[:, None]
                crossed = crosses.any(axis=1)
                axes[crossed] = crosses[crossed].argmax(axis=1)
                cuts[crossed] = face[axes[crossed]]
        return axes, cuts

    def _least_shifts(self, lows: Floats, highs: Floats) -> Floats:
        """Return the least sum of the rules' shifts at any mean in each cell."""
        total = np.zeros(len(lows))
        for (low, high), shift in zip(self._faces, self._shifts, strict=True):
            is_inside = ((low <= lows) & (highs <= high)).all(axis=1)
            overlaps = ((low < highs) & (lows < high)).all(axis=1)
            total += shift * (is_inside if shift > 0 else overlaps)
        return total

    def _bounds(self, lows: Floats, highs: Floats, multipliers: Floats) -> Floats:
        payers = self.payers
        before = multipliers.sum(axis=1)
        bounds = np.empty(len(lows))

        def bound_some(first: int, end: int) -> None:
            some = slice(first, end)
            unused = np.empty((1, len(payers.prices)), np.float32)
            cells = lows[some], highs[some], multipliers[some]
            _, bounds[some] = cell_profits(payers, self.kind.most, *cells, unused)

        operations = WORK.typed_operations * len(lows) * payers.columns.size
        self._threads.over_rows(len(lows), bound_some, operations)
        self.work += WORK.typed_step + len(lows) * (cell_work(payers, self.kind) + WORK.typed_cell)
        sizes = np.square(highs - lows).sum(axis=1) + before + np.abs(self._shifts).sum()
        return (
            bounds
            - self._least_shifts(lows, highs)
            + rounding_error(payers, self.kind.most, multipliers, sizes)
        )


def rounding_error(
    payers: Payers, most: Floats, multipliers: Floats, sizes: Floats | float
) -> Floats:
    """Return more than that of a profit's bound. `sizes` are those of any further terms."""
    terms = len(payers.prices) + len(payers.columns) + 8 * len(most) + 160
    charges = multipliers @ (1 + np.abs(np.where(most < NO_LIMIT, most, 0)))
    return (SLACK + 8 * EPSILON * terms) * (1 + np.abs(payers.prices).sum() + charges + sizes)
