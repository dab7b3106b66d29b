"""Scores that suggest a number of clusters. They count each row once, whatever its weight."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.spatial.distance import cdist

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.clusters import spread
from sossdp_ray.result import Result
from sossdp_ray.sparse.matrix import cluster_means

SILHOUETTE_ROWS = 5000  # on more, the silhouette is that of a random sample of this many
HIGHER_IS_BETTER = {"silhouette": True, "calinski_harabasz": True, "davies_bouldin": False}


def cluster_indices(points: Any, labels: Indices, seed: int) -> dict[str, float]:
    """Each score, or NaN where it is not defined: for one cluster, or one for each row.

    The points are an array or a sparse matrix.
    """
    from sklearn import metrics

    scores = dict.fromkeys(HIGHER_IS_BETTER, math.nan)
    n = len(labels)
    k = int(labels.max()) + 1
    # scikit-learn expands squares and has absolute tolerances, so it needs a plain origin and unit.
    plain = points if issparse(points) else points - points.mean(axis=0)
    plain = plain / (abs(plain).max() or 1)
    sample = np.random.default_rng(seed).permutation(n)[:SILHOUETTE_ROWS]
    if 1 < len(np.unique(labels[sample])) < len(sample):
        scores["silhouette"] = float(metrics.silhouette_score(plain[sample], labels[sample]))
    if 1 < k < n:
        clusters = _Clusters.of(plain, labels)
        scores["calinski_harabasz"] = clusters.calinski_harabasz()
        scores["davies_bouldin"] = clusters.davies_bouldin()
    return scores


@dataclass(frozen=True)
class _Clusters:
    """scikit-learn has these two scores only for dense points, with a pass for each cluster."""

    labels: Indices
    sizes: Indices
    means: Floats
    errors: Floats  # each row's squared distance from its cluster's mean

    @classmethod
    def of(cls, points: Any, labels: Indices) -> "_Clusters":
        ones = np.ones(len(labels))
        if not issparse(points):
            clusters = spread(points, ones, labels)
            return cls(labels, np.bincount(labels), clusters.means, clusters.errors)
        means = cluster_means(points, ones, labels)
        products = (points @ means.T)[np.arange(len(labels)), labels]
        errors = points.power(2).sum(axis=1) - 2 * products + np.square(means).sum(axis=1)[labels]
        return cls(labels, np.bincount(labels), means, np.maximum(errors, 0))

    def calinski_harabasz(self) -> float:
        n = len(self.labels)
        k = len(self.sizes)
        within = float(self.errors.sum())
        between = float(
            self.sizes @ np.square(self.means - self.sizes @ self.means / n).sum(axis=1)
        )
        return between * (n - k) / (within * (k - 1)) if within else 1.0

    def davies_bouldin(self) -> float:
        radii = np.bincount(self.labels, np.sqrt(self.errors)) / self.sizes
        distances = cdist(self.means, self.means)
        distances[distances == 0] = np.inf
        return float(((radii[:, None] + radii) / distances).max(axis=1).mean())


def suggested_k(results: list[Result]) -> dict[str, int]:
    """The k that each score prefers."""
    suggestions = {}
    for name, is_higher_better in HIGHER_IS_BETTER.items():
        scores = {
            r.k: r.indices[name] for r in results if math.isfinite(r.indices.get(name, math.nan))
        }
        if scores:
            suggestions[name] = (max if is_higher_better else min)(scores, key=scores.__getitem__)
    return suggestions
