"""Kernel k-means. Above some thousands of rows, squares are computed in blocks and not kept."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices, row_blocks
from sossdp_ray.problem.objectives.base import Geometry, PairCosts
from sossdp_ray.problem.objectives.kernel_formulas import FORMULAS

TABULATED_UP_TO = 2500  # rows
LANDMARKS = 400  # rows from which the guide's axes are found
MOST_COMPONENTS = 48  # principal ones, which the guide keeps


@dataclass(frozen=True)
class Computed:
    """The squares of the rows, from their formula."""

    kernel: str
    gamma: float
    points: Floats

    def block(self, ones: Indices, others: Indices) -> Floats:
        return FORMULAS[self.kernel].squares(self.points[ones], self.points[others], self.gamma)

    def select(self, rows: Indices) -> "Computed | Tabulated":
        chosen = replace(self, points=self.points[rows])
        everyone = np.arange(len(rows))
        return (
            Tabulated(chosen.block(everyone, everyone)) if len(rows) <= TABULATED_UP_TO else chosen
        )


@dataclass(frozen=True)
class Tabulated:
    """The squares of the rows, from a matrix."""

    matrix: Floats

    def block(self, ones: Indices, others: Indices) -> Floats:
        return self.matrix[ones].take(others, axis=1)

    def select(self, rows: Indices) -> "Tabulated":
        return Tabulated(self.block(rows, rows))


@dataclass(frozen=True, kw_only=True)
class KernelCosts(PairCosts):
    """A point is a weighted mean of rows, and the square of two points is the mean of theirs."""

    kernel: str
    gamma: float | None
    geometry: Geometry
    rows: Computed | Tabulated
    owners: Indices  # the point that each row is part of
    shares: Floats  # each row's share of its point's weight
    rounding: float = 0.0
    error: float = 0.0
    added: float = 0.0
    lowest: float = 0.0  # of the squares; any that rounding leaves below it is raised to it

    def stated(self) -> dict[str, Any]:
        return {"name": "kernel k-means", "kernel": self.kernel, "gamma": self.gamma}

    def squares(self, weights: Floats) -> Floats:
        n = len(weights)
        everyone = np.arange(len(self.owners))
        matrix = np.zeros((n, n))
        if np.array_equal(self.owners, everyone):
            for rows in row_blocks(n, n):
                matrix[rows] = self._block(everyone[rows], everyone)
            return matrix
        means = csc_array((self.shares, (self.owners, everyone)))
        for rows in row_blocks(len(everyone), len(everyone)):
            by_point = means @ self._block(everyone, everyone[rows])
            np.add.at(matrix, self.owners[rows], by_point.T * self.shares[rows, None])
        return matrix

    def errors(self, weights: Floats, labels: Indices) -> Floats:
        errors = np.zeros(len(self.owners))
        for members, shares in self._clusters(weights, labels):
            means = self._mean_squares(members, shares)
            errors[members] = means - shares @ means / 2
        return np.bincount(self.owners, self.shares * errors).astype(np.float64)

    def merged(self, weights: Floats, groups: Indices) -> "KernelCosts":
        shares = weights / np.bincount(groups, weights)[groups]
        return replace(
            self,
            owners=groups[self.owners],
            shares=self.shares * shares[self.owners],
            rounding=self.rounding + 4 * EPSILON * (len(self.owners) + 8),
        )

    def select(self, members: Indices) -> "KernelCosts":
        numbers = np.full(self.owners.max() + 1, -1)
        numbers[members] = np.arange(len(members))
        owners = numbers[self.owners]
        kept = np.flatnonzero(owners >= 0)
        rows = self.rows.select(kept)
        return replace(self, rows=rows, owners=owners[kept], shares=self.shares[kept])

    def never_negative(self) -> "KernelCosts":
        return replace(self, added=abs(self.lowest))

    def guide(self, weights: Floats) -> Floats:
        """Return the rows' leading principal components, by scaling the squares of landmarks."""
        everyone = np.arange(len(self.owners))
        landmarks = np.random.default_rng(0).permutation(len(everyone))[:LANDMARKS]
        squares = self._block(landmarks, landmarks)
        means = squares.mean(axis=0)
        values, vectors = np.linalg.eigh((means + means[:, None] - squares - means.mean()) / 2)
        leading = np.flatnonzero(values > 1e-9 * np.abs(values).max())[-MOST_COMPONENTS:]
        if not len(leading):
            return np.zeros((len(everyone), 1))
        axes = vectors[:, leading] / np.sqrt(4 * values[leading])
        blocks = row_blocks(len(everyone), len(landmarks))
        return np.vstack(
            [(means - self._block(everyone[rows], landmarks)) @ axes for rows in blocks]
        )

    def cheapest_clusters(self, weights: Floats, labels: Indices, weightless: Indices) -> Indices:
        distances = []
        for members, shares in self._clusters(weights, labels):
            blocks = row_blocks(len(weightless), len(members))
            means = [self._block(weightless[rows], members) @ shares for rows in blocks]
            spread = shares @ self._mean_squares(members, shares) / 2
            distances.append(np.concatenate(means) - spread)
        return np.argmin(distances, axis=0)

    def _clusters(self, weights: Floats, labels: Indices) -> Iterator[tuple[Indices, Floats]]:
        """Yield the rows of each cluster that has weight, and their shares of that."""
        row_weights = weights[self.owners] * self.shares
        row_labels = labels[self.owners]
        for label in np.unique(row_labels[row_weights > 0]):
            members = np.flatnonzero(row_labels == label)
            yield members, row_weights[members] / row_weights[members].sum()

    def _mean_squares(self, members: Indices, shares: Floats) -> Floats:
        """Return each member's mean square to the members. Each pair is computed once."""
        means = np.zeros(len(members))
        for rows in row_blocks(len(members), len(members)):
            block = self._block(members[rows], members[rows.start :])
            means[rows] += block @ shares[rows.start :]
            means[rows.stop :] += shares[rows] @ block[:, len(block) :]
        return means

    def _block(self, ones: Indices, others: Indices) -> Floats:
        block = self.rows.block(ones, others)
        np.maximum(block, self.lowest, out=block)
        block += self.added
        return block
