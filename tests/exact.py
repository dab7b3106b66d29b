"""Answers in rational arithmetic, for problems of a few points. Nothing here rounds."""

from fractions import Fraction

import numpy as np

from tests import oracle


def rational(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))


def scatter(points, weights):
    """The cost of one cluster of rational points."""
    if not (total := weights.sum()):
        return Fraction(0)
    return weights @ np.square(points - weights @ points / total).sum(axis=1)


def cost(points, weights, labels):
    points, weights = rational(points), rational(weights)
    return sum(scatter(points[labels == c], weights[labels == c]) for c in set(labels.tolist()))


def optimum(points, weights, k, outliers=0):
    """Outliers cost nothing, so as many as may be are left out."""
    if outliers:
        return min(
            optimum(np.delete(points, row, 0), np.delete(weights, row), k, outliers - 1)
            for row in range(len(points))
        )
    points, weights, known = rational(points), rational(weights), {}

    def of(inside):
        if (key := inside.tobytes()) not in known:
            known[key] = scatter(points[inside], weights[inside])
        return known[key]

    partitions = oracle.partitions(len(points), k)
    return min(sum(of(labels == c) for c in range(k)) for labels in partitions)
