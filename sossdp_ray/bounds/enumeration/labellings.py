"""Label the points one after another, and keep the partial labellings that may yet be cheapest.

A partial labelling costs no more than any that completes it, since a further point adds to the
cost of its cluster. All those of one depth are handled at once, as the rows of a matrix.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from sossdp_ray.problem.arrays import EPSILON, Floats, Indices, row_blocks
from sossdp_ray.problem.instance import Instance
from sossdp_ray.system import stopping

Labellings = NDArray[np.int8]  # one a row, of the first points in the order

MOST_LABELLINGS = 400_000  # at one depth


@dataclass(frozen=True)
class Enumerated:
    order: Indices  # the points that were labelled
    bound: float
    labels: Indices | None  # the best clustering below the cutoff, if all points were labelled
    work: float  # entries of labellings that were looked at


def enumerated(instance: Instance, cutoff: float) -> Enumerated:
    """Return a lower bound of at most the `cutoff`. It is exact unless labellings are too many."""
    order = _farthest_first(instance)
    judge = _Judge(instance, order)
    labellings: Labellings = np.empty((1, 0), np.int8)
    costs = np.zeros(1)
    work = 0.0
    while labellings.shape[1] < len(order) and len(labellings):
        if len(labellings) * instance.label_count > MOST_LABELLINGS or stopping.is_requested():
            break
        last = np.tile(np.arange(instance.label_count, dtype=np.int8), len(labellings))
        labellings = np.column_stack([labellings.repeat(instance.label_count, axis=0), last])
        blocks = row_blocks(len(labellings), len(order))
        costs = np.concatenate([judge.costs(labellings[block]) for block in blocks])
        work += labellings.size * instance.label_count
        labellings = labellings[costs < cutoff]
        costs = costs[costs < cutoff]
    labels = None
    if len(labellings) and labellings.shape[1] == len(order):
        labels = labellings[costs.argmin(), np.argsort(order)].astype(np.int64)
    rounding = 4 * EPSILON * (len(order) ** 2 + instance.points.shape[1] + 16)
    bound = float(costs.min(initial=cutoff)) * (1 - rounding)
    return Enumerated(order[: labellings.shape[1]], bound, labels, work)


def _farthest_first(instance: Instance) -> Indices:
    """Return an order in which the costs rise early."""
    squares = cdist(instance.points, instance.points, "sqeuclidean")
    order = [int((squares @ instance.weights).argmax())]
    while len(order) < len(instance):
        costs = squares[order].min(axis=0) * instance.weights
        costs[order] = -1
        order.append(int(costs.argmax()))
    return np.array(order)


class _Judge:
    """The instance as small dense matrices, with its points in the order of labelling."""

    def __init__(self, instance: Instance, order: Indices) -> None:
        self.instance = instance
        self.places = np.argsort(order)
        self.weights = instance.weights[order]
        self.squares = cdist(instance.points[order], instance.points[order], "sqeuclidean")
        self.loads = instance.label_limits.loads[order]
        self.apart = self._matrix(instance.with_far_pairs().apart)
        self.near = self._matrix(instance.near_pairs)
        self.neighbours = [each.neighbours.toarray()[:, order] for each in instance.supports]
        self.free = range(len(instance.fixed_centres), instance.k)
        # By label, what a point costs wherever the means are.
        centres = instance.centres(np.zeros(len(order), np.int64))
        self.own_costs = instance.label_costs(centres)[order]
        scatters = instance.leaving_out.scatters[order, None] if instance.leaving_out else 0.0
        self.own_costs[:, self.free] = scatters

    def costs(self, labellings: Labellings) -> Floats:
        """Return what each costs so far; infinite if it need not be completed."""
        count, depth = labellings.shape
        costs = np.zeros(count)
        is_open = self._is_in_order(labellings)
        empties = np.zeros(count)
        for label in range(self.instance.label_count):
            inside = (labellings == label).astype(float)
            costs += inside @ self.own_costs[:depth, label]
            is_open &= self._may_keep_limits(inside, label)
            if label < self.instance.k:
                is_open &= self._may_keep_pairs(inside, labellings)
            if label in self.free:
                costs += self._scatters(inside)
                empties += ~inside.any(axis=1)
        is_open &= empties <= len(self.places) - depth
        return np.where(is_open, costs, np.inf)

    def _scatters(self, inside: Floats) -> Floats:
        depth = inside.shape[1]
        masses = inside * self.weights[:depth]
        totals = masses.sum(axis=1, keepdims=True)
        shares = masses / np.where(totals > 0, totals, 1)
        return ((shares @ self.squares[:depth, :depth]) * masses).sum(axis=1) / 2

    def _is_in_order(self, labellings: Labellings) -> NDArray[np.bool_]:
        """Clusters of one type could be exchanged, so they are begun in order."""
        types = self.instance.types
        is_in_order = np.ones(len(labellings), bool)
        for label in range(len(types)):
            if len(twins := np.flatnonzero(types[:label] == types[label])):
                is_in_order &= (labellings[:, -1] != label) | (labellings == twins[-1]).any(axis=1)
        return is_in_order

    def _may_keep_limits(self, inside: Floats, label: int) -> NDArray[np.bool_]:
        depth = inside.shape[1]
        least = inside @ self.loads[:depth] + np.minimum(self.loads[depth:], 0).sum(axis=0)
        return (least - self.instance.label_limits.most[label]).max(axis=1, initial=0) <= 0

    def _may_keep_pairs(self, inside: Floats, labellings: Labellings) -> NDArray[np.bool_]:
        """Return whether one cluster may keep the cannot-links, near pairs and supports."""
        depth = inside.shape[1]
        elsewhere = (labellings < self.instance.k) - inside
        breaches = inside @ self.apart[:depth, :depth] * inside
        breaches += inside @ self.near[:depth, :depth] * elsewhere
        is_kept = breaches.sum(axis=1) == 0
        for support, neighbours in zip(self.instance.supports, self.neighbours, strict=True):
            owners = self.places[support.owners]
            placed = neighbours[owners < depth]
            most = inside @ placed[:, :depth].T + placed[:, depth:].sum(axis=1)
            is_kept &= (most >= support.least * inside[:, owners[owners < depth]]).all(axis=1)
        return is_kept

    def _matrix(self, pairs: Indices) -> Floats:
        matrix = np.zeros_like(self.squares)
        ones, others = self.places[pairs].T
        matrix[ones, others] = matrix[others, ones] = 1
        return matrix
