import numpy as np
from hypothesis import given

from sossdp_ray.heuristic.kmeans import KMeans
from sossdp_ray.heuristic.starts import first_clustering, sdp_init
from sossdp_ray.model.instance import NO_PAIRS, Instance, unique_pairs
from tests import oracle


@given(oracle.seeds)
def test_the_local_search_leaves_no_single_move_that_pays(seed):
    case = oracle.random_case(seed, 14, 3, weighing="real", cannot=5)
    instance = Instance(case.points, case.weights, unique_pairs(np.array(case.cannot_link)), 3)
    found = KMeans(instance, np.random.default_rng(seed)).seeded()
    moves = np.tile(found.labels, (42, 1))
    moves[np.arange(42), np.arange(42) // 3] = np.arange(42) % 3
    assert instance.allows(found.labels)
    assert np.isclose(found.cost, oracle.cost(case.points, found.labels, case.weights))
    nearby = oracle.costs(case.points, case.weights, oracle.keeping(moves, (), case.cannot_link))
    assert nearby.min() >= found.cost * (1 - 1e-6)


def test_sdp_init_does_as_well_as_the_clustering_in_z():
    case = oracle.random_case(4, 9, 4, weighing="real")
    every = oracle.partitions(9, 4)
    best = every[oracle.costs(case.points, case.weights, every).argmin()]
    factor = np.eye(4)[best] / np.sqrt(np.bincount(best, case.weights))
    search = KMeans(Instance(case.points, case.weights, NO_PAIRS, 4), np.random.default_rng(0))
    assert np.isclose(sdp_init(search, factor.astype(np.float32)).cost, case.optimum)


def test_the_sample_of_large_data_keeps_a_tiny_far_cluster():
    points = np.random.default_rng(0).normal(size=(40_000, 2))
    points[:3] += 1e4
    instance = Instance(points, np.ones(40_000), NO_PAIRS, 2)
    found = first_clustering(instance, np.random.default_rng(0), None, lambda: False)
    assert sorted(np.bincount(found.labels)) == [3, 39_997]
