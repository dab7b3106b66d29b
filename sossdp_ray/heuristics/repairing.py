"""Make a labelling keep every primitive, by an integer programme (HiGHS) on some of its moves.

Constraints on pairs and on single rows join the programme only once a labelling has broken them.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from sossdp_ray.heuristics.integer import OPTIONS
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices, unique_pairs
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping


class Repairer:
    """Its inequalities are on the 0-1 matrix of labels x points, read row by row."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.work = 0.0
        self.is_hopeless = False  # it has failed with all the moves that it can afford
        self._rows: list[Any] = []
        self._limits: list[Floats] = []
        self._is_troubled = np.zeros(len(instance), bool)
        self._add_linear_limits()

    def repaired(self, costs: Floats, charged: Floats) -> Indices | None:
        """Return cheap labels that keep every primitive, or None, which proves nothing.

        Both arguments are points x labels. The second has the multipliers of the limits added.
        """
        start = charged.argmin(axis=1)
        regrets = charged - charged.min(axis=1, keepdims=True)
        self._learn_from(start)
        for moves in params.repair_moves:
            for _ in range(params.link_rounds):
                labels = self._solved(costs, start, self._open_moves(regrets, start, moves))
                if labels is None or not self._learn_from(labels):
                    break
            if labels is not None and self.instance.allows(labels):
                return labels
            if moves >= costs.size:
                break
        self.is_hopeless = True
        return None

    def _open_moves(self, regrets: Floats, start: Indices, count: int) -> Floats:
        """Return the cheapest moves into each label and out of it, and all of troubled points."""
        labels = regrets.shape[1]
        is_own = start[:, None] == np.arange(labels)
        others = np.where(is_own, np.inf, regrets)
        each = count // (2 * labels) + 1
        is_open = np.zeros_like(is_own)
        is_open[self._is_troubled | (count >= regrets.size)] = True
        for label in range(labels):
            is_open[np.argsort(others[:, label])[:each], label] = True
            members = np.flatnonzero(start == label)
            leaving = members[np.argsort(others[members].min(axis=1))[:each]]
            is_open[leaving, others[leaving].argmin(axis=1)] = True
        return is_open & ~is_own

    def _solved(self, costs: Floats, start: Indices, is_open: Floats) -> Indices | None:
        """Return the `start` after the cheapest set of open moves that keeps the inequalities."""
        n = len(start)
        points, targets = np.nonzero(is_open)
        if not len(points):
            return start
        rows = sparse.vstack(self._rows, format="csc")
        room = np.concatenate(self._limits) - rows[:, start * n + np.arange(n)].sum(axis=1)
        changes = rows[:, targets * n + points] - rows[:, start[points] * n + points]
        movers = np.unique(points, return_inverse=True)[1]
        once = sparse.coo_array((np.ones(len(points)), (movers, np.arange(len(points)))))
        rises = costs[points, targets] - costs[points, start[points]]
        # One more variable, which is fixed at 1, carries the start's cost into the relative gap.
        objective = np.append(rises, costs[np.arange(n), start].sum())
        matrix = sparse.hstack(
            [sparse.vstack([changes, once]), np.zeros((len(room) + once.shape[0], 1))]
        )
        programme = partial(
            milp,
            objective / (np.abs(rises).mean() or 1),
            integrality=1,
            bounds=Bounds(np.arange(len(objective)) == len(points), 1),
            constraints=LinearConstraint(matrix, ub=np.append(room, np.ones(once.shape[0]))),
            options=OPTIONS | {"mip_rel_gap": params.repair_gap},
        )
        self.work += WORK.heuristic_integer_call + WORK.heuristic_repair_variable * len(points)
        try:
            found = stopping.abandonable(programme)
        except stopping.StoppedError:
            return None
        if found.x is None:
            return None
        labels = start.copy()
        is_made = found.x[:-1] > 0.5
        labels[points[is_made]] = targets[is_made]
        return labels

    def _learn_from(self, labels: Indices) -> bool:
        """Add the inequalities on pairs and rows that the `labels` break. Return whether any do."""
        instance = self.instance
        count = len(self._rows)
        clashes = instance.clashes(labels)
        if far := instance.far_pairs:
            breaches = far.breaches(instance.with_outliers_marked(labels))
            clashes = np.concatenate([clashes, far.owners[np.concatenate([NO_PAIRS, *breaches])]])
        same = sparse.eye_array(instance.k, instance.label_count)
        other = np.pad(1 - np.eye(instance.k), ((0, 0), (0, instance.label_count - instance.k)))
        self._forbid(unique_pairs(clashes), same)
        self._forbid(instance.parted(labels), sparse.csr_array(other))
        for support in instance.supports:
            if len(lacking := support.lacking(labels, instance.k)):
                owners = self._picking(support.owners[lacking])
                neighbours = support.neighbours[lacking]
                self._add(sparse.kron(same, support.least * owners - neighbours), limit=0)
                self._is_troubled[support.owners[lacking]] = True
                self._is_troubled[neighbours.indices] = True
        return len(self._rows) > count

    def _forbid(self, pairs: Indices, barred: Any) -> None:
        """If a pair's first point is in cluster c, its second has no label that row c marks."""
        if len(pairs):
            own = sparse.eye_array(*barred.shape)
            firsts = sparse.kron(own, self._picking(pairs[:, 0]))
            self._add(firsts + sparse.kron(barred, self._picking(pairs[:, 1])), limit=1)
            self._is_troubled[pairs] = True

    def _add_linear_limits(self) -> None:
        instance = self.instance
        limits = instance.label_limits.normalised()
        labels = sparse.eye_array(instance.label_count, format="csr")
        finite = np.flatnonzero(np.isfinite(limits.most))
        self._add(sparse.kron(labels, limits.loads.T, "csr")[finite], limits.most.ravel()[finite])
        free = labels[len(instance.fixed_centres) : instance.k]
        self._add(sparse.kron(free, -np.ones((1, len(instance)))), limit=-1)  # none is empty

    def _add(self, rows: Any, limit: Floats | float) -> None:
        self._rows.append(sparse.csr_array(rows))
        self._limits.append(np.full(rows.shape[0], limit, float))

    def _picking(self, points: Indices) -> Any:
        """Return the matrix whose rows each pick one of these points."""
        count = len(points)
        return sparse.csr_array(
            (np.ones(count), (np.arange(count), points)), (count, len(self.instance))
        )
