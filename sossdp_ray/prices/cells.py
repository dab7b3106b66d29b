"""Cells of the space of centres, and the most that a cluster with its mean in one can earn.

A cell is a box in the first few axes, and free in the rest. docs/certificates.md derives its bound.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.model.instance import EPSILON, Floats, Indices, Instance
from sossdp_ray.prices.frame import Frame
from sossdp_ray.system.jit import kernel

BLOCK = 256  # points that stay in the fastest cache while every cell is measured on them
SLACK = 1e-11  # relative, beyond the rounding, so that a checker with other rounding agrees
LEAN = 0.5  # a probe leans away from its pull, by this share of the way beyond the box
LEAST_LEVEL = 1e-30  # in mean squared errors, so that no product underflows


@dataclass(frozen=True)
class PricedPoints:
    """Points with their prices."""

    columns: Floats  # d x n
    weights: Floats
    prices: Floats

    @classmethod
    def of(cls, instance: Instance, frame: Frame, prices: Floats) -> "PricedPoints":
        """`prices` are those of the points that have weight."""
        heavy = instance.weights > 0
        return cls(frame.turn(instance.points[heavy]), instance.weights[heavy], np.array(prices))

    def bound(self, k: int, ceiling: float) -> float:
        """For k clusters of which none earns more than `ceiling`."""
        total = float(self.weights @ self.prices) * (1 - SLACK - EPSILON * len(self.prices))
        return total - k * ceiling


@dataclass(frozen=True)
class Cells:
    """One row for each cell."""

    low: Floats  # with `high`, the box; in a free axis, that of all the points
    high: Floats
    boxed: Indices  # how many of the first axes count as boxed
    probes: Floats  # where it is measured; any place is valid
    levels: Floats  # about the mean margin of the points that the probe earns from

    @classmethod
    def whole(cls, priced: PricedPoints) -> "Cells":
        low, high = priced.columns.min(axis=1)[None], priced.columns.max(axis=1)[None]
        return cls(low, high, np.zeros(1, np.int64), 0 * low, priced.prices.max()[None])

    @classmethod
    def joined(cls, parts: list["Cells"]) -> "Cells":
        names = (field.name for field in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def __len__(self) -> int:
        return len(self.boxed)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Cells":
        return Cells(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def is_boxed(self) -> NDArray[np.bool_]:
        return np.arange(self.low.shape[1]) < self.boxed[:, None]

    def halves(self, axes: Indices) -> "Cells":
        """The lower and upper half of each cell in turn."""
        both, at = self[np.arange(len(self)).repeat(2)], np.arange(len(self))
        middles = (self.low[at, axes] + self.high[at, axes]) / 2
        both.high[2 * at, axes] = both.low[2 * at + 1, axes] = middles
        both = replace(both, boxed=np.maximum(both.boxed, axes.repeat(2) + 1))
        middles = (both.low + both.high) / 2
        beyond = both.probes - np.clip(both.probes, both.low, both.high)
        return replace(both, probes=np.where(both.is_boxed, middles - LEAN * beyond, both.probes))


@dataclass(frozen=True)
class Reading:
    """What the probes of some cells show, by cell."""

    ceilings: Floats  # proved: what the best of all clusters earns, if its mean is in the cell
    profits: Floats  # about what the probe earns, and no more
    witnesses: Floats  # the probe, level and width that the ceiling comes from
    axes: Indices  # the best to halve
    moved: Cells  # with the probes and levels that the halves should start from


def measure(priced: PricedPoints, cells: Cells) -> Reading:
    (d, n), levels = priced.columns.shape, np.maximum(cells.levels, LEAST_LEVEL)
    corners = np.maximum(cells.high - cells.probes, cells.probes - cells.low)
    reaches = np.square(corners).sum(axis=1, where=cells.is_boxed)
    widths = np.sqrt(levels * np.maximum(reaches, SLACK * levels))
    radii = np.sqrt(reaches)[:, None] * cells.is_boxed  # the kernel counts nothing beyond these
    low = np.minimum(cells.probes - radii, cells.low).min(axis=0)
    high = np.maximum(cells.probes + radii, cells.high).max(axis=0)
    points = _near(priced.columns, priced.weights, priced.prices, low, high)
    sums, pulls = _sums(*points, cells.boxed, cells.probes, reaches, levels, widths)
    plain, above, smooth, curvature, mass, free, profits = sums.T
    rounding = SLACK + 8 * EPSILON * n
    pull = np.sqrt(levels * np.square(pulls).sum(axis=1, where=~cells.is_boxed))
    light = above + levels * curvature
    bent = (smooth + light) / 2 + np.hypot((smooth - light) / 2, pull)
    ceilings = np.minimum(plain, bent + rounding * (free + levels * mass)) * (1 + rounding)
    # A free axis is boxed once the free axes cost the ceiling more than the box's size does.
    opens = (cells.boxed < d) & (ceilings - smooth >= mass * reaches)
    opens |= cells.boxed == 0
    widest = np.where(cells.is_boxed, cells.high - cells.low, -1).argmax(axis=1)
    mass = np.where(mass > 0, mass, np.inf)
    moved = replace(cells, probes=cells.probes + pulls / mass[:, None], levels=smooth / mass)
    witnesses = np.column_stack([cells.probes, levels, widths])
    return Reading(ceilings, profits, witnesses, np.where(opens, cells.boxed, widest), moved)


@kernel
def _near(
    columns: Floats, weights: Floats, prices: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats, Floats]:
    """Without the points that no centre in this box earns from."""
    d, n = columns.shape
    away = np.zeros(n)
    for j in range(d):
        for i in range(n):
            away[i] += max(low[j] - columns[j, i], columns[j, i] - high[j], 0.0) ** 2
    kept = np.flatnonzero(away * (1 - SLACK) <= prices)
    chosen = np.empty((d, len(kept)))
    for j in range(d):
        for at in range(len(kept)):
            chosen[j, at] = columns[j, kept[at]]
    return chosen, weights[kept], prices[kept]


@kernel
def _sums(
    columns: Floats,
    weights: Floats,
    prices: Floats,
    boxed: Indices,
    probes: Floats,
    reaches: Floats,
    levels: Floats,
    widths: Floats,
) -> tuple[Floats, Floats]:
    """By cell, the sums that `measure` names, and the points' pull on the probe."""
    d, n = columns.shape
    sums, pulls = np.zeros((len(boxed), 7)), np.zeros((len(boxed), d))
    x, inside, outside = np.zeros((d, BLOCK)), np.empty(BLOCK), np.empty(BLOCK)
    w, y, radii, shares = np.zeros(BLOCK), np.zeros(BLOCK), np.zeros(BLOCK), np.empty(BLOCK)
    for first in range(0, n, BLOCK):
        size = min(BLOCK, n - first)
        for i in range(size):
            w[i], y[i] = weights[first + i], prices[first + i]
            radii[i] = np.sqrt(y[i])
            for j in range(d):
                x[j, i] = columns[j, first + i]
        for c in range(len(boxed)):
            for i in range(size):
                inside[i] = outside[i] = 0.0
            for j in range(boxed[c]):
                probe = probes[c, j]
                for i in range(size):
                    inside[i] += (x[j, i] - probe) ** 2
            for j in range(boxed[c], d):
                probe = probes[c, j]
                for i in range(size):
                    outside[i] += (x[j, i] - probe) ** 2
            reach, level, width = reaches[c], levels[c], widths[c]
            radius = np.sqrt(reach)
            plain = above = smooth = curvature = mass = free = earned = 0.0
            for i in range(size):
                near, rest = inside[i] * (1 - SLACK), outside[i]
                weight = w[i] if near <= (radii[i] + radius) ** 2 else 0.0
                most = (y[i] + reach) * (1 + SLACK) - near
                margin = most - rest * (1 - SLACK)
                spread = max(abs(margin), width)
                bend = weight * 0.25 / spread
                share = 2 * bend * (margin + spread)
                plain += weight * max(most, 0.0)
                above += weight * max(most - level, 0.0)
                smooth += 0.5 * share * (margin + spread)
                curvature += 4 * bend * rest
                mass += share
                free += share * rest
                earned += weight * max(margin - reach, 0.0)
                shares[i] = share
            for at, value in enumerate((plain, above, smooth, curvature, mass, free, earned)):
                sums[c, at] += value
            for j in range(d):
                probe, pull = probes[c, j], 0.0
                for i in range(size):
                    pull += shares[i] * (x[j, i] - probe)
                pulls[c, j] += pull
    return sums, pulls
