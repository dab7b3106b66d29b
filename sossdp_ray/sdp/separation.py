"""Find violated cuts in O(n²): a fixed number of greedy attempts for each point."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.model.instance import Floats, Instance, Singles
from sossdp_ray.sdp import remainders, uncompiled
from sossdp_ray.sdp.cuts import FLOOR, LEAST_LOAD, MAX_LEAVES, MOST_LOAD, Cuts, Rows, clique_floor
from sossdp_ray.sdp.model import Model
from sossdp_ray.sdp.uncompiled import LEAST_VIOLATION, LIGHTEST_LEAF
from sossdp_ray.system.jit import kernel, kernel_or
from sossdp_ray.system.threads import ThreadPool

ATTEMPTS = 12  # stars grown from each hub in a round
STAR_OPERATIONS = 30  # for each point, in multiply-adds of a matrix product
MAX_CLIQUES = 64  # starting points tried in a round
_INDEX_MASK = (1 << 16) - 1  # so a node has at most 65,536 points


def with_violated(
    cuts: Cuts,
    z: Singles,
    model: Model,
    rng: np.random.Generator,
    pool: ThreadPool,
    attempts: int = ATTEMPTS,
) -> Cuts:
    """`cuts`, less those with no multiplier, and with some that `z` violates."""
    instance = model.instance
    k, floor = instance.k, clique_floor(instance.weights, instance.k, instance.sizes)
    cliques = violated_cliques(z, k, floor, rng)
    stars = violated_stars(z, instance.weights, k, rng, pool, attempts)
    cuts = cuts.active().joined(stars, cliques, limit_cuts(instance, z))
    if remainders.applies(model):
        return replace(
            cuts, remainders=remainders.with_violated(cuts.remainders, z, model, rng, pool)
        )
    return cuts


def limit_cuts(instance: Instance, z: Singles | None) -> Rows | None:
    """Every point's floor, and those of the long cuts on loads that `z` nears or violates."""
    if not (sizes := instance.sizes):
        return None
    is_wanted = np.zeros((len(instance), 3), bool)
    is_wanted[:, FLOOR] = True
    if z is not None and not sizes.follows(instance.weights):
        held, own = z @ (sizes.loads / sizes.high).astype(np.float32), np.diagonal(z)
        is_wanted[:, MOST_LOAD] = held > own * (1 - LEAST_VIOLATION)
        is_wanted[:, LEAST_LOAD] = held < own * sizes.low / sizes.high * (1 + LEAST_VIOLATION)
    return np.argwhere(is_wanted).astype(np.int32)


def violated_stars(
    z: Singles,
    weights: Floats,
    k: int,
    rng: np.random.Generator,
    pool: ThreadPool,
    attempts: int = ATTEMPTS,
) -> Rows:
    """Star cuts that `z` violates, up to `attempts` for each hub."""
    n = len(z)
    found = np.full((n, attempts, MAX_LEAVES + 1), -1, np.int32)
    violations = np.zeros((n, attempts), np.float32)
    draws, masses = rng.random(n), (weights / weights.max()).astype(np.float32)
    leaves = min(k, MAX_LEAVES)
    pool.over_rows(
        n,
        lambda low, high: _grow(z, masses, low, high, draws, leaves, found, violations),
        operations=STAR_OPERATIONS * attempts * n * n,
    )
    stars: Rows = found[violations > LEAST_VIOLATION]
    stars[:, 1:] = -np.sort(-stars[:, 1:], axis=1)
    return stars


def violated_cliques(z: Singles, k: int, floor: float, rng: np.random.Generator) -> Rows:
    """Sets of k + 1 points whose entries of `z` sum to less than `floor`, grown greedily."""
    members = np.empty((min(len(z), MAX_CLIQUES), k + 1), np.int32)
    members[:, 0], totals = rng.permutation(len(z))[:MAX_CLIQUES], np.zeros(len(members))
    _gather_cliques(z, members, totals)
    return -np.sort(-members[totals < floor * (1 - LEAST_VIOLATION)], axis=1)


@kernel_or(uncompiled.gather_cliques)
def _gather_cliques(z: Singles, members: Rows, totals: Floats) -> None:
    """Fill each row of `members` with the points that share least with those before them."""
    shared, taken = np.empty(len(z), np.float32), np.float32(1e37)
    for c in range(len(members)):
        shared.fill(0)
        for size in range(1, members.shape[1]):
            last = members[c, size - 1]
            for j in range(len(z)):
                shared[j] += max(z[last, j], np.float32(0))
            shared[last], best = taken, 0
            for j in range(len(z)):
                if shared[j] < shared[best]:
                    best = j
            members[c, size] = best
            totals[c] += shared[best]


@kernel
def _largest(bits: NDArray[np.int32]) -> int:
    """The index of about the largest positive float, given the floats' bits.

    Keeping the index in the low bits turns argmax into an integer maximum, which vectorises.
    """
    best = np.int32(0)
    for j in range(len(bits)):
        best = max(best, np.int32((bits[j] & ~_INDEX_MASK) | j))
    return int(best & _INDEX_MASK)


@kernel_or(uncompiled.grow)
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
    n, attempts = len(z), found.shape[1]
    gain = np.empty(n, np.float32)
    bits = gain.view(np.int32)
    chance = np.empty(n, np.float32)
    for hub in range(low, high):
        row, own = z[hub], z[hub, hub]
        floor = np.float32(LEAST_VIOLATION) * own
        total = np.float32(0)
        for j in range(n):
            chance[j] = max(row[j] - floor, np.float32(0)) * masses[j]
        chance[hub] = 0
        for j in range(n):
            total += chance[j]
        stride = total / attempts
        reach, attempt = stride * draws[hub], 0
        for first in range(n):
            reach -= chance[first]
            if reach >= 0 or first == hub or attempt == attempts:
                continue
            reach = max(reach + stride, 0.0)
            star = found[hub, attempt]
            star[0], star[1] = hub, first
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
