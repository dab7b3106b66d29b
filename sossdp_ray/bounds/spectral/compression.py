"""All the points as a few rows: the groups' means, and a root of the scatter inside the groups.

docs/certificates.md shows that no clustering explains more of the points than of these rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sossdp_ray.bounds.spectral.parameters import params
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices, Singles, row_blocks
from sossdp_ray.problem.instance import Instance

LEAST_SCATTER = 1e-190  # of all the points; below it, underflow could spoil the margins


@dataclass(frozen=True)
class Centred:
    """The points that have weight. Each row is sqrt(w) (x - mean), over the root of `scatter`."""

    rows: Floats  # n x d, whose squares sum to about 1
    weights: Floats
    scatter: float

    @classmethod
    def of(cls, instance: Instance) -> "Centred | None":
        """None if the points all but coincide."""
        heavy = instance.with_weight()
        rows = heavy.points - heavy.weights @ heavy.points / heavy.weights.sum()
        scatter = float(heavy.weights @ np.einsum("ij,ij->i", rows, rows))
        if scatter < LEAST_SCATTER:
            return None
        rows *= (np.sqrt(heavy.weights) / np.sqrt(scatter))[:, None]
        return cls(rows, heavy.weights, scatter)


@dataclass(frozen=True)
class Compressed:
    means: Floats  # groups x d, each times the root of its group's weight
    inner: Floats  # d x d: the scatter matrix inside the groups
    unit: Floats  # by group: the root of its share of the weight
    error: float  # at least the norm of the rounding errors in any of them

    @classmethod
    def of(cls, centred: Centred, groups: Indices) -> "Compressed":
        n, d = centred.rows.shape
        totals = np.bincount(groups, centred.weights)
        roots = np.sqrt(centred.weights / totals[groups])
        means = csr_array((roots, (groups, np.arange(n)))) @ centred.rows
        inner = np.zeros((d, d))
        for block in row_blocks(n, d):
            residuals = centred.rows[block] - roots[block, None] * means[groups[block]]
            inner += residuals.T @ residuals
        return cls(means, inner, np.sqrt(totals / totals.sum()), 16 * EPSILON * (n + d + 16))


def grouped(centred: Centred, count: int, rng: np.random.Generator) -> Indices:
    """Up to `count` groups of near points, numbered with no gap.

    Each principal axis is stretched by its own spread, as clusters are told apart on the widest.
    """
    n, d = centred.rows.shape
    if count == 1:
        return np.zeros(n, np.int64)
    variances, axes = np.linalg.eigh(centred.rows.T @ centred.rows)
    turn = (axes * np.sqrt(np.maximum(variances, 0)))[:, -min(d, params.grouping_axes) :]
    shares = centred.weights / centred.weights.sum()
    places = np.clip(centred.rows @ turn / np.sqrt(shares)[:, None], -1e15, 1e15).astype(np.float32)
    sample = places[rng.choice(n, params.sample_per_group * count, p=shares)]
    centres = sample[:count]
    for _ in range(params.lloyd_steps):
        labels = _nearest(sample, centres)
        members = csr_array((np.ones(len(sample), np.float32), (labels, np.arange(len(sample)))))
        centres = members @ sample / np.bincount(labels).astype(np.float32)[:, None]
    return _nearest(places, centres)


def _nearest(places: Singles, centres: Singles) -> Indices:
    """Each one's centre, by its rank among those that are used."""
    labels = np.empty(len(places), np.int64)
    halves = np.square(centres).sum(axis=1) / 2
    for block in row_blocks(len(places), 8 * len(centres)):
        scores = places[block] @ centres.T
        scores -= halves
        labels[block] = scores.argmax(axis=1)
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
