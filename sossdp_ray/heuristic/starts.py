"""Where the local searches begin: k-means++ before the root, and then the nodes' solutions."""

from collections.abc import Callable, Iterable

import numpy as np

from sossdp_ray.heuristic.kmeans import Clustering, KMeans
from sossdp_ray.model.instance import NO_PAIRS, Floats, Instance, Singles

SAMPLE = 6000  # larger data is searched on a sample of this many points, plus 100 for each cluster
TRIAL_WORK = 4e8  # multiplications in one pass, summed over the trials of a search


def cheapest(found: Iterable[Clustering | None]) -> Clustering | None:
    return min(filter(None, found), key=lambda clustering: clustering.cost, default=None)


def affordable(instance: Instance, wanted: int, least: int) -> int:
    """As many of the `wanted` trials as are cheap beside the SDP, and at least `least`."""
    work = len(instance) * instance.k * (instance.points.shape[1] + 8)
    return int(np.clip(TRIAL_WORK / work, least, max(least, wanted)))


def multi_start(search: KMeans, trials: int, best: Clustering | None = None) -> Clustering | None:
    """The best of `trials` local optima: a third from fresh seeds, the rest near the best."""
    for trial in range(trials):
        found = search.jolted(best) if best and 3 * trial >= trials else search.seeded()
        best = cheapest([best, found])
        if search.stopped() or (best and best.cost == 0):
            break
    return best


def first_clustering(
    instance: Instance, rng: np.random.Generator, starts: int | None, stopped: Callable[[], bool]
) -> Clustering | None:
    """A good clustering of data of any size, in time linear in it."""
    whole, size = KMeans(instance, rng, stopped), SAMPLE + 100 * instance.k
    if len(instance) <= 2 * size:
        return multi_start(whole, starts or affordable(instance, 20 + 15 * instance.k, 4))
    rough = whole.sampling_chances()
    members, counts = np.unique(rng.choice(len(instance), size, p=rough), return_counts=True)
    weights = instance.weights[members] * counts / rough[members]
    sample = Instance(instance.points[members], weights, NO_PAIRS, instance.k)
    trials = starts or affordable(sample, 20 + 10 * instance.k, 4)
    found = multi_start(KMeans(sample, rng, stopped), trials)
    return whole.from_centres(found.centres) if found else None


def sdp_init(search: KMeans, factor: Singles) -> Clustering | None:
    """The paper's SDP-INIT, given Z = factor factor' with the columns in falling order.

    The rows of Z P are centres as the SDP sees them. They are clustered, for the best rank-k part
    of Z and for all of it, and each result starts COP k-means. So does Z's own partition.
    """
    instance, found = search.instance, []
    weights, k = instance.weights, instance.k
    origin = weights @ instance.points / weights.sum()
    whole = factor.astype(np.float64)
    for part in (whole[:, :k], whole)[: 1 + (whole.shape[1] > k)]:
        moments = (part * weights[:, None]).T @ (instance.points - origin)
        axes, triangle = np.linalg.qr(moments.T)  # the same distances, in few columns
        rough = _cluster(part @ triangle.T, search)
        found.append(search.from_centres(rough.centres @ axes.T + origin))
    labels = _cluster(whole * np.sqrt(weights.sum()), search).labels
    if instance.allows(labels):
        found.append(search.from_labels(labels))
    best = cheapest(found)
    for _ in range(affordable(instance, k, 0) if instance.points.size < 1e6 else 0):
        best = cheapest([best, search.jolted(best) if best else None])
    return best


def _cluster(rows: Floats, search: KMeans) -> Clustering:
    instance = Instance(rows, search.weights, NO_PAIRS, search.instance.k)
    found = multi_start(KMeans(instance, search.rng, search.stopped), 3)
    assert found is not None  # there are no cannot-links to fail on
    return found
