"""Scores that suggest a number of clusters. They count each row once, whatever its weight."""

import math

import numpy as np

from sossdp_ray.model.instance import Floats, Indices
from sossdp_ray.result import Result

SILHOUETTE_ROWS = 5000  # on more, the silhouette is that of a random sample of this many
HIGHER_IS_BETTER = {"silhouette": True, "calinski_harabasz": True, "davies_bouldin": False}


def cluster_indices(points: Floats, labels: Indices, seed: int) -> dict[str, float]:
    """Each score, or NaN where it is not defined: for one cluster, or one for each row."""
    from sklearn import metrics

    scores = dict.fromkeys(HIGHER_IS_BETTER, math.nan)
    # scikit-learn expands squares and has absolute tolerances, so it needs a plain origin and unit.
    plain = points - points.mean(axis=0)
    plain /= np.abs(plain).max() or 1
    sample = np.random.default_rng(seed).permutation(len(points))[:SILHOUETTE_ROWS]
    if 1 < len(np.unique(labels[sample])) < len(sample):
        scores["silhouette"] = float(metrics.silhouette_score(plain[sample], labels[sample]))
    if 0 < labels.max() < len(points) - 1:
        scores["calinski_harabasz"] = float(metrics.calinski_harabasz_score(plain, labels))
        scores["davies_bouldin"] = float(metrics.davies_bouldin_score(plain, labels))
    return scores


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
