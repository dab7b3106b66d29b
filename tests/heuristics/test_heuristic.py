import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn import cluster

from sossdp_ray import solve, verify
from sossdp_ray.heuristics.colouring import Graph
from sossdp_ray.heuristics.graph_core import Core
from sossdp_ray.heuristics.kmeans import KMeans
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.heuristics.parameters import params
from sossdp_ray.heuristics.starts import first_clustering, multi_start, sdp_init
from sossdp_ray.problem.arrays import NO_PAIRS, unique_pairs
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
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


@pytest.mark.parametrize("seed", range(4))
def test_under_equal_sizes_it_keeps_the_outliers_that_a_blend_has_together(seed):
    rng, n, k = np.random.default_rng(seed), 120, 10
    points = rng.lognormal(size=(n, 30)) * (rng.random((n, 30)) < 0.1)
    points[50:] = 0
    instance = Instance(
        points, np.ones(n), NO_PAIRS, k, LinearLimit.tightened(np.ones(n), 12, 12, k)
    )
    search = local_search(instance, rng)
    best = multi_start(search, 40)
    shuffled = [np.append(best.labels[:50], rng.permutation(best.labels[50:])) for _ in range(30)]
    values, vectors = np.linalg.eigh(np.mean([oracle.z_matrix(c, np.ones(n)) for c in shuffled], 0))
    factor = (vectors * np.sqrt(values.clip(0)))[:, ::-1].astype(np.float32)
    assert sdp_init(local_search(instance, rng), factor).cost <= best.cost * (1 + 1e-9)


def test_the_sample_of_large_data_keeps_a_tiny_far_cluster():
    points = np.random.default_rng(0).normal(size=(40_000, 2))
    points[:3] += 1e4
    instance = Instance(points, np.ones(40_000), NO_PAIRS, 2)
    found = first_clustering(instance, np.random.default_rng(0), None)
    assert sorted(np.bincount(found.labels)) == [3, 39_997]


@given(oracle.seeds, st.integers(2, 60), st.integers(1, 4), st.booleans())
def test_relocation_never_raises_the_cost_and_states_it_rightly(seed, k, d, has_donors):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=(200, d)), rng.random(200) * (rng.random(200) > 0.1)
    search = KMeans(Instance(points, weights, NO_PAIRS, k), rng)
    start, donors = search.seeded(), (points[:30], rng.random(30) + 0.1)[: 2 * has_donors]
    found = search.relocated(start, 0.002, *donors)
    assert found.cost == pytest.approx(oracle.cost(points, found.labels, weights))
    assert found.cost <= start.cost * (1 + 1e-12)


def test_relocation_finds_every_one_of_many_clusters():
    rng, truth = np.random.default_rng(0), np.arange(2000) % 100
    points = np.column_stack([truth // 10, truth % 10]) + 0.12 * rng.normal(size=(2000, 2))
    search = KMeans(Instance(points, np.ones(2000), NO_PAIRS, 100), rng)
    start = search.seeded()
    best = oracle.cost(points, truth)
    assert search.relocated(start, 0.2).cost <= best * (1 + 1e-12) < 0.9 * start.cost


@pytest.mark.parametrize("seed", range(4))
def test_the_first_clustering_is_as_good_as_ten_runs_of_kmeans(seed):
    points = np.random.default_rng(seed).lognormal(size=(600, 5))
    theirs = cluster.KMeans(8, n_init=10, random_state=seed).fit(points).inertia_
    assert solve(points, 8, node_limit=0).objective <= theirs * (1 + 1e-9)


@pytest.mark.parametrize("options", [{}, {"time_limit": 0.3}, {"size_max": 50}])
def test_the_heuristic_alone_finds_the_optimum_and_claims_no_bound(iris, options, tmp_path):
    result = solve(iris, 3, method="heuristic", certificate=tmp_path / "proof", **options)
    assert result.objective == pytest.approx(
        81.2778 if "size_max" in options else 78.8514, abs=1e-4
    )
    assert result.status == ("time_limit" if "time_limit" in options else "memory_limit")
    assert (result.method, result.nodes) == ("heuristic", 0)
    assert result.lower_bound < 1e-9 and "No bound was sought" in result.verdict()
    assert verify(tmp_path / "proof", iris).objective == pytest.approx(result.objective)


def test_long_data_gets_its_descent_from_the_first_task(monkeypatch):
    points = np.random.default_rng(0).normal(size=(20_000, 2))
    monkeypatch.setattr(params, "work_per_call", 2e-4)
    monkeypatch.setattr(params, "first_work", 0.002)
    monkeypatch.setattr(params, "least_work", 2e-7)

    def misplaced(result):
        return np.count_nonzero(cdist(points, result.centers).argmin(axis=1) != result.labels)

    assert misplaced(solve(points, 4, node_limit=0)) > 0
    assert misplaced(solve(points, 4, method="heuristic", workers=1)) == 0


@pytest.mark.parametrize("seed", range(30))
def test_the_core_of_far_pairs_can_be_coloured_exactly_if_the_whole_graph_can(seed):
    rng = np.random.default_rng(seed)
    distances = cdist(*[rng.random((9, 3))] * 2)
    pairs = np.argwhere(np.triu(distances > np.quantile(distances, rng.uniform(0.35, 0.7))))
    core = Core.of(Graph.of(9, pairs), 3)
    inner = pairs[np.isin(pairs, core.points).all(axis=1)]
    is_possible = len(oracle.keeping(oracle.partitions(9, 3), cannot_link=pairs)) > 0
    assert (len(oracle.keeping(oracle.partitions(9, 3), cannot_link=inner)) > 0) == is_possible
    labels = core.coloured(rng)
    assert (labels is not None) == is_possible
    assert labels is None or np.diff(labels[pairs]).all()


def test_most_far_pairs_are_dominated():
    distances = cdist(*[np.random.default_rng(0).random((400, 2))] * 2)
    graph = Graph.of(400, np.argwhere(np.triu(distances > 0.6)))
    assert len(Core.of(graph, 4).points) < 40 and len(graph.peel(4, graph.linked)[1]) > 300
