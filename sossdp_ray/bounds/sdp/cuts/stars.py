"""Star cuts. With hub i and leaves S,   sum_{j in S} Z_ij - Z_ii - sum_{j<h in S} Z_jh <= 0.

One leaf gives the paper's pair cut, and two its triangle cut. A fixed number of greedy attempts
for each hub finds violated ones in O(n²).
"""

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.sdp.cuts.family import LEAST_VIOLATION, Rows, Separation, SparseFamily, Terms
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.work import WORK
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ThreadPool

MAX_LEAVES = 4
LIGHTEST_LEAF = 0.03  # of the first leaf's weight; a lighter one bends to a cut at no cost
_INDEX_MASK = (1 << 16) - 1  # so a node has at most 65,536 points


class Stars(SparseFamily):
    """A row is the hub, the leaves in falling order, and a padding of -1."""

    stored_as = "stars", "star_multipliers"

    @classmethod
    def none(cls) -> "Stars":
        return cls(np.empty((0, MAX_LEAVES + 1), np.int32), np.empty(0))

    @property
    def leaf_counts(self) -> Indices:
        return np.count_nonzero(self.rows[:, 1:] >= 0, axis=1)

    def with_violated(self, separation: Separation) -> "Stars":
        instance = separation.model.instance
        return self.joined(
            violated_stars(
                separation.z,
                instance.weights,
                instance.k,
                separation.rng,
                separation.pool,
                separation.attempts,
            )
        )

    def renamed(self, names: Indices) -> "Stars":
        return self._with_points_renamed(names, fixed=1)

    def terms(self, instance: Instance) -> Terms:
        leaves = self.leaf_counts
        terms = Terms.blank(1 + leaves * (leaves + 1) // 2, limits=np.zeros(len(self)))
        _write_terms(self.rows, terms.rows, terms.columns, terms.signs)
        return terms


@kernel
def _write_terms(stars: Rows, rows: Rows, columns: Rows, signs: NDArray[np.int8]) -> None:
    t = 0
    for c in range(len(stars)):
        rows[t] = columns[t] = stars[c, 0]
        signs[t] = -1
        t += 1
        for a in range(1, stars.shape[1]):
            if stars[c, a] >= 0:
                for b in range(a):
                    rows[t] = max(stars[c, a], stars[c, b])
                    columns[t] = min(stars[c, a], stars[c, b])
                    signs[t] = 1 if b == 0 else -1
                    t += 1


def violated_stars(
    z: Singles,
    weights: Floats,
    k: int,
    rng: np.random.Generator,
    pool: ThreadPool,
    attempts: int = params.stars_per_hub,
) -> Rows:
    """Star cuts that `z` violates, up to `attempts` for each hub."""
    n = len(z)
    found = np.full((n, attempts, MAX_LEAVES + 1), -1, np.int32)
    violations = np.zeros((n, attempts), np.float32)
    draws = rng.random(n)
    masses = (weights / weights.max()).astype(np.float32)
    leaves = min(k, MAX_LEAVES)
    pool.over_rows(
        n,
        lambda low, high: _grow(z, masses, low, high, draws, leaves, found, violations),
        operations=WORK.star_operations * attempts * n * n,
    )
    stars: Rows = found[violations > LEAST_VIOLATION]
    stars[:, 1:] = -np.sort(-stars[:, 1:], axis=1)
    return stars


@kernel
def _largest(bits: NDArray[np.int32]) -> int:
    """The index of about the largest positive float, given the floats' bits.

    Keeping the index in the low bits turns argmax into an integer maximum, which vectorises.
    """
    best = np.int32(0)
    for j in range(len(bits)):
        best = max(best, np.int32((bits[j] & ~_INDEX_MASK) | j))
    return int(best & _INDEX_MASK)


@kernel
def _grow(
    z: Singles,
    masses: Singles,
    low: int,
    high: int,
    draws: NDArray[np.float64],
    leaves: int,
    found: Rows,
    violations: Singles,
) -> None:
    """From evenly drawn first leaves of each hub, add the leaf that gains most while one gains."""
    n = len(z)
    attempts = found.shape[1]
    gain = np.empty(n, np.float32)
    bits = gain.view(np.int32)
    chance = np.empty(n, np.float32)
    for hub in range(low, high):
        row = z[hub]
        own = z[hub, hub]
        floor = np.float32(LEAST_VIOLATION) * own
        total = np.float32(0)
        for j in range(n):
            chance[j] = max(row[j] - floor, np.float32(0)) * masses[j]
        chance[hub] = 0
        for j in range(n):
            total += chance[j]
        stride = total / attempts
        reach = stride * draws[hub]
        attempt = 0
        for first in range(n):
            reach -= chance[first]
            if reach >= 0 or first == hub or attempt == attempts:
                continue
            reach = max(reach + stride, 0.0)
            star = found[hub, attempt]
            star[0] = hub
            star[1] = first
            excess = row[first] - own
            lightest = np.float32(LIGHTEST_LEAF) * masses[first]
            for j in range(n):
                gain[j] = row[j] if masses[j] >= lightest else -own
            gain[hub] = -own
            for size in range(2, leaves + 1):
                other = z[star[size - 1]]
                for j in range(n):
                    gain[j] -= other[j]
                gain[star[size - 1]] = -np.float32(1e30)
                leaf = _largest(bits)
                if gain[leaf] <= floor or leaf == hub:
                    break
                star[size] = leaf
                excess += gain[leaf]
            violations[hub, attempt] = excess / own
            attempt += 1
