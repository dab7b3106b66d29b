"""The first pass: it checks every row, and finds what the later ones need."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Floats, Indices, column_range
from sossdp_ray.streaming.reader import Block
from sossdp_ray.system.jit import exact_kernel

MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, as in Knuth's hash


@dataclass(frozen=True)
class Survey:
    rows: int
    weight: float
    means: Floats  # by column, as are the next two
    scatters: Floats
    largest: Floats  # absolute value
    digest: int  # of the rows and their positions, however they are cut into blocks
    sample: Block  # uniform; its weights are scaled up to stand for all the rows

    @classmethod
    def of(cls, chance: float, seed: int, block: Block) -> "Survey":
        if not (weight := float(block.weights.sum())):
            none = np.zeros(block.points.shape[1])
            return cls(len(block), 0.0, none, none, none, digest_of(block), block.take(slice(0)))
        offsets = block.points - block.points[0]  # so that a constant column has no scatter
        shift = block.weights @ offsets / weight
        offsets -= shift
        lows, highs = column_range(block.points)
        return cls(
            rows=len(block),
            weight=weight,
            means=block.points[0] + shift,
            scatters=block.weights @ np.square(offsets, out=offsets),
            largest=np.maximum(-lows, highs),
            digest=digest_of(block),
            sample=_drawn(block, chance, seed),
        )

    @classmethod
    def total(cls, parts: Iterable["Survey"]) -> "Survey":
        listed = list(parts)
        sample = Block.joined([part.sample for part in listed])
        return replace(reduce(cls._and_also, listed), sample=sample)

    @property
    def deviations(self) -> Floats:
        """With 1 for a constant column."""
        return np.where(self.scatters > 0, np.sqrt(self.scatters / self.weight), 1.0)

    def _and_also(self, other: "Survey") -> "Survey":
        weight = self.weight + other.weight
        share = other.weight / weight if weight else 0.0
        step = other.means - self.means
        return Survey(
            rows=self.rows + other.rows,
            weight=weight,
            means=self.means + share * step,
            scatters=self.scatters + other.scatters + self.weight * share * step * step,
            largest=np.maximum(self.largest, other.largest),
            digest=(self.digest + other.digest) % 2**64,
            sample=self.sample,
        )


def digest_of(block: Block) -> int:
    """It tells data apart that differs by accident. No proof rests on it."""
    bits = block.points.view(np.uint64), block.weights.view(np.uint64)
    return int(_summed_hashes(*bits, block.positions))


def _drawn(block: Block, chance: float, seed: int) -> Block:
    """The heaviest row is always among them, so that a sample has weight."""
    rng = np.random.default_rng([seed, block.positions[0]])
    rows = rng.choice(len(block), rng.binomial(len(block), chance), replace=False)
    heaviest = block.weights.argmax()
    sample = block.take(np.append(heaviest, rows[rows != heaviest]))
    sample.weights[1:] /= chance
    return sample


@exact_kernel
def _summed_hashes(
    points: NDArray[np.uint64], weights: NDArray[np.uint64], positions: Indices
) -> np.uint64:
    half = np.uint64(32)
    total = np.uint64(0)
    for i in range(len(points)):
        value = (np.uint64(positions[i]) * MIXER ^ weights[i]) * MIXER
        for c in range(points.shape[1]):
            value = (value ^ value >> half ^ points[i, c]) * MIXER
        total += (value ^ value >> half) * MIXER
    return total
