"""Where the local searches begin: k-means++ before the root, and then the nodes' solutions."""

import numpy as np

from sossdp_ray.heuristics.kmeans import Clustering, KMeans, cheapest
from sossdp_ray.heuristics.limited import local_search, rough_search
from sossdp_ray.heuristics.pair_search import PairSearch
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Singles
from sossdp_ray.problem.instance import Instance
from sossdp_ray.system import stopping


def affordable(instance: Instance, wanted: int, least: int) -> int:
    """As many of the `wanted` trials as are cheap beside the SDP, and at least `least`."""
    work = len(instance) * instance.k * (instance.points.shape[1] + 8)
    return int(np.clip(params.products_per_search / work, least, max(least, wanted)))


def multi_start(search: KMeans, trials: int, best: Clustering | None = None) -> Clustering | None:
    """The best of `trials` local optima: a third from fresh seeds, the rest near the best."""
    for trial in range(trials):
        found = search.jolted(best) if best and 3 * trial >= trials else search.seeded()
        best = cheapest([best, found])
        if stopping.is_requested() or (best and best.cost == 0):
            break
    return best


def first_clustering(
    instance: Instance, rng: np.random.Generator, starts: int | None
) -> Clustering | None:
    """A fair clustering of data of any size, quickly and in time linear in it."""
    whole = local_search(instance, rng)
    search = _sampled(whole, None)
    best = multi_start(search, starts) if starts else search.seeded()
    budget = params.first_pair_work if instance.pair_costs else params.first_work
    for _ in range(0 if starts else params.first_starts - 1):
        if search.work < budget / 2 or not (best or stopping.is_requested()):
            best = cheapest([best, search.seeded()])
    if best and best.cost > 0 and not starts:
        work = min(params.first_relocation_factor * search.work, budget)
        best = cheapest([best, search.relocated(best, work)])
    if not best or search is whole:
        return best
    if whole.has_long_passes and not instance.is_constrained:  # no bound should wait for a descent
        return whole.assigned(best.centres)
    return whole.from_centres(best.centres)


def improved(whole: KMeans, centres: Floats, work: float, is_first: bool) -> Clustering | None:
    """What this much `work` on moving the `centres` finds, or None if it is no better."""
    if is_first and whole.has_long_passes:  # the descent that the first clustering left out
        return whole.from_centres(centres)
    search = _sampled(whole, centres)
    start = search.from_centres(centres)
    found = search.relocated(start, work) if start else None
    if start and len(search.instance.apart) and not search.instance.load_limit:
        while search.work < 2 * work and not stopping.is_requested():
            found = cheapest([found, search.jolted(cheapest([start, found]) or start)])
    if search is whole:
        return found
    whole.work += search.work
    is_better = start and found and found.cost < start.cost * (1 - 1e-6)
    return whole.from_centres(found.centres) if found and is_better else None


def _sampled(whole: KMeans, centres: Floats | None) -> KMeans:
    return whole.sample(params.sample + params.sample_per_cluster * whole.instance.k, centres)


def sdp_init(search: KMeans, factor: Singles) -> Clustering | None:
    """The paper's SDP-INIT, given Z = factor factor' with the columns in falling order.

    The rows of Z P are centres as the SDP sees them. They are clustered, for the best rank-k part
    of Z and for all of it, and each result starts COP k-means. So does Z's own partition.
    Limits on load are kept throughout, since the nearest centres would lose what Z knows of them.
    """
    instance = search.instance
    found = list[Clustering | None]()
    weights = instance.weights
    k = instance.k
    origin = weights @ instance.points / weights.sum()
    whole = factor.astype(np.float64)
    parts = (whole[:, :k], whole)[: 1 + (whole.shape[1] > k)]
    if isinstance(search, PairSearch):  # with no coordinates, the rows of the factor are clustered
        rows = (np.sqrt(weights.sum()) * part for part in parts)
        return cheapest(search.polished(_cluster(each, search).labels) for each in rows)
    for part in parts:
        moments = (part * weights[:, None]).T @ (instance.points - origin)
        axes, triangle = np.linalg.qr(moments.T)  # the same distances, in few columns
        rough = _cluster(part @ triangle.T, search)
        if instance.load_limit and instance.allows(rough.labels):
            found.append(search.from_labels(rough.labels))
        else:
            found.append(search.from_centres(rough.centres @ axes.T + origin))
    labels = _cluster(whole * np.sqrt(weights.sum()), search).labels
    if instance.allows(labels):
        found.append(search.from_labels(labels))
    best = cheapest(found)
    is_cheap = instance.points.size < 1e6 and not instance.load_limit
    if best and is_cheap:
        for _ in range(affordable(instance, k, 0)):
            best = cheapest([best, search.jolted(best)]) or best
    return best


def _cluster(rows: Floats, search: KMeans) -> Clustering:
    instance = Instance(
        rows, search.weights, NO_PAIRS, search.instance.k, search.instance.load_limit
    )
    found = multi_start(rough_search(instance, search.rng), 3)
    assert found is not None  # a rough search has nothing to fail on
    return found
