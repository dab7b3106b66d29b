"""Put the best clusters of several clusterings together, by set covering (HiGHS).

With many clusters, one local optimum is seldom the best in every region.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from sossdp_ray.heuristics.kmeans import Clustering
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.clusters import spread
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.work import WORK

OPTIONS = {"node_limit": 20, "mip_rel_gap": 1e-6, "time_limit": 5.0}


def recombined(instance: Instance, parents: list[Clustering]) -> tuple[Floats | None, float]:
    """The centres of the cheapest k clusters found that hold every point, and the work.

    A point in two of them can leave one, which only lowers the cost. Constraints are ignored.
    """
    k = instance.k
    labels = np.column_stack([each.labels + k * at for at, each in enumerate(parents)])
    centres = np.vstack([each.centres for each in parents])
    costs = np.concatenate([_cluster_costs(instance, each.labels) for each in parents])
    atoms = np.unique(labels, axis=0)  # points that no parent parts need only one row
    rows = np.arange(len(atoms)).repeat(len(parents))
    holds = coo_array((np.ones(atoms.size), (rows, atoms.ravel())), (len(atoms), len(centres)))
    distinct = _first_of_equals(centres, costs)
    found = milp(
        costs[distinct] / (costs.mean() or 1),
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=[
            LinearConstraint(holds.tocsc()[:, distinct], lb=1),
            LinearConstraint(np.ones(len(distinct)), k, k),
        ],
        options=dict(OPTIONS),
    )
    work = WORK.fit_recombination + WORK.fit_recombined_cluster * len(distinct)
    return (None if found.x is None else centres[distinct[found.x > 0.5]]), work


def _cluster_costs(instance: Instance, labels: Indices) -> Floats:
    errors = spread(instance.points, instance.weights, labels).errors
    return np.bincount(labels, instance.weights * errors, instance.k).astype(np.float64)


def _first_of_equals(centres: Floats, costs: Floats) -> Indices:
    """The same cluster in two parents has the same centre and cost, but for rounding."""
    keys = np.column_stack([centres, costs]).astype(np.float32)
    return np.unique(keys, axis=0, return_index=True)[1]
