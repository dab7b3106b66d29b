"""*Remainder cuts*: a set that cannot be a union of clusters must share one with the rest.

If any q clusters weigh at least a less than a set T, and any q + 1 at least b more, then

    sum_{i in T, j not in T} w_i w_j Z_ij >= a b / (a + b).

docs/certificates.md derives it. Such sets exist where the clusters' weights are nearly equal.
Each cut is dense but of rank two, so they are worked on together, by matrix products.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.bounds.sdp.cuts.family import Family, Separation
from sossdp_ray.bounds.sdp.model import Model
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices, Singles
from sossdp_ray.system.archive import Arrays
from sossdp_ray.system.jit import kernel
from sossdp_ray.system.threads import ThreadPool

Members = NDArray[np.bool_]  # cuts x n

SWEEPS = 4


class Remainders(Family):
    """A row flags the points of the set."""

    @classmethod
    def none(cls) -> "Remainders":
        return cls(np.empty((0, 0), bool), np.empty(0))

    def with_violated(self, separation: Separation) -> "Remainders":
        if not applies(separation.model):
            return self
        return with_violated(self, separation.z, separation.model, separation.rng, separation.pool)

    def renamed(self, names: Indices) -> "Remainders":
        if not len(self):
            return self
        sets = self.rows[:, np.unique(names, return_index=True)[1]]  # each follows its first member
        sizes = np.count_nonzero(sets, axis=1)
        return Remainders(sets, self.multipliers).among((sizes > 0) & (sizes < sets.shape[1]))

    def arrays(self) -> Arrays:
        if not len(self):
            return {}
        return {"sets": self.rows.astype(np.uint8), "set_multipliers": self.multipliers}


def windows(model: Model) -> tuple[Floats, Floats]:
    """By q from 0 to k - 1: the most that q clusters weigh, and the least that q + 1 do."""
    assert model.weight_range is not None
    (least, most) = model.weight_range
    k = model.instance.k
    total = float(model.instance.weights.sum())
    q = np.arange(k)
    margin = 8 * EPSILON * (len(model.instance) + 16) * total
    lows = np.minimum(q * most, total - (k - q) * least)
    highs = np.maximum((q + 1) * least, total - (k - q - 1) * most)
    return lows + margin, highs - margin


def applies(model: Model) -> bool:
    """The cuts on less than one cluster, or more than k - 1, follow from the upper bounds of Y."""
    if not model.weight_range or model.instance.k < 3:
        return False
    lows, highs = windows(model)
    return bool((highs - lows)[1:-1].max() >= params.remainder_window * _mean_weight(model))


def least_shared(model: Model, held: Floats) -> Floats:
    """The right sides of the cuts whose sets have these weights."""
    lows, highs = windows(model)
    above = np.maximum(held[:, None] - lows, 0)
    below = np.maximum(highs - held[:, None], 0)
    shared: Floats = (above * below / np.maximum(above + below, 1e-300)).max(axis=1)
    return shared


@dataclass(frozen=True)
class RemainderProjector:
    """The cuts as <M, Y> >= limit, where M = (p q' + q p') / sqrt(2) has the norm 1."""

    members: Members
    norms: Floats  # what each cut was divided by
    inner: Singles  # n x cuts: the unit vectors p, on the sets
    outer: Singles  # and q, on the other points
    overlaps: Floats  # cuts x cuts: the products of their matrices
    limits: Floats
    least_supports: Floats  # the share of a cut's entries that are above 0 if it holds
    steps: Floats  # their multipliers over the penalty; changed in place

    @classmethod
    def of(
        cls, model: Model, cuts: Remainders, penalty: float, scales: Floats
    ) -> "RemainderProjector":
        """For the matrix with the entries Y_ij scales_i scales_j."""
        members = np.asarray(cuts.rows, bool)
        weights = model.instance.weights
        held = members @ weights
        rest = ~members @ weights
        roots = model.roots / scales
        inside = np.sqrt(members @ roots**2)
        outside = np.sqrt(~members @ roots**2)
        inner = np.ascontiguousarray((members * roots).T / inside, np.float32)
        outer = np.ascontiguousarray((~members * roots).T / outside, np.float32)
        overlaps = (inner.T @ inner) * (outer.T @ outer) + (inner.T @ outer) * (outer.T @ inner)
        norms = inside * outside / 2**0.5
        shared = least_shared(model, held)
        return cls(
            members=members,
            norms=norms,
            inner=inner,
            outer=outer,
            overlaps=overlaps.astype(np.float64),
            limits=shared / norms,
            least_supports=np.maximum(shared * _mean_weight(model) / held / rest, 1e-3),
            steps=cuts.multipliers * norms / penalty,
        )

    def cuts(self, penalty: float) -> Remainders:
        return Remainders(self.members, self.steps * penalty / self.norms)

    def add_to(self, cap: Singles, scratch: Singles, pool: ThreadPool) -> None:
        self._add(self.steps, cap, scratch, pool)

    def project(self, y: Singles, cap: Singles, pool: ThreadPool) -> None:
        """Move `cap` so that `y`, which is overwritten, would near the cuts.

        Only a cut's entries above 0 follow a step, and those are few. So its step is longer.
        """
        values = 2**0.5 * np.einsum("ic,ic->c", self.outer, pool.product(y, self.inner))
        reached = pool.product(np.sign(y, out=y), np.square(self.inner))
        supports = np.einsum("ic,ic->c", np.square(self.outer), reached)
        roots = np.sqrt(
            np.minimum(params.remainder_curvature * np.maximum(supports, self.least_supports), 1)
        )
        before = self.steps.copy()
        _sweep(self.limits - values, self.overlaps * np.outer(roots, roots), self.steps)
        self._add(self.steps - before, cap, y, pool)

    def _add(self, amounts: Floats, cap: Singles, scratch: Singles, pool: ThreadPool) -> None:
        used = np.flatnonzero(amounts)
        inner = self.inner[:, used] * (amounts[used] / 2**0.5).astype(np.float32)
        outer = self.outer[:, used]
        cap -= pool.product(np.hstack([inner, outer]), np.hstack([outer, inner]).T, scratch)


def with_violated(
    cuts: Remainders, z: Singles, model: Model, rng: np.random.Generator, pool: ThreadPool
) -> Remainders:
    """`cuts`, which all have a multiplier, and some more that `z` violates.

    From each start, and near each of `cuts`, a set of a fixed weight moves to the points that share
    most with it.
    """
    weights = model.instance.weights
    (lows, highs) = windows(model)
    starts = int(
        np.clip(
            len(z) // params.points_per_remainder_start,
            params.least_remainder_starts,
            params.most_remainder_starts,
        )
    )
    widths = np.maximum(highs - lows, 0) * (lows < weights.sum() / 2)
    chances = np.append(0, widths[1:] / np.sqrt(np.arange(1, len(widths))))
    counts = rng.choice(len(widths), starts, p=chances / chances.sum())
    wanted = lows[counts] + rng.beta(2, 2, starts) * widths[counts]
    members = _heaviest(_first_scores(model, starts, rng), weights, wanted)
    if len(cuts):
        near = cuts.rows[rng.integers(len(cuts), size=starts // 4)]
        changes = rng.normal(0, 0.1 * _mean_weight(model), len(near))
        members = np.vstack([members, near])
        wanted = np.append(wanted, near @ weights + changes)
    singles = weights.astype(np.float32)
    moving = np.arange(len(members))
    for _ in range(params.remainder_climbs):
        before = members[moving]
        members[moving] = _heaviest(pool.product(before * singles, z), weights, wanted[moving])
        moving = moving[(members[moving] != before).any(axis=1)]
    shared = np.einsum("ci,ci->c", pool.product(members * singles, z), ~members * singles)
    needed = least_shared(model, members @ weights)
    violations = (needed - np.maximum(shared, 0)) / _mean_weight(model)
    seen = {row.tobytes() for row in cuts.rows}
    new = list[Members]()
    room = min(params.new_remainders, params.most_remainders - len(cuts))
    for at in np.argsort(-violations):
        is_new = members[at].tobytes() not in seen
        if is_new and violations[at] > params.remainder_violation and len(new) < room:
            seen.add(members[at].tobytes())
            new.append(members[at])
    if not new:
        return cuts
    return Remainders(np.array([*cuts.rows, *new]), np.append(cuts.multipliers, np.zeros(len(new))))


def _mean_weight(model: Model) -> float:
    return float(model.instance.weights.sum()) / model.instance.k


def _first_scores(model: Model, starts: int, rng: np.random.Generator) -> Singles:
    """Starts x n, whose highest points make balls or half-spaces."""
    points = model.instance.points - model.instance.points.mean(axis=0)
    hubs, others = points[rng.integers(len(points), size=(2, starts))]
    is_ball = rng.random((starts, 1)) < 0.5
    scores = np.where(is_ball, 2 * hubs, hubs - others) @ points.T
    scores -= is_ball * np.einsum("ij,ij->i", points, points)
    return np.asarray(scores / (np.abs(scores).max() or 1), np.float32)


def _heaviest(scores: Singles, weights: Floats, wanted: Floats) -> Members:
    """For each row, the points with the highest scores, up to about its `wanted` weight."""
    order = np.argsort(-scores, axis=1)
    members = np.empty(scores.shape, bool)
    ordered = weights[order]
    np.put_along_axis(members, order, ordered.cumsum(axis=1) - ordered < wanted[:, None], axis=1)
    return members


@kernel
def _sweep(excesses: Floats, overlaps: Floats, steps: Floats) -> None:
    """Hildreth's method on the cuts' multipliers alone."""
    for _ in range(SWEEPS):
        for c in range(len(steps)):
            step = max(excesses[c] / overlaps[c, c], -steps[c])
            steps[c] += step
            for other in range(len(steps) if step else 0):
                excesses[other] -= step * overlaps[c, other]
