"""The spectral bound, from groups and multipliers. docs/certificates.md has the mathematics."""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import coo_array

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range

MOST_GROUPS = 256
MOST_COLUMNS = 2048
LEAST_SCATTER = 1e-200
SIGN = Range(0, 1e6)
ROOM = 1e-9  # times the matrix's norm, so that its factorisation succeeds


def spectral_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The points' scatter, less the most that k clusters can explain."""
    heavy = points.weights > 0
    x = points.coordinates[heavy]
    w = points.weights[heavy]
    n, d = x.shape
    require(d <= MOST_COLUMNS, f"it is for at most {MOST_COLUMNS} columns")
    with arrays.leaf(0, 8 * (n + MOST_GROUPS**2) + 1024) as leaf:
        groups = leaf.indices("groups", (n,), 0, MOST_GROUPS)
        totals = np.bincount(groups, w)
        require(totals.all(), "its groups skip a number")
        signs = leaf.reals("signs", (len(totals), len(totals)), SIGN)
    x -= np.average(x, axis=0, weights=w)
    scatter = w @ np.square(x).sum(axis=1)
    if scatter < LEAST_SCATTER:
        return 0.0
    x *= np.sqrt(w)[:, None] / np.sqrt(scatter)
    indicators = coo_array((np.sqrt(w / totals[groups]), (np.arange(n), groups)))
    means = indicators.T @ x
    x -= indicators @ means
    inner = x.T @ x
    slip = 8 * EPS * (n + d + 16)
    rows = np.vstack([means, _root(inner + 2 * slip * np.eye(d))])
    matrix = rows @ rows.T + np.pad((signs + signs.T) / 2, (0, d))
    explained, size = _explained(matrix, np.pad(np.sqrt(totals / totals.sum()), (0, d)), k)
    margin = k * (slip + 8 * EPS * (len(matrix) + k)) * size
    return float(max(np.square(means).sum() + np.trace(inner) - explained - margin, 0) * scatter)


def _explained(matrix: Array, u: Array, k: int) -> tuple[float, float]:
    """kt + 2a'u + |V|², for a t, a and V that are shown to serve; and the size of their terms."""
    norm = np.linalg.norm(matrix)
    rest = np.eye(len(u)) - np.outer(u, u)
    values, vectors = np.linalg.eigh(rest @ matrix @ rest)
    cut = max(np.append(values[::-1], np.zeros(k))[k - 1], 0)
    factor = vectors[:, values > cut] * np.sqrt(values[values > cut] - cut)
    level = cut + ROOM * (1 + norm)
    shift = matrix @ u - (u @ matrix @ u + cut) / 2 * u
    slack = np.column_stack([factor, u, shift]) @ np.column_stack([factor, shift, u]).T - matrix
    slack.flat[:: len(u) + 1] += level
    _root(slack)
    lifted = np.square(factor).sum()
    size = 1 + norm + 2 * np.linalg.norm(shift) + len(u) * level + lifted + np.trace(slack)
    return k * level + 2 * shift @ u + lifted, size


def _root(matrix: Array) -> Array:
    """R with R'R = `matrix`, which shows that it is positive definite."""
    root, failed = lapack.dpotrf(matrix)
    require(not failed and np.isfinite(root).all(), "its dual matrix is not positive definite")
    return np.asarray(root)
