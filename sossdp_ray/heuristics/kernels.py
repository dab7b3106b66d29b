"""Which kernels the local searches need, and a first clustering for when those are not ready."""

import warnings

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import BASIC, Instance
from sossdp_ray.problem.reduction import nearest
from sossdp_ray.system.kernel_sets import KernelSet


def heuristic_kernels(instance: Instance) -> tuple[KernelSet, ...]:
    wanted = [KernelSet.HEURISTIC]
    if instance.pair_costs:
        wanted.append(KernelSet.PAIR_MOVES)
    if instance.primitives & BASIC:
        wanted.append(KernelSet.CONSTRAINTS)
    return tuple(wanted)


def uncompiled_clustering(
    instance: Instance, rng: np.random.Generator, sample_size: int, starts: int
) -> Indices:
    """Return the labels of scikit-learn's k-means on a sample. It knows of no constraint."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning

    points: Floats = instance.points
    weights = instance.weights
    if len(points) > sample_size:
        points = points[rng.choice(len(points), sample_size, p=weights / weights.sum())]
        weights = np.ones(sample_size)
    # With no tolerance it ends where each row is nearest to the mean of its own cluster.
    model = KMeans(instance.k, n_init=starts, tol=0, random_state=int(rng.integers(1 << 31)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(points, sample_weight=weights)
    return nearest(instance.points, model.cluster_centers_)
