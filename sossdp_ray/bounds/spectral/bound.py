"""Multipliers N >= 0 for the signs of Z between groups, and the bound that they prove.

With F the compressed rows, a clustering explains at most <FF' + N, Y> of the scatter, for some Y in
the spectral set. So N should flatten the leading eigenvalues of FF'.
"""

import numpy as np
from scipy.linalg import block_diag, eigh

from sossdp_ray.bounds.sdp.dense import deflated
from sossdp_ray.bounds.spectral.compression import Compressed
from sossdp_ray.bounds.spectral.parameters import params
from sossdp_ray.problem.arrays import EPSILON, Floats, Singles
from sossdp_ray.system import stopping

ROOM = 1e-8  # of the scatter, for each cluster, so that a checker with other rounding agrees


def sign_multipliers(compressed: Compressed, k: int) -> Singles:
    """By ADMM. They need not be any good."""
    count = len(compressed.unit)
    if count == 1 or k == 1:
        return np.zeros((count, count), np.float32)
    variances, axes = np.linalg.eigh(compressed.inner)
    inner = (axes * np.sqrt(np.maximum(variances, 0))).T[-params.inner_axes :]
    rows = np.vstack([compressed.means, inner]).astype(np.float32)
    u = np.append(compressed.unit, np.zeros(len(inner))).astype(np.float32)[:, None]
    values = np.linalg.eigvalsh(rows.T @ rows)[1 - k :]
    penalty = np.float32(params.penalty * max(np.median(values), values.max() / k))
    gains = rows @ rows.T / penalty
    point = u @ u.T  # which is Y - N / penalty
    for _ in range(params.iterations):
        if stopping.is_requested():
            break
        y = point.copy()
        y[:count, :count] = np.maximum(y[:count, :count], 0)
        point += params.over_relaxation * (_projected(2 * y - point + gains, u, k) - y)
    signs: Singles = penalty * np.maximum(-point[:count, :count], 0)
    return np.minimum(signs, signs.T)


def _projected(matrix: Singles, u: Singles, k: int) -> Singles:
    """Return the nearest matrix of the spectral set. It uses no kernel, unlike the tree's."""
    values, vectors = eigh(deflated(matrix, u), driver="evd")
    values = values[1:]  # the lowest is that of u
    # The eigenvalues are lowered by a level and clipped, so their sum is piecewise linear in it.
    levels = np.sort(np.append(values, values - 1))[::-1]
    sums = np.clip(values - levels[:, None], 0, 1).sum(axis=1)
    kept = np.clip(values - np.float32(np.interp(k - 1, sums, levels)), 0, 1)
    vectors = vectors[:, 1:][:, kept > 0]
    return vectors * kept[kept > 0] @ vectors.T + u @ u.T


def unexplained(compressed: Compressed, signs: Singles, k: int) -> float:
    """A proved lower bound on the cost of k clusters, as a share of the scatter."""
    means = compressed.means
    inner = compressed.inner
    d = len(compressed.inner)
    rows = np.vstack([means, np.linalg.cholesky(inner + 2 * compressed.error * np.eye(d)).T])
    matrix = rows @ rows.T + block_diag(signs, np.zeros((d, d)))
    u = np.append(compressed.unit, np.zeros(d))
    size = len(rows)
    explained, magnitude = _most_on_the_spectral_set(matrix, u, k)
    margin = k * (ROOM + (compressed.error + 16 * EPSILON * (size + k)) * magnitude)
    return float(np.square(means).sum() + np.trace(inner) - explained - margin)


def _most_on_the_spectral_set(matrix: Floats, u: Floats, k: int) -> tuple[float, float]:
    """At least <matrix, Y>, but for rounding; and the size of the terms that were rounded."""
    image = matrix @ u
    along = float(u @ image)
    across = np.outer(image - along / 2 * u, u)
    values, vectors = np.linalg.eigh(matrix - across - across.T)
    level = max(values[-k], 0.0) if k <= len(values) else 0.0
    factor = vectors[:, -k:] * np.sqrt(np.maximum(values[-k:] - level, 0))
    level = level + ROOM
    lifted = float(np.square(factor).sum())
    slack = (
        factor @ factor.T + across + across.T - matrix + level * (np.eye(len(u)) - np.outer(u, u))
    )
    slack += ROOM * np.outer(u, u)
    np.linalg.cholesky(slack)  # the proof; it raises unless `slack` is positive definite
    magnitude = 1 + 4 * np.linalg.norm(matrix) + len(u) * level + lifted + np.trace(slack)
    return along + ROOM + (k - 1) * level + lifted, float(magnitude)
