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
        lead = leads[label]
        traits = [
            f"{'high' if lead[c] > 0 else 'low'} {names[c][:40]}: "
            f"{_shown(means[label, c], overall[c])} against {_shown(overall[c], means[label, c])}"
            for c in np.argsort(-np.abs(lead), kind="stable")[:TRAITS]
            if abs(lead[c]) >= LEAST_LEAD
        ]
        typical = [] if titles is None else titles.take(members[:EXAMPLES]).to_pylist()
        examples = [str(title)[:40] for title in dict.fromkeys(typical) if title]
        found.append(Profile(rows=len(members), traits=traits, examples=examples))
    return found


def _shown(value: float, other: float) -> str:
    """With digits enough to tell it from `other`."""
    if 1e4 <= abs(value) < 1e15 and abs(value - other) > 10:
        return f"{value:,.0f}"
    lost = np.log10(max(abs(value), 1e-300)) - np.log10(max(abs(value - other), 1e-300))
    return f"{value:,.{int(np.clip(lost + 3, 4, 15))}g}"
