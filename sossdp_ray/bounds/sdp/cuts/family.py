"""What all families of cuts share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.sdp.model import Model
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.problem.instance import Instance
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.threads import ThreadPool

Rows = NDArray[np.int32]

LEAST_VIOLATION = 1e-3  # as a share of the hub's Z_ii, or of a cut's right side
_HASH_STEP = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Separation:
    """What a family needs in order to look for violated cuts."""

    z: Singles
    model: Model
    rng: np.random.Generator
    pool: ThreadPool
    attempts: int  # for each point


@dataclass(frozen=True)
class Family(ABC):
    """Cuts of one kind. Each is a row that names its points, and has a multiplier."""

    rows: NDArray[Any]
    multipliers: Floats

    stored_as: ClassVar[tuple[str, str]]  # the names of those two in a certificate's leaf

    def __len__(self) -> int:
        return len(self.rows)

    @abstractmethod
    def with_violated(self, separation: Separation) -> Self:
        """Return these cuts, and some that Z violates."""

    @abstractmethod
    def renamed(self, names: Indices) -> Self:
        """Return the cuts that still hold once point i has become point `names[i]`."""

    def active(self) -> Self:
        """Return the cuts whose multiplier is positive."""
        return self.among(self.multipliers > 0)

    def among(self, is_kept: NDArray[np.bool_]) -> Self:
        return type(self)(self.rows[is_kept], self.multipliers[is_kept])

    def arrays(self) -> Arrays:
        """Return the cuts as a certificate's leaf has them."""
        return dict(zip(self.stored_as, (self.rows, self.multipliers), strict=True))


@dataclass(frozen=True)
class Terms:
    """Cuts as sparse rows, with `rows >= columns`.

    Cut c says that the sum of `signs[t] * Z[rows[t], columns[t]]`, over t from `starts[c]` up to
    `starts[c + 1]`, is at most `limits[c]`.
    """

    starts: Indices
    rows: Rows
    columns: Rows
    signs: NDArray[Any]  # int8, unless some cut is on loads
    limits: Floats

    @classmethod
    def blank(cls, counts: Indices, limits: Floats) -> "Terms":
        """Return room for cuts with so many terms each."""
        starts = np.append(0, np.cumsum(counts, dtype=np.int64))
        rows, columns = np.empty((2, starts[-1]), np.int32)
        return cls(starts, rows, columns, np.empty(starts[-1], np.int8), limits)

    @classmethod
    def stacked(cls, parts: list["Terms"]) -> "Terms":
        offsets = np.cumsum([0, *(len(part.rows) for part in parts)])
        starts = [part.starts[:-1] + offsets[at] for at, part in enumerate(parts)]
        return cls(
            starts=np.concatenate([*starts, offsets[-1:]]),
            rows=np.concatenate([part.rows for part in parts]),
            columns=np.concatenate([part.columns for part in parts]),
            signs=np.concatenate([part.signs for part in parts]),
            limits=np.concatenate([part.limits for part in parts]),
        )


class SparseFamily(Family):
    """Cuts that are written out term by term. The solvers and the safe bound treat all alike."""

    @abstractmethod
    def terms(self, instance: Instance) -> Terms: ...

    def joined(self, rows: Rows) -> Self:
        """Return these cuts and `rows`, each once, sorted by size and first point for the cache."""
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
        return type(self)(every[first], summed.astype(np.float64))

    def _with_points_renamed(self, names: Indices, fixed: int) -> Self:
        """For rows that list points, padded with -1. A cut in which two became one is dropped.

        The first `fixed` columns keep their place, and the rest are sorted.
        """
        rows = np.where(self.rows < 0, -1, names[self.rows]).astype(np.int32)
        ordered = np.sort(rows, axis=1)
        has_twins = ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] >= 0)).any(axis=1)
        rows[:, fixed:] = -np.sort(-rows[:, fixed:], axis=1)
        return replace(self, rows=rows).among(~has_twins).joined(rows[:0])
