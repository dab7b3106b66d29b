"""The spectral bound of rows, from their first two moments alone."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.problem.arrays import EPSILON, Floats
from sossdp_ray.streaming.parameters import params
from sossdp_ray.streaming.reader import Block


@dataclass(frozen=True)
class Moments:
    """The sum of w z z', where z is a row less a common origin, with a 1 appended."""

    matrix: Floats  # empty if the bound is not wanted

    @classmethod
    def of(cls, block: Block, origin: Floats, k: int) -> "Moments":
        """With more clusters than columns, the bound would be 0."""
        if not k <= len(origin) <= params.most_spectral_columns:
            return cls(np.empty((0, 0)))
        extended = np.column_stack([block.points - origin, np.ones(len(block))])
        extended *= np.sqrt(block.weights)[:, None]
        return cls(extended.T @ extended)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.matrix + other.matrix)

    def bound_without(self, part: "Moments", k: int, rows: int) -> float:
        """Return a lower bound for all the `rows` that are not in a part of them.

        k means span k - 1 axes, so the clusters explain at most the k - 1 largest eigenvalues of
        the scatter. The margin grows as the rest shrinks, since its moments are a difference.
        """
        rest = self.matrix - part.matrix
        if not rest.size or (weight := rest[-1, -1]) <= 0:
            return 0.0
        sums = rest[-1, :-1]
        values = np.linalg.eigvalsh(rest[:-1, :-1] - np.outer(sums, sums / weight))
        rounding = 32 * k * EPSILON * (rows + 8 * len(rest)) * self.matrix[-1, -1] / weight
        margin = rounding * np.trace(self.matrix[:-1, :-1])
        return max(float(values[: len(values) - k + 1].sum() - margin), 0.0)
