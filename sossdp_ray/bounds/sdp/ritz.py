"""Projection onto F = {0 <= Y <= I, Yu = u, tr Y = k} by tracking a few leading eigenvectors."""

import numpy as np

from sossdp_ray.problem.arrays import Floats, Singles
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ThreadPool

# A Ritz step is slow to find an eigenvector that it does not track, and the bound then lags far
# behind the estimate. So spare vectors are tracked beyond the rank.
LEAST_SPARE = 3
MOST_SPARE = 16
SPARE_PER_RANK = 0.6
DEPENDENT = 1e-4  # share of a column's squared norm that must be new for it to join a basis


@kernel
def beside(left: Singles, right: Singles) -> Singles:
    """The columns of both."""
    both = np.empty((len(left), left.shape[1] + right.shape[1]), np.float32)
    for i in range(len(left)):
        for c in range(left.shape[1]):
            both[i, c] = left[i, c]
        for c in range(right.shape[1]):
            both[i, left.shape[1] + c] = right[i, c]
    return both


@kernel
def orthonormal(columns: Singles, known: Singles) -> Singles:
    """An orthonormal basis of what `columns` add to the orthonormal `known`."""
    for floor in (1e-30, 0.01):  # the second pass drops what was only rounding noise
        rest = np.dot(known, np.dot(known.T, columns))
        for i in range(len(rest)):
            for c in range(rest.shape[1]):
                rest[i, c] = columns[i, c] - rest[i, c]
        columns = np.dot(rest, _whitener(np.dot(rest.T, rest), floor))
    return columns


@kernel
def ritz_step(matrix: Singles, u: Singles, basis: Singles) -> tuple[Singles, Singles, Singles]:
    """One Rayleigh-Ritz step towards the leading eigenpairs of `matrix` orthogonal to `u`.

    Returns rising values, and a space and a rotation whose product holds their vectors.
    """
    image = np.dot(matrix, basis)
    fresh = orthonormal(image, beside(u, basis))
    return _rayleigh_ritz(beside(basis, fresh), beside(image, np.dot(matrix, fresh)))


def shared_ritz_step(
    matrix: Singles, u: Singles, basis: Singles, pool: ThreadPool
) -> tuple[Singles, Singles, Singles]:
    """`ritz_step`, with its large products shared among threads."""
    if not pool.shares(matrix.size * basis.shape[1]):
        return ritz_step(matrix, u, basis)
    image = pool.product(matrix, basis)
    fresh = orthonormal(image, beside(u, basis))
    return _rayleigh_ritz(beside(basis, fresh), beside(image, pool.product(matrix, fresh)))


def ritz_values(matrix: Singles, u: Singles, basis: Singles, pool: ThreadPool) -> Singles:
    """Rising; after two steps from `basis`."""
    for _ in range(2):
        values, space, rotation = shared_ritz_step(matrix, u, basis, pool)
        basis = leading(space, rotation, basis.shape[1])
    return values


@kernel
def _rayleigh_ritz(space: Singles, image: Singles) -> tuple[Singles, Singles, Singles]:
    values, rotation = np.linalg.eigh(np.dot(space.T, image))
    return values, space, rotation  # type: ignore[return-value]


@kernel
def leading(space: Singles, rotation: Singles, count: int) -> Singles:
    """The first `count` vectors of a Ritz step, in falling order of their values."""
    size = len(rotation)
    chosen = np.empty((size, min(count, size)), np.float32)
    for i in range(size):
        for c in range(chosen.shape[1]):
            chosen[i, c] = rotation[i, size - 1 - c]
    return np.dot(space, chosen)


@kernel
def kept_values(values: Singles, kept: Floats, width: int, margin: float) -> tuple[Floats, int]:
    """X's positive eigenvalues, and how many vectors to track next.

    `kept` is what the projection makes of the falling `values`. Of the `width` vectors that are
    tracked now, those within `margin` of counting stay.
    """
    rank = 1
    near = 0
    for c in range(1, len(values)):
        rank += kept[c] > 1e-9
    for c in range(len(values)):
        near += values[c] > values[rank - 1] - kept[rank - 1] - margin
    spare = min(LEAST_SPARE + int(SPARE_PER_RANK * rank), MOST_SPARE)
    return kept[:rank], max(rank + spare, min(near + 2, width))


@kernel
def factored(basis: Singles, u: Singles, kept: Floats, scale: float) -> tuple[Singles, Singles]:
    """X's factor, and its transpose times `scale`."""
    n = len(u)
    columns = len(kept) + 1
    factor = np.empty((n, columns), np.float32)
    scaled = np.empty((columns, n), np.float32)
    for c in range(columns):
        length = kept[c - 1] ** 0.5 if c else 1.0
        for i in range(n):
            factor[i, c] = length * (basis[i, c - 1] if c else u[i, 0])
            scaled[c, i] = scale * factor[i, c]
    return factor, scaled


@kernel
def capped_simplex(values: Singles, total: float) -> Floats:
    """The nearest vector to `values` with entries in [0, 1] that sum to `total`."""
    low = np.float64(values.min()) - 1
    high = np.float64(values.max())
    kept = np.empty(len(values))
    for _ in range(50):
        level = (low + high) / 2
        reached = 0.0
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
    vectors = np.zeros((size, size))
    images = np.zeros((size, size))
    count = 0
    for c in range(size):
        vector = vectors[count]
        image = images[count]
        for i in range(size):
            vector[i] = i == c
            image[i] = gram[c, i]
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
