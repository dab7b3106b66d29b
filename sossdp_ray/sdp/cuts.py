"""Valid inequalities on Z, and their multipliers.

A star (hub i; leaves S) says   sum_{j in S} Z_ij - Z_ii - sum_{j<h in S} Z_jh <= 0.
One leaf gives the paper's pair cut, and two its triangle cut.
A clique Q of k + 1 points says   -sum_{j<h in Q} Z_jh <= -1 / (the heaviest possible cluster).
Under limits, a point i has three more, with each load l_j over the upper limit:
its floor   -Z_ii <= -1 / (the heaviest possible cluster),
and   (low / high) Z_ii <= sum_j l_j Z_ij <= Z_ii.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.model.contract import CutCounts
from sossdp_ray.model.instance import Floats, Indices
from sossdp_ray.model.sizes import Sizes
from sossdp_ray.system.jit import kernel

Rows = NDArray[np.int32]

MAX_LEAVES = 4
FLOOR, MOST_LOAD, LEAST_LOAD = range(3)  # the kinds of cut of a limit
_HASH_STEP = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Family:
    """Cuts of one kind, a row of point indices each, with a multiplier for each row."""

    rows: NDArray[Any]
    multipliers: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def active(self) -> "Family":
        keep = self.multipliers > 0
        return Family(self.rows[keep], self.multipliers[keep])

    def joined(self, rows: Rows) -> "Family":
        """These cuts and `rows`, each once, sorted by size and first point for the cache's sake."""
        every = np.concatenate([self.rows, rows])
        digest = np.zeros(len(every), np.uint64)
        for column in every.T:
            digest = (digest + column.astype(np.uint64)) * _HASH_STEP
            digest ^= digest >> np.uint64(29)
        # Two rows with one key lose a cut, which weakens the bound and cannot make it wrong.
        size = (every >= 0).sum(axis=1).astype(np.uint64)
        keys = size << np.uint64(60) ^ every[:, 0].astype(np.uint64) << np.uint64(44)
        _, first, inverse = np.unique(keys | digest >> np.uint64(20), True, True)
        summed = np.bincount(inverse[: len(self)], self.multipliers, len(first))
        return Family(every[first], summed.astype(np.float64))

    def renamed(self, names: Indices, fixed: int) -> "Family":
        """The cuts with point i called `names[i]`, less those in which two points became one.

        The first `fixed` columns keep their place; the rest are sorted.
        """
        rows = np.where(self.rows < 0, -1, names[self.rows]).astype(np.int32)
        ordered = np.sort(rows, axis=1)
        keep = ~((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(axis=1)
        rows[:, fixed:] = -np.sort(-rows[:, fixed:], axis=1)
        return Family(rows[keep], self.multipliers[keep]).joined(rows[:0])


@dataclass(frozen=True)
class Cuts:
    """A node's cuts. A star is the row (hub, leaves in falling order, padding of -1).

    A cut of a limit is the row (point, kind). A remainder cut is a row that flags its set. Those
    are dense, and count neither in the length nor among the `multipliers`.
    """

    stars: Family
    cliques: Family
    limits: Family = field(default_factory=lambda: Family(np.empty((0, 2), np.int32), np.empty(0)))
    remainders: Family = field(default_factory=lambda: Family(np.empty((0, 0), bool), np.empty(0)))

    @classmethod
    def none(cls, k: int) -> "Cuts":
        stars, cliques = (np.empty((0, width), np.int32) for width in (MAX_LEAVES + 1, k + 1))
        return cls(Family(stars, np.empty(0)), Family(cliques, np.empty(0)))

    def __len__(self) -> int:
        return len(self.stars) + len(self.cliques) + len(self.limits)

    @property
    def multipliers(self) -> Floats:
        return np.concatenate(
            [self.stars.multipliers, self.cliques.multipliers, self.limits.multipliers]
        )

    def with_multipliers(self, multipliers: Floats) -> "Cuts":
        stars, cliques, limits = np.split(
            multipliers, np.cumsum([len(self.stars), len(self.cliques)])
        )
        return replace(
            self,
            stars=Family(self.stars.rows, stars),
            cliques=Family(self.cliques.rows, cliques),
            limits=Family(self.limits.rows, limits),
        )

    def active(self) -> "Cuts":
        return Cuts(
            stars=self.stars.active(),
            cliques=self.cliques.active(),
            limits=self.limits.active(),
            remainders=self.remainders.active(),
        )

    def joined(self, stars: Rows, cliques: Rows, limits: Rows | None = None) -> "Cuts":
        own = self.limits if limits is None else self.limits.joined(limits)
        return Cuts(self.stars.joined(stars), self.cliques.joined(cliques), own, self.remainders)

    def renamed(self, names: Indices) -> "Cuts":
        rows = self.limits.rows.copy()
        rows[:, 0] = names[rows[:, 0]]
        sets = self.remainders.rows
        if len(sets):  # a merged point follows its first member
            sets = sets[:, np.unique(names, return_index=True)[1]]
        is_proper = sets.any(axis=1) & ~sets.all(axis=1)
        return Cuts(
            stars=self.stars.renamed(names, 1),
            cliques=self.cliques.renamed(names, 0),
            limits=Family(rows, self.limits.multipliers).joined(rows[:0]),
            remainders=Family(sets[is_proper], self.remainders.multipliers[is_proper]),
        )

    def counts(self) -> CutCounts:
        leaves = np.bincount((self.stars.rows[:, 1:] >= 0).sum(axis=1), minlength=3)
        return CutCounts(
            pair=int(leaves[1]),
            triangle=int(leaves[2]),
            star=int(leaves[3:].sum()),
            clique=len(self.cliques),
        )


@dataclass(frozen=True)
class Terms:
    """Cuts as sparse rows: cut c is the sum over t in `starts[c]:starts[c + 1]` of
    `signs[t] * Z[rows[t], columns[t]] <= limits[c]`, with `rows >= columns`."""

    starts: Indices
    rows: Rows
    columns: Rows
    signs: NDArray[Any]  # int8, unless some cut is on loads
    limits: Floats


def terms_of(cuts: Cuts, weights: Floats, k: int, sizes: Sizes | None = None) -> Terms:
    """Write the cuts out, stars first."""
    leaves = (cuts.stars.rows[:, 1:] >= 0).sum(axis=1)
    counts = [[0], 1 + leaves * (leaves + 1) // 2, np.full(len(cuts.cliques), k * (k + 1) // 2)]
    starts = np.cumsum(np.concatenate(counts), dtype=np.int64)
    rows, columns = np.empty((2, starts[-1]), np.int32)
    signs = np.empty(starts[-1], np.int8)
    _write_terms(cuts.stars.rows, cuts.cliques.rows, rows, columns, signs)
    floor = clique_floor(weights, k, sizes)
    limits = np.append(np.zeros(len(cuts.stars)), np.full(len(cuts.cliques), -floor))
    terms = Terms(starts, rows, columns, signs, limits)
    return _with_limits(terms, cuts.limits.rows, sizes, floor) if sizes else terms


def _with_limits(terms: Terms, cuts: Rows, sizes: Sizes, floor: float) -> Terms:
    (points, kinds), n = cuts.T, len(sizes.loads)
    counts = np.where(kinds == FLOOR, 1, n)
    ends = np.cumsum(counts)
    own, kind = points.repeat(counts), kinds.repeat(counts)
    other = np.where(kind == FLOOR, own, np.arange(len(own)) - (ends - counts).repeat(counts))
    signs: Any = np.full(len(own), -1, np.int8)
    if kinds.any():
        loads = sizes.loads[other] - (own == other) * np.where(
            kind == MOST_LOAD, sizes.high, sizes.low
        )
        signs = np.where(kind == FLOOR, -1, np.where(kind == MOST_LOAD, loads, -loads) / sizes.high)
    return Terms(
        starts=np.append(terms.starts, terms.starts[-1] + ends),
        rows=np.append(terms.rows, np.maximum(own, other).astype(np.int32)),
        columns=np.append(terms.columns, np.minimum(own, other).astype(np.int32)),
        signs=np.append(terms.signs, signs),
        limits=np.append(terms.limits, np.where(kinds == FLOOR, -floor, 0)),
    )


def clique_floor(weights: Floats, k: int, sizes: Sizes | None = None) -> float:
    """The least positive entry of Z: the other k - 1 clusters hold at least a point each."""
    heaviest = float(np.sort(weights)[k - 1 :].sum())
    return 1 / (min(heaviest, sizes.weight_range(weights, k)[1]) if sizes else heaviest)


@kernel
def _write_terms(
    stars: Rows, cliques: Rows, rows: Rows, columns: Rows, signs: NDArray[np.int8]
) -> None:
    t = 0
    for c in range(len(stars)):
        rows[t], columns[t], signs[t] = stars[c, 0], stars[c, 0], -1
        t += 1
        for a in range(1, stars.shape[1]):
            if stars[c, a] >= 0:
                for b in range(a):
                    i, j = stars[c, a], stars[c, b]
                    rows[t], columns[t], signs[t] = max(i, j), min(i, j), 1 if b == 0 else -1
                    t += 1
    for c in range(len(cliques)):
        for a in range(cliques.shape[1]):
            for b in range(a):
                i, j = cliques[c, a], cliques[c, b]
                rows[t], columns[t], signs[t] = max(i, j), min(i, j), -1
                t += 1
