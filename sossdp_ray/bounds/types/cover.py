"""Prove a level for one type: no cluster of that type earns more, wherever its mean lies.

The highest cells are cut in two first, so the highest of the cells that are left is always a level.
"""

import numpy as np

from sossdp_ray.bounds.types.fitting import Fit, Pool, cell_work
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.profits import NO_LIMIT, Payers, cell_profits
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices, row_blocks
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping

MOST_REFINEMENTS = 400  # after which rounding has the last word
SLACK = 1e-12  # relative, beyond the rounding, so that a checker with other rounding agrees


class Cover:
    """Cell 0 holds all the points. The i-th halving makes the cells 2 i + 1 and 2 i + 2."""

    def __init__(self, fit: Fit, pool: Pool) -> None:
        box = fit.problem.box
        self.payers = fit.payers(fit.prices)
        self.kind = pool.kind
        self.known_level = pool.level  # the highest profit that has been found
        shifts = fit.shifts * fit.rules.counts_type(pool.number)
        self._shifts = shifts[shifts != 0]
        self._faces = np.stack([fit.rules.boxes.lows, fit.rules.boxes.highs], axis=1)[shifts != 0]
        self.work = 0.0
        self.halved: list[Indices] = [np.empty(0, np.int64)]
        self.axes: list[Indices] = [np.empty(0, np.int64)]
        self.cuts: list[Floats] = [np.empty(0)]
        # The cells that are not halved, in the order of their numbers.
        self.numbers = np.zeros(1, np.int64)
        self.lows = box[:1].copy()
        self.highs = box[1:].copy()
        self.multipliers = np.zeros((1, len(pool.kind.most)))
        self.bounds = self._bounds(self.lows, self.highs, self.multipliers)

    @property
    def excess(self) -> float:
        """How far its level may be above the least that any cover could prove."""
        return float(self.bounds.max() - self.known_level)

    @property
    def may_refine(self) -> bool:
        return len(self.bounds) < params.most_cells and len(self.halved) < MOST_REFINEMENTS

    @property
    def best_middles(self) -> Floats:
        count = min(params.probes, len(self.bounds))
        highest = np.argpartition(-self.bounds, count - 1)[:count]
        return (self.lows[highest] + self.highs[highest]) / 2

    def refine(self, slack: float) -> None:
        """Halve the cells that have most of the `excess`, if they have more than the `slack`."""
        threshold = self.known_level + max(params.halving_share * self.excess, slack)
        chosen = np.flatnonzero(self.bounds > threshold)
        children = []
        for block in row_blocks(len(chosen), 1, params.cells_at_once):
            children.append(self._halves(chosen[block]))
            if stopping.is_requested():
                chosen = chosen[: block.stop]
                break
        first = 2 * len(self.numbers) - 1
        self.halved.append(self.numbers[chosen])
        self.numbers = np.append(
            np.delete(self.numbers, chosen), first + np.arange(2 * len(chosen))
        )
        tables = self.lows, self.highs, self.multipliers, self.bounds
        self.lows, self.highs, self.multipliers, self.bounds = (
            np.concatenate([np.delete(old, chosen, axis=0), *new])
            for old, *new in zip(tables, *children, strict=True)
        )
        middles = self.best_middles
        profits = self._bounds(middles, middles, np.zeros((len(middles), len(self.kind.most))))
        self.known_level = max(self.known_level, float(profits.max()))

    def _halves(self, cells: Indices) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the lows, highs, multipliers and bounds of their halves."""
        lows = self.lows[cells].repeat(2, axis=0)
        highs = self.highs[cells].repeat(2, axis=0)
        axes, cuts = self._cuts(self.lows[cells], self.highs[cells])
        lower = 2 * np.arange(len(cells))
        highs[lower, axes] = lows[lower + 1, axes] = cuts
        self.cuts.append(cuts)
        self.axes.append(axes)
        multipliers = self.multipliers[cells].repeat(2, axis=0)
        return lows, highs, multipliers, self._bounds(lows, highs, multipliers)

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
        unused = np.empty((1, len(payers.prices)), np.float32)
        _, bounds = cell_profits(payers, self.kind.most, lows, highs, multipliers, unused)
        self.work += len(lows) * (cell_work(payers, self.kind) + WORK.typed_cell)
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
