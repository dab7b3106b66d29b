"""The bound of all the labellings of a few points. docs/certificates.md has the mathematics."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.general import General
from sossdp_ray.certificate.limits import TOLERANCE
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range

MOST_POINTS = 40
MOST_LABELLINGS = 1_000_000  # at one depth
BLOCK = 1 << 20  # numbers at once


def enumeration_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The least cost, up to the cutoff, of the partial labellings that may be completed."""
    general = points.general
    require(general and len(points) <= MOST_POINTS, "it enumerates a problem that it is not for")
    assert general is not None
    with arrays.leaf(0, 4096) as leaf:
        order = leaf.indices("order", (-1,), 0, len(points))
        cutoff = float(leaf.reals("cutoff", (1,), Range(0, 1e300, also=math.inf))[0])
    require(len(set(order.tolist())) == len(order), "it labels a point twice")
    rules = _Rules(points, general)
    labellings = np.full((1, len(points)), -1, np.int8)  # -1 for a point that has no label yet
    costs = np.zeros(1)
    step = 1 + BLOCK // (len(general.rows) * general.label_count)
    for point in order:
        require(
            len(labellings) * general.label_count <= MOST_LABELLINGS, "it has too many labellings"
        )
        labellings = np.concatenate([*rules.extended(labellings, point)])
        blocks = (labellings[low : low + step] for low in range(0, len(labellings), step))
        costs = np.concatenate([costs[:0], *map(rules.costs, blocks)])
        labellings = labellings[costs < cutoff]
    rounding = 2 * EPS * (len(points) ** 2 + points.coordinates.shape[1] + 16)
    return float(costs.min(initial=cutoff) * (1 - rounding))


class _Rules:
    def __init__(self, points: Points, general: General) -> None:
        self.points = points
        self.general = general
        self.limits = general.linear_limits()
        self.own_costs = general.own_costs(points.coordinates, points.weights)
        self.squares = cdist(points.coordinates, points.coordinates, "sqeuclidean")
        self.owning = np.eye(len(points))[general.owners]
        self.apart = np.zeros_like(self.squares)
        self.apart[tuple(points.apart.T)] = 1
        if points.diameter:
            reach = points.diameter.limit * (1 + TOLERANCE)
            self.apart += self.owning.T @ (self.owning.sum(axis=0) - self._within(reach))
        self.near = np.zeros_like(self.squares)
        if general.split:
            self.near = self.owning.T @ self._within(general.split * (1 - TOLERANCE))
        reaches = (each.radius * (1 + TOLERANCE) for each in general.densities)
        self.neighbours = [self._within(reach) - self.owning for reach in reaches]

    def extended(self, labellings: Array, point: int) -> Iterator[Array]:
        """Give the point each label. Of empty clusters with the same limits, the first will do."""
        most = self.limits.most
        free = self.general.free
        for label in range(self.general.label_count):
            chosen = labellings
            for twin in range(free.start, label):
                if label in free and (most[twin] == most[label]).all():
                    chosen = chosen[(chosen == twin).any(axis=1)]
            chosen = chosen.copy()
            chosen[:, point] = label
            yield chosen

    def costs(self, labellings: Array) -> Array:
        """What each costs so far, or infinity if no labels for the other points can mend it."""
        general = self.general
        waiting = labellings[0] < 0
        members = [(labellings == label) * 1.0 for label in range(general.label_count)]
        clustered = sum(members[: general.k])
        empty = sum(
            (~members[label].any(axis=1) for label in general.free), np.zeros(len(labellings))
        )
        is_broken = empty > waiting.sum()
        relief = np.minimum(self.limits.loads[waiting], 0).sum(axis=0)
        costs = np.zeros(len(labellings))
        for label, inside in enumerate(members):
            costs += inside @ self.own_costs[:, label]
            is_broken |= (inside @ self.limits.loads + relief > self.limits.most[label]).any(axis=1)
            if label in general.free:
                masses = inside * self.points.weights
                totals = masses.sum(axis=1, keepdims=True)
                shares = masses / np.where(totals, totals, 1)
                costs += np.einsum("si,si->s", shares @ self.squares, masses) / 2
        for inside in members[: general.k]:
            is_broken |= (inside @ self.apart * inside).any(axis=1)
            is_broken |= (inside @ self.near * (clustered - inside)).any(axis=1)
            for density, neighbours in zip(general.densities, self.neighbours, strict=True):
                is_short = (inside + waiting) @ neighbours.T < density.neighbours
                is_broken |= (is_short * inside[:, general.owners]).any(axis=1)
        return np.where(is_broken, np.inf, costs)

    def _within(self, reach: float) -> Array:
        """For each row, how many rows of each point are within `reach` of it, itself included."""
        rows = self.general.rows
        step = 1 + BLOCK // len(rows)
        blocks = (cdist(rows[low : low + step], rows) for low in range(0, len(rows), step))
        return np.vstack([(block <= reach) @ self.owning for block in blocks])
