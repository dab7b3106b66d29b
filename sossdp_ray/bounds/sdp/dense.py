"""Projection onto F at a high rank: a full eigendecomposition now and then, and tangents between.

The projection applies a function f to the eigenvalues. In the eigenvectors V of a nearby matrix,
it is to first order  V (D * V'MV) V',  where D holds the divided differences of f (the formula of
Daleckii and Krein). That takes four products. D lies in [0, 1], so the step is no less stable.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Floats, Singles
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ThreadPool

TILE = 32  # rows and columns that are transposed at once


@dataclass(frozen=True)
class Spectrum:
    """Of a matrix, in the complement of u."""

    values: Singles  # n - 1, falling
    vectors: Singles  # n x (n - 1)

    @classmethod
    def of(cls, matrix: Singles, u: Singles) -> "Spectrum":
        """`matrix` is overwritten."""
        values, vectors = eigenpairs(deflated(matrix, u))
        return cls(values[:0:-1].copy(), vectors[:, :0:-1].copy())

    def project_nearby(
        self,
        matrix: Singles,
        fixed: Singles,
        width: int,
        f: Callable[[Singles], Floats],
        scale: float,
        pool: ThreadPool,
    ) -> None:
        """Replace `matrix` by about `scale` times its projection.

        That is `fixed` times its transpose, plus a matrix of a rank up to `width`.
        """
        leading = self.vectors[:, :width]
        turned = pool.product(self.vectors.T, pool.product(matrix, leading))
        self.values[:width] = np.diagonal(turned)
        _weigh(turned, self.values, f(self.values[:width]))
        pool.product(pool.product(self.vectors, turned), leading.T, matrix)
        _symmetrise(matrix, fixed, scale)


def eigenvalues(matrix: Singles, u: Singles) -> Singles:
    """Rising, in the complement of `u`. `matrix` is overwritten."""
    return _eigenvalues(deflated(matrix, u))[1:]


def deflated(matrix: Singles, u: Singles) -> Singles:
    """The same in the complement of `u`, which becomes the eigenvector of the lowest value."""
    image = matrix @ u
    below_all = 1 + np.linalg.norm(matrix)
    half = image - (u.T @ image - below_all) / 2 * u
    matrix -= np.hstack([half, u]) @ np.hstack([u, half]).T
    return matrix


@kernel
def eigenpairs(matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """NumPy's own would work in float64, and keep the GIL."""
    return np.linalg.eigh(matrix.T)


@kernel
def _eigenvalues(matrix: Singles) -> Singles:
    return np.linalg.eigvalsh(matrix.T)  # type: ignore[return-value]


@kernel
def _weigh(turned: Singles, values: Singles, kept: Floats) -> None:
    """Turn the first columns of V'MV into a matrix that, plus its transpose, is D * V'MV."""
    width = len(kept)
    shares = kept.astype(np.float32)
    zero = np.float32(0)
    one = np.float32(1)
    tiny = np.float32(1e-12)
    for i in range(len(turned)):
        own, part = (shares[i], np.float32(0.5)) if i < width else (zero, one)
        for j in range(width):
            slope = abs(shares[j] - own) / (abs(values[j] - values[i]) + tiny)
            turned[i, j] *= part * min(slope, one)
        if i < width:
            turned[i, i] = part * own


@kernel
def _symmetrise(half: Singles, u: Singles, scale: float) -> None:
    """Replace H by scale (H + H' + uu')."""
    n = len(half)
    factor = np.float32(scale)
    for top in range(0, n, TILE):
        for left in range(0, top + 1, TILE):
            for i in range(top, min(top + TILE, n)):
                for j in range(left, min(left + TILE, i + 1)):
                    half[i, j] = half[j, i] = factor * (half[i, j] + half[j, i] + u[i, 0] * u[j, 0])
