"""Projection onto F = {0 <= Y <= I, Yu = u, tr Y = k} by tracking a few leading eigenvectors."""

import numpy as np

from sossdp_ray.instance import Floats, Singles
from sossdp_ray.jit import kernel

DEPENDENT = 1e-4  # share of a column's squared norm that must be new for it to join a basis


def orthonormal(columns: Singles, known: Singles) -> Singles:
    """An orthonormal basis of what `columns` add to the orthonormal `known`."""
    for floor in (1e-30, 0.01):  # the second pass drops what was only rounding noise
        columns = columns - known @ (known.T @ columns)
        columns = columns @ _whitener(np.dot(columns.T, columns), floor)
    return columns


def ritz_step(matrix: Singles, u: Singles, basis: Singles) -> tuple[Singles, Singles, Singles]:
    """One Rayleigh-Ritz step towards the leading eigenpairs of `matrix` orthogonal to `u`.

    Returns falling values, and a space and a rotation whose product holds their vectors.
    """
    image = matrix @ basis
    fresh = orthonormal(image, np.concatenate([u, basis], axis=1))
    space = np.concatenate([basis, fresh], axis=1)
    small = space.T @ np.concatenate([image, matrix @ fresh], axis=1)
    values, rotation = np.linalg.eigh(-small)
    return -values, space, rotation


@kernel
def capped_simplex(values: Singles, total: float) -> Floats:
    """The nearest vector to `values` with entries in [0, 1] that sum to `total`."""
    low, high = np.float64(values.min()) - 1, np.float64(values.max())
    kept = np.empty(len(values))
    for _ in range(50):
        level, reached = (low + high) / 2, 0.0
        for i in range(len(values)):
            kept[i] = min(max(values[i] - level, 0.0), 1.0)
            reached += kept[i]
        if reached > total:
            low = level
        else:
            high = level
    return kept


@kernel
def _whitener(gram: Singles, floor: float) -> Singles:
    """W with W' gram W = I, by Gram-Schmidt, leaving out dependent columns."""
    size = len(gram)
    vectors, images = np.zeros((size, size)), np.zeros((size, size))
    count = 0
    for c in range(size):
        vector, image = vectors[count], images[count]
        for i in range(size):
            vector[i], image[i] = i == c, gram[c, i]
        for done in range(count):
            overlap = images[done, c]
            for i in range(size):
                vector[i] -= overlap * vectors[done, i]
                image[i] -= overlap * images[done, i]
        if image[c] > max(DEPENDENT * gram[c, c], floor):
            scale = image[c] ** -0.5
            for i in range(size):
                vector[i] *= scale
                image[i] *= scale
            count += 1
    whitener = np.empty((size, count), np.float32)
    for i in range(size):
        for c in range(count):
            whitener[i, c] = vectors[c, i]
    return whitener
