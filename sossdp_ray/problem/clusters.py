"""The means and the costs of a labelling's clusters."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.problem.arrays import CACHED_CELLS, Floats, Indices, row_blocks


@dataclass(frozen=True)
class Spread:
    """The clusters of a labelling."""

    means: Floats  # clusters x d
    weights: Floats  # by cluster
    errors: Floats  # each point's squared distance from its cluster's mean


def spread(points: Floats, weights: Floats, labels: Indices) -> Spread:
    """Means and errors, accurate however far the clusters lie from the origin.

    Each cluster is measured from its heaviest point, so equal points have an error of exactly 0.
    A cluster of weight 0 has one of its points as its mean.
    """
    count = int(labels.max()) + 1
    columns = points.shape[1]
    totals = np.bincount(labels, weights, count).astype(np.float64)
    heaviest = np.zeros(count)
    np.maximum.at(heaviest, labels, weights)
    anchors = np.zeros(count, np.int64)
    candidates = np.flatnonzero(weights == heaviest[labels])
    anchors[labels[candidates]] = candidates
    shares = weights / np.where(totals > 0, totals, 1)[labels]
    origins = points[anchors]
    offsets = np.zeros((count, columns))
    errors = np.empty(len(points))
    blocks = row_blocks(len(points), columns, CACHED_CELLS)
    for rows in blocks:
        local = points[rows] - origins.take(labels[rows], axis=0)
        cells = labels[rows, None] * columns + np.arange(columns)
        np.add.at(offsets.ravel(), cells.ravel(), (shares[rows, None] * local).ravel())
    for rows in blocks:
        local = points[rows] - origins.take(labels[rows], axis=0)
        local -= offsets.take(labels[rows], axis=0)
        errors[rows] = np.einsum("ij,ij->i", local, local)
    return Spread(origins + offsets, totals, errors)
