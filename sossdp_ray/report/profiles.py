"""What each cluster is like, in the file's own names and units."""

from dataclasses import dataclass

import numpy as np

from sossdp_ray.io.dataset import Dataset
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.clusters import spread
from sossdp_ray.problem.leaving_out import OUTLIER

TRAITS, EXAMPLES = 3, 3  # for each cluster
LEAST_LEAD = 0.2  # standard deviations from the mean of all, for a column to set a cluster apart


@dataclass(frozen=True)
class Profile:
    rows: int
    traits: list[str]
    examples: list[str]  # the names of the rows nearest its centre


def profiles(dataset: Dataset, labels: Indices, k: int) -> list[Profile]:
    """Return one for each of the k clusters, and then one for the outliers if there are any."""
    labels = np.where(labels == OUTLIER, k, labels)
    points = dataset.points
    names = dataset.names
    is_share = np.logical_and(dataset.preparation.is_one_hot, not dataset.reading.normalize)
    titles = dataset.row_titles()
    weights = np.ones(len(points)) if dataset.weights is None else dataset.weights
    clusters = spread(points, weights, labels)
    mean = np.average(points, axis=0, weights=weights)
    deviation = np.sqrt(np.average(np.square(points - mean), axis=0, weights=weights))
    leads = (clusters.means - mean) / np.where(deviation > 0, deviation, np.inf)
    means = dataset.in_file_units(clusters.means)
    overall = dataset.in_file_units(mean)
    order = np.lexsort((clusters.errors, labels))
    sizes = np.bincount(labels, minlength=k)
    found = []
    for label, members in enumerate(np.split(order, np.cumsum(sizes)[:-1])):
        if not len(members):
            found.append(Profile(rows=0, traits=["empty"], examples=[]))
            continue
        if dataset.preparation.latlon:
            traits = ["around {:.4f}°, {:.4f}°".format(*means[label])]
        else:
            leading = np.argsort(-np.abs(leads[label]), kind="stable")[:TRAITS]
            traits = [
                _trait(names[c], means[label, c], overall[c], is_share[c])
                for c in leading
                if abs(leads[label, c]) >= LEAST_LEAD
            ]
        typical = [] if titles is None else titles.take(members[:EXAMPLES]).to_pylist()
        examples = [str(title)[:40] for title in dict.fromkeys(typical) if title]
        found.append(Profile(rows=len(members), traits=traits, examples=examples))
    return found


def _trait(name: str, mean: float, overall: float, is_share: bool) -> str:
    if is_share:
        return f"{name[:40]}: {mean:.0%} against {overall:.0%}"
    direction = "high" if mean > overall else "low"
    return f"{direction} {name[:40]}: {_shown(mean, overall)} against {_shown(overall, mean)}"


def _shown(value: float, other: float) -> str:
    """With digits enough to tell it from `other`."""
    if 1e4 <= abs(value) < 1e15 and abs(value - other) > 10:
        return f"{value:,.0f}"
    lost = np.log10(max(abs(value), 1e-300)) - np.log10(max(abs(value - other), 1e-300))
    return f"{value:,.{int(np.clip(lost + 3, 4, 15))}g}"
