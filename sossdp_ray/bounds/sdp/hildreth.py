"""Projection onto the cuts: coordinate ascent on their multipliers (Hildreth's method).

The sweeps touch only the entries that some cut names, gathered into one short vector.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.sdp.cuts.family import Rows, Terms
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.system.jit import kernel

Places = NDArray[np.uint32]

ROOT_TWO = 2**0.5  # an entry off the diagonal stands for two, so it is gathered times this
OVERSHOOT = 1.6  # successive over-relaxation: each step is this many times the exact one
NO_ENTRY_BOUNDS = np.empty(0)


@dataclass(frozen=True)
class Projector:
    """Cuts on Y, each scaled to norm 1, over the entries (`rows[e]`, `columns[e]`)."""

    rows: Places
    columns: Places
    starts: Places
    entries: Places
    coefficients: Singles
    limits: Singles
    norms: Floats  # what each cut was divided by
    steps: Singles  # the multipliers of the scaled cuts, over the penalty; changed in place
    entry_bounds: Singles  # by entry, as it is gathered; empty if Y has none

    def project(self, point: Singles, cap: Singles, target: Singles, sweeps: int) -> None:
        """Move `cap`, and `target` with it, so that max(point - cap, 0) nears the cuts.

        The first of the `sweeps` is over all the cuts, and the rest over those with a multiplier.
        """
        before = np.empty(len(self.rows), np.float32)
        _gather(point, cap, self.rows, self.columns, before)
        after = before.copy()
        cuts = self.starts, self.entries, self.coefficients, self.limits
        _sweep(after, *cuts, self.steps, sweeps, self.entry_bounds)
        _scatter(point, cap, target, self.rows, self.columns, before, after, self.entry_bounds)

    def add_to(self, cap: Singles) -> None:
        """Add the cuts, weighted by their steps."""
        _add(
            cap,
            self.rows,
            self.columns,
            self.starts,
            self.entries,
            self.coefficients,
            self.steps,
        )


def projector(
    terms: Terms,
    roots: Floats,
    multipliers: Floats,
    scratch: Singles,
    entry_bounds: Floats = NO_ENTRY_BOUNDS,
) -> Projector:
    """Prepare `terms` for sweeps. `scratch` is any n x n array that may be overwritten."""
    entries = np.empty(len(terms.rows), np.uint32)
    rows, columns = np.empty((2, len(entries)), np.uint32)
    count = _number_entries(
        terms.rows, terms.columns, scratch.view(np.int32), entries, rows, columns
    )
    coefficients = np.empty(len(entries), np.float32)
    norms = np.empty(len(terms.limits))
    _normalise(terms.starts, terms.rows, terms.columns, terms.signs, 1 / roots, coefficients, norms)
    if len(entry_bounds):
        i = rows[:count]
        j = columns[:count]
        entry_bounds = entry_bounds[i] * entry_bounds[j] * np.where(i == j, 1, ROOT_TWO)
    return Projector(
        entry_bounds=entry_bounds.astype(np.float32),
        rows=rows[:count],
        columns=columns[:count],
        starts=terms.starts.astype(np.uint32),
        entries=entries,
        coefficients=coefficients,
        limits=(terms.limits / norms).astype(np.float32),
        norms=norms,
        steps=(multipliers * norms).astype(np.float32),
    )


@kernel
def _number_entries(
    rows: Rows, columns: Rows, table: Rows, entries: Places, at_row: Places, at_column: Places
) -> int:
    """Number the distinct entries in memory order, and look each term's number up."""
    for i in range(len(table)):
        for j in range(i + 1):
            table[i, j] = 0
    for t in range(len(rows)):
        table[rows[t], columns[t]] = 1
    count = 0
    for i in range(len(table)):
        for j in range(i + 1):
            if table[i, j]:
                table[i, j] = count
                at_row[count] = i
                at_column[count] = j
                count += 1
    for t in range(len(rows)):
        entries[t] = table[rows[t], columns[t]]
    return count


@kernel
def _normalise(
    starts: Indices,
    rows: Rows,
    columns: Rows,
    signs: NDArray[Any],
    inverse: Floats,
    coefficients: Singles,
    norms: Floats,
) -> None:
    for c in range(len(norms)):
        total = 0.0
        for t in range(starts[c], starts[c + 1]):
            i = rows[t]
            j = columns[t]
            total += (signs[t] * inverse[i] * inverse[j]) ** 2 / (1 if i == j else 2)
        norms[c] = total**0.5 if total else 1.0
        for t in range(starts[c], starts[c + 1]):
            i = rows[t]
            j = columns[t]
            size = inverse[i] * inverse[j] / (norms[c] if i == j else norms[c] * ROOT_TWO)
            coefficients[t] = signs[t] * size


@kernel
def _gather(point: Singles, cap: Singles, rows: Places, columns: Places, out: Singles) -> None:
    for e in range(len(rows)):
        i = rows[e]
        j = columns[e]
        out[e] = (point[i, j] - cap[i, j]) * np.float32(1 if i == j else ROOT_TWO)


@kernel
def _sweep(
    values: Singles,
    starts: Places,
    entries: Places,
    coefficients: Singles,
    limits: Singles,
    steps: Singles,
    sweeps: int,
    entry_bounds: Singles,
) -> None:
    for sweep in range(sweeps):
        for c in range(len(steps)):
            if sweep and steps[c] == 0:
                continue
            excess = -limits[c]
            t = np.uint64(starts[c])
            end = np.uint64(starts[c + 1])
            while len(entry_bounds) and t < end:
                entry = entries[t]
                excess += coefficients[t] * min(
                    max(values[entry], np.float32(0)), entry_bounds[entry]
                )
                t += np.uint64(1)
            while t < end:
                excess += coefficients[t] * max(values[entries[t]], np.float32(0))
                t += np.uint64(1)
            step = max(np.float32(OVERSHOOT) * excess, -steps[c])
            if step != 0:
                steps[c] += step
                t = np.uint64(starts[c])
                while t < end:
                    values[entries[t]] -= step * coefficients[t]
                    t += np.uint64(1)


@kernel
def _scatter(
    point: Singles,
    cap: Singles,
    target: Singles,
    rows: Places,
    columns: Places,
    before: Singles,
    after: Singles,
    entry_bounds: Singles,
) -> None:
    for e in range(len(rows)):
        if before[e] != after[e]:
            i = rows[e]
            j = columns[e]
            rise = (before[e] - after[e]) * np.float32(1 if i == j else 1 / ROOT_TWO)
            level = cap[i, j] + rise
            cap[i, j] = cap[j, i] = level
            reflected = max(point[i, j] - level, np.float32(0)) - min(point[i, j], level)
            if len(entry_bounds):
                beyond = (after[e] - entry_bounds[e]) * np.float32(1 if i == j else 1 / ROOT_TWO)
                reflected -= 2 * max(beyond, np.float32(0))
            target[i, j] = target[j, i] = reflected


@kernel
def _add(
    cap: Singles,
    rows: Places,
    columns: Places,
    starts: Places,
    entries: Places,
    coefficients: Singles,
    steps: Singles,
) -> None:
    totals = np.zeros(len(rows))
    for c in range(len(steps)):
        for t in range(starts[c], starts[c + 1]):
            totals[entries[t]] += np.float64(steps[c]) * coefficients[t]
    for e in range(len(rows)):
        i = rows[e]
        j = columns[e]
        cap[i, j] = cap[j, i] = cap[i, j] + totals[e] / (1 if i == j else ROOT_TWO)
