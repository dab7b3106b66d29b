"""The most that the best cluster earns, if its mean is in a given cell.

docs/certificates.md derives this and its margins, with the same symbols.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.ranges import EPS, Array

ENTRIES_AT_ONCE = 1 << 15  # leaves x points, so that the temporaries stay in the cache


@dataclass(frozen=True)
class Leaves:
    """Neighbouring cells, each boxed in the first `q` axes."""

    q: int
    probes: Array
    reaches: Array  # squared, from the probe to the box's farthest corner
    levels: Array
    widths: Array

    def rows(self, chosen: Array) -> "Leaves":
        columns = self.probes, self.reaches, self.levels, self.widths
        return Leaves(self.q, *(column[chosen] for column in columns))


def highest_profit_bound(x: Array, w: Array, y: Array, leaves: Leaves) -> float:
    """For the points x, with weights w and prices y."""
    (m, d) = x.shape
    q = leaves.q
    eta = 2 * (d + 16) * EPS
    zeta = (m + d + 16) * EPS
    base = leaves.probes.mean(axis=0)
    p = leaves.probes - base
    radii = np.sqrt(leaves.reaches)
    spread = (np.sqrt(_squares(p[:, :q])) + radii).max()
    near = cdist(base[None, :q], x[:, :q])[0] * (1 - eta) <= np.sqrt(y) + spread
    x = x[near] - base
    w = w[near]
    y = y[near]

    def factors(axes: int) -> tuple[Array, Array]:
        """Two matrices whose product is at least y + R^2 - |x - p|^2 in the first axes."""
        own = leaves.reaches * (1 + eta) - _squares(p[:, :axes]) * (1 - eta)
        theirs = y * (1 + eta) - _squares(x[:, :axes]) * (1 - eta)
        left = np.column_stack([2 * p[:, :axes], own, np.ones(len(p))])
        return left, np.vstack([x[:, :axes].T, np.ones(len(x)), theirs])

    step = ENTRIES_AT_ONCE // len(p)
    spans = [slice(first, first + step) for first in range(0, len(x), step)]
    boxed = factors(q)
    plain = np.zeros(len(p))
    if q == d:
        for span in spans:
            plain += np.maximum(boxed[0] @ boxed[1][:, span], 0) @ w[span]
        return _finite(plain.max() * (1 + 4 * zeta))

    whole = factors(d)
    kappa = leaves.levels
    widths = leaves.widths[:, None]
    reach = np.column_stack([boxed[0], 2 * radii]), np.vstack([boxed[1], np.sqrt(y)])
    powers = w[:, None] * np.column_stack([np.ones(len(x)), _squares(x[:, q:]), x[:, q:]])
    above, smooth = np.zeros((2, len(p)))
    by_inverse, by_theta = np.zeros((2, len(p), powers.shape[1]))
    for span in spans:
        most = boxed[0] @ boxed[1][:, span]
        plain += np.maximum(most, 0, out=most) @ w[span]
        most -= kappa[:, None]
        above += np.maximum(most, 0, out=most) @ w[span]
        is_in_reach = np.matmul(reach[0], reach[1][:, span], out=most) >= 0
        margin = whole[0] @ whole[1][:, span]
        beta = np.maximum(np.abs(margin, out=most), widths, out=most)
        lifted = np.add(margin, beta, out=margin)
        inverse = np.divide(is_in_reach, beta, out=beta)
        by_inverse += inverse @ powers[span]
        theta = np.multiply(inverse, lifted, out=inverse)  # twice that of the docs
        by_theta += theta @ powers[span]
        smooth += np.multiply(theta, lifted, out=theta) @ w[span] / 4

    free = p[:, q:]
    squares = _squares(p[:, q:])
    bend = (by_inverse[:, 1] + by_inverse[:, 0] * squares) * (1 + 4 * zeta)
    bend -= 2 * (by_inverse[:, 2:] * free).sum(axis=1)
    mass = by_theta[:, 0] / 2
    scatter = by_theta[:, 1] / 2
    moments = by_theta[:, 2:] / 2
    pull = np.sqrt(_squares(moments - mass[:, None] * free))
    pull += 2 * zeta * (np.sqrt(mass) * np.sqrt(scatter) + mass * np.sqrt(squares))
    light = above + kappa * bend
    free_axes_bound = (smooth + light) / 2 + np.hypot((smooth - light) / 2, np.sqrt(kappa) * pull)
    return _finite(np.minimum(plain, free_axes_bound).max() * (1 + 4 * zeta))


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _finite(profit_bound: float) -> float:
    require(np.isfinite(profit_bound), "a cell's profit bound overflows")
    return float(profit_bound)
