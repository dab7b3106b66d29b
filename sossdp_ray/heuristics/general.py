"""k-means under any primitives: Lloyd's method on the linear limits, a repair, and single moves."""

import math

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sossdp_ray.heuristics import hartigan
from sossdp_ray.heuristics.kmeans import NO_MASSES, Clustering, KMeans, cheapest
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.heuristics.repairing import Repairer
from sossdp_ray.heuristics.soft_assignment import SoftAssignment, softly_assigned
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping


class GeneralKMeans(KMeans):
    """A trial that cannot come below the cost `to_beat` is given up early."""

    def __init__(
        self, instance: Instance, rng: np.random.Generator, to_beat: float = math.inf
    ) -> None:
        super().__init__(instance, rng)
        self._free = np.arange(len(instance.fixed_centres), instance.k)
        self._limits = instance.label_limits.normalised()
        self._multipliers = np.zeros_like(self._limits.most)
        self._repairer = Repairer(instance)
        self._best = to_beat
        self._finished: list[float] = []  # the rough costs of the trials that were finished
        entries = len(instance) * instance.label_count
        self._step_work = WORK.heuristic_limited_step + WORK.heuristic_general_entry * entries

    def sample(self, size: int, centres: Floats | None) -> KMeans:
        return self

    def seeded(self) -> Clustering | None:
        """k-means++ favours the very points that should be left out, so it is not always used."""
        if self.instance.leaving_out and self.rng.random() < params.uniform_seeding_share:
            return self.from_centres(self._any_points(self.instance.k))
        return super().seeded()

    def jolted(self, clustering: Clustering) -> Clustering | None:
        """A trial moves one centre, exchanges the places of two, or shakes all."""
        centres = clustering.centres.copy()
        if not len(self._free):
            self.work += self._step_work
            return None
        one, other = self.rng.choice(self._free, 2)
        kind = self.rng.integers(4)
        if kind == 0 and self.instance.types[one] != self.instance.types[other]:
            centres[[one, other]] = centres[[other, one]]
        elif kind == 1:
            members = self.rng.integers(len(self.points), size=len(self._free))
            steps = self.points[members] - centres[self.nearest(centres)[0][members]]
            centres[self._free] += self.rng.random() * steps
        elif kind == 2:
            errors = self.nearest(centres)[1] * (clustering.labels < self.instance.k)
            centres[one] = self.points[hartigan.draw(self.weights, errors, self.rng.random())]
        else:
            centres[one] = self._any_points(1)
        return self.from_centres(centres)

    def relocated(
        self,
        clustering: Clustering,
        work: float,
        donors: Floats | None = None,
        masses: Floats = NO_MASSES,
    ) -> Clustering:
        end = self.work + work
        while self.work < end and not stopping.is_requested():
            found = self.jolted(clustering)
            clustering = found if found and found.cost < clustering.cost else clustering
        return clustering

    def from_centres(self, centres: Floats) -> Clustering | None:
        """None if it could not keep the constraints, or is no better than an earlier trial."""
        if self._repairer.is_hopeless and self._best == math.inf:
            self.work += self._step_work
            return None
        centres = self._arranged(centres)
        rough = self._alternated(centres)
        is_known = np.isclose(self._finished, rough.cost, rtol=params.lloyd_settled, atol=0).any()
        is_limited = self._multipliers.any()
        margin = -params.limited_finishing_margin if is_limited else params.finishing_margin
        is_beaten = rough.cost >= self._best * (1 + margin)
        if is_known or is_beaten:
            return None
        self._finished.append(rough.cost)
        best = None
        for _ in range(params.reassignments):
            labels = self._feasible(centres)
            found = None if labels is None else self.from_labels(labels)
            is_settled = best and found and found.cost >= best.cost * (1 - params.repair_gap)
            best = cheapest([best, found])
            if not found or is_settled:
                break
            centres = found.centres
        self._best = min(self._best, best.cost if best else math.inf)
        return best

    def from_labels(self, labels: Indices) -> Clustering:
        """Move single points while that pays, and keeps the constraints."""
        labels = labels.astype(np.int64)
        for _ in range(params.general_moves):
            if stopping.is_requested() or not self._move_one(labels):
                break
        return Clustering(labels, self.instance.cost(labels), self.instance.centres(labels))

    def _any_points(self, count: int) -> Floats:
        chances = self.weights / self.weights.sum()
        return self.points[self.rng.choice(len(self.points), count, p=chances)]

    def _arranged(self, centres: Floats) -> Floats:
        """Return the centres with the fixed ones first, in place of those nearest to them."""
        fixed = self.instance.fixed_centres
        if not len(fixed):
            return np.array(centres, np.float64, order="C")
        replaced = linear_sum_assignment(cdist(fixed, centres, "sqeuclidean"))[1]
        return np.vstack([fixed, np.delete(centres, replaced, axis=0)])

    def _alternated(self, centres: Floats) -> SoftAssignment:
        """Lloyd's method, which moves the `centres` in place."""
        before = math.inf
        for _ in range(params.lloyd_steps):
            assigned = self._assigned(self.instance.label_costs(centres))
            shares = assigned.shares[:, self._free] * self.weights[:, None]
            totals = shares.sum(axis=0)
            is_used = totals > 1e-9 * self.weights.sum() / len(self.weights)
            centres[self._free[is_used]] = (shares.T @ self.points)[is_used] / totals[is_used, None]
            if not is_used.all():
                centres[self._free[~is_used]] = self._any_points(int(np.sum(~is_used)))
            is_settled = abs(assigned.cost - before) <= params.lloyd_settled * abs(assigned.cost)
            if is_settled or stopping.is_requested():
                break
            before = assigned.cost
        return assigned

    def _assigned(self, costs: Floats) -> SoftAssignment:
        if self.instance.cluster_limits:
            assigned = softly_assigned(costs, self._limits, self._multipliers)
        else:
            assigned = self._trimmed(costs)
        self._multipliers = assigned.multipliers
        self.work += (2 + assigned.evaluations) * self._step_work
        return assigned

    def _trimmed(self, costs: Floats) -> SoftAssignment:
        """Each point takes its cheapest label. Outliers are charged until they are few enough."""
        charged = costs.copy()
        leaving_out = self.instance.leaving_out
        if leaving_out and leaving_out.most < leaving_out.rows.sum():
            savings = (costs[:, :-1].min(axis=1) - costs[:, -1]) / leaving_out.rows
            by_row = np.repeat(savings, leaving_out.rows.astype(np.int64))
            first_kept = -np.partition(-by_row, int(leaving_out.most))[int(leaving_out.most)]
            charged[:, -1] += max(first_kept, 0) * (1 + 1e-12) * leaving_out.rows
            rebate = max(first_kept, 0) * leaving_out.most
        else:
            rebate = 0.0
        labels = charged.argmin(axis=1)
        cost = float(np.take_along_axis(charged, labels[:, None], axis=1).sum() - rebate)
        shares = np.eye(costs.shape[1])[labels]
        return SoftAssignment(shares, self._multipliers, charged, cost, evaluations=0)

    def _feasible(self, centres: Floats) -> Indices | None:
        costs = self.instance.label_costs(centres)
        charged = self._assigned(costs).charged
        labels = charged.argmin(axis=1)
        if not self._multipliers.any() and self.instance.allows(labels):
            return labels
        before = self._repairer.work
        repaired = self._repairer.repaired(costs, charged)
        self.work += self._repairer.work - before
        return repaired

    def _move_one(self, labels: Indices) -> bool:
        """Make the best of Hartigan's moves that is allowed. Return whether there was one."""
        changes = self._changes(labels)
        self.work += 6 * self._step_work
        for move in np.argsort(changes, axis=None)[: params.general_moves].tolist():
            point, label = divmod(move, changes.shape[1])
            if not changes[point, label] < 0:
                break
            home = labels[point]
            labels[point] = label
            self.work += self._step_work
            if self.instance.allows(labels):
                return True
            labels[point] = home
        return False

    def _changes(self, labels: Indices) -> Floats:
        """Return what each move changes the cost by; infinite if it breaks a linear limit."""
        instance = self.instance
        every = np.arange(len(labels))
        is_own = labels[:, None] == np.arange(instance.label_count)
        totals = np.bincount(labels, self.weights, instance.label_count)[self._free]
        after = totals + np.where(is_own[:, self._free], -1, 1) * self.weights[:, None]
        costs = instance.label_costs(instance.centres(labels))
        scatters = instance.leaving_out.scatters[:, None] if instance.leaving_out else 0.0
        factors = np.divide(totals, after, out=np.zeros_like(after), where=after > 0)
        costs[:, self._free] = (costs[:, self._free] - scatters) * factors + scatters
        changes = costs - costs[every, labels, None] * (1 - params.settled)
        room = self._limits.most - self._limits.held(labels)
        loads = self._limits.loads
        may_leave = np.all(-loads <= room[labels], axis=1)
        may_join = (loads[:, None] <= room).all(axis=2)
        return np.where(may_leave[:, None] & may_join & ~is_own, changes, np.inf)
