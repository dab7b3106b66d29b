"""Clique cuts. Of any k + 1 points Q, two share a cluster, so

sum_{j<h in Q} Z_jh >= 1 / (the weight of the heaviest possible cluster).
"""

import numpy as np

from sossdp_ray.bounds.sdp.cuts.family import LEAST_VIOLATION, Rows, Separation, SparseFamily, Terms
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.problem.instance import Instance
from sossdp_ray.system.jit import kernel


class Cliques(SparseFamily):
    """A row is the k + 1 points, in falling order."""

    stored_as = "cliques", "clique_multipliers"

    @classmethod
    def none(cls, k: int) -> "Cliques":
        return cls(np.empty((0, k + 1), np.int32), np.empty(0))

    def with_violated(self, separation: Separation) -> "Cliques":
        instance = separation.model.instance
        floor = clique_floor(instance)
        return self.joined(violated_cliques(separation.z, instance.k, floor, separation.rng))

    def renamed(self, names: Indices) -> "Cliques":
        return self._with_points_renamed(names, fixed=0)

    def terms(self, instance: Instance) -> Terms:
        later, earlier = np.tril_indices(instance.k + 1, -1)
        ones = self.rows[:, later].ravel()
        others = self.rows[:, earlier].ravel()
        return Terms(
            starts=len(later) * np.arange(len(self) + 1),
            rows=np.maximum(ones, others),
            columns=np.minimum(ones, others),
            signs=np.full(len(ones), -1, np.int8),
            limits=np.full(len(self), -clique_floor(instance)),
        )


def clique_floor(instance: Instance) -> float:
    """Return the least positive entry of Z. The other k - 1 clusters hold a point each at least."""
    heaviest = float(np.sort(instance.weights)[instance.k - 1 :].sum())
    if instance.load_limit:
        heaviest = min(heaviest, instance.load_limit.weight_range(instance.weights, instance.k)[1])
    return 1 / heaviest


def violated_cliques(z: Singles, k: int, floor: float, rng: np.random.Generator) -> Rows:
    """Sets of k + 1 points whose entries of `z` sum to less than `floor`, grown greedily."""
    members = np.empty((min(len(z), params.clique_starts), k + 1), np.int32)
    members[:, 0] = rng.permutation(len(z))[: params.clique_starts]
    totals = np.zeros(len(members))
    _gather_cliques(z, members, totals)
    return -np.sort(-members[totals < floor * (1 - LEAST_VIOLATION)], axis=1)


@kernel
def _gather_cliques(z: Singles, members: Rows, totals: Floats) -> None:
    """Fill each row of `members` with the points that share least with those before them."""
    shared = np.empty(len(z), np.float32)
    taken = np.float32(1e37)
    for c in range(len(members)):
        shared.fill(0)
        for size in range(1, members.shape[1]):
            last = members[c, size - 1]
            for j in range(len(z)):
                shared[j] += max(z[last, j], np.float32(0))
            shared[last] = taken
            best = 0
            for j in range(len(z)):
                if shared[j] < shared[best]:
                    best = j
            members[c, size] = best
            totals[c] += shared[best]
