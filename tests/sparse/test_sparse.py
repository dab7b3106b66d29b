"""Sparse points, against enumeration and the same points made dense."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn import metrics
from sklearn.cluster import KMeans

from sossdp_ray import ExactKMeans, solve, sweep
from sossdp_ray.sparse import bound, factor, kmeans, solving
from tests import oracle


def documents(n, seed=0, words=20_000, topics=4):
    """Rows of 30 words, of which about half are from one of a few topics."""
    rng = np.random.default_rng(seed)
    own = rng.integers(topics, size=(n, 1)) * 50 + rng.integers(50, size=(n, 30))
    columns = np.where(rng.random((n, 30)) < 0.5, own, rng.integers(words, size=(n, 30)))
    return sparse.csr_array(
        (rng.random(30 * n), (np.arange(n).repeat(30), columns.ravel())), (n, words)
    )


def small_case(seed):
    rng = np.random.default_rng(seed)
    dense = rng.random((8, 60)) * (rng.random((8, 60)) < 0.2)
    dense[:, 0], dense[7] = 1e6 + rng.random(8), dense[6]
    links = ([(0, 1)], [(2, 3)]) if seed % 2 else ([], [])
    return oracle.Case(dense, 3, rng.integers(1, 4, 8).astype(float), *links)


@pytest.mark.parametrize("wide_columns", [0, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_against_enumeration(seed, wide_columns, monkeypatch):
    monkeypatch.setattr(solving, "WIDE_COLUMNS", wide_columns)
    case = small_case(seed)
    result = solve(sparse.coo_array(case.points), 3, **case.options)
    assert result.status == "optimal" and result.d == 60
    oracle.check_result(result, case)
    assert result.history[-1].lower_bound == pytest.approx(result.lower_bound)


@given(oracle.seeds, st.sampled_from([4, 1000]))
def test_the_bound_of_subsets_is_valid_and_for_one_subset_spectral(seed, rows):
    case = small_case(seed)
    with mock.patch.object(bound, "SUBSET_ROWS", rows):
        rng = np.random.default_rng(seed)
        bounds = list(bound.rising_bounds(sparse.csr_array(case.points), case.weights, 2, rng))
    assert bounds == sorted(bounds) and 0 <= bounds[-1] <= oracle.optimum(
        case.points, 2, case.weights
    )
    centred = case.points - np.average(case.points, axis=0, weights=case.weights)
    minor = np.linalg.svdvals(centred * np.sqrt(case.weights)[:, None])[1:]
    assert bounds[-1] == pytest.approx(minor @ minor, rel=1e-4) if rows > 8 else bounds[-1] > 0


@given(oracle.seeds, st.sampled_from([0, 6]))
def test_a_factor_keeps_every_distance_within_its_error(seed, spread):
    rng = np.random.default_rng(seed)
    matrix = documents(40, seed)[rng.integers(40, size=50)] * 10 ** rng.uniform(0, spread, (50, 1))
    with mock.patch.object(factor, "PIVOTS", 16):
        dense = factor.DenseRows.of(sparse.csr_array(matrix))
    exact = pdist(matrix.toarray(), "sqeuclidean")
    assert dense.points.shape[1] <= 60
    assert (
        np.abs(pdist(dense.points, "sqeuclidean") - exact).max()
        <= dense.error
        < 1e-10 * exact.max()
    )
    assert dense.bounds(np.ones(50)).lift(exact.max()) < exact.max()


@given(oracle.seeds)
def test_no_single_move_improves_on_the_descent(seed):
    rng = np.random.default_rng(seed)
    dense, weights = rng.random((9, 12)) * (rng.random((9, 12)) < 0.4), rng.uniform(0.5, 2, 9)
    labels = kmeans.descend(sparse.csr_array(dense), weights, np.arange(9) % 3, np.ones(9, bool))
    moves = [np.where(np.arange(9) == row, c, labels) for row in range(9) for c in range(3)]
    assert len(set(labels)) == 3
    assert (
        oracle.cost(dense, labels, weights)
        <= oracle.costs(dense, weights, np.array(moves)).min() + 1e-5
    )


def test_many_wide_rows_are_made_dense_only_a_subset_at_a_time(monkeypatch):
    monkeypatch.setattr(bound, "SUBSET_ROWS", 400)
    matrix = documents(4000)
    with mock.patch.object(factor.DenseRows, "of", wraps=factor.DenseRows.of) as made_dense:
        result = solve(matrix, 4)
    assert max(call.args[0].shape[0] for call in made_dense.call_args_list) == 400
    assert result.status == "memory_limit" and "method 'subsets' does" in result.cause
    matrix.sum_duplicates()  # which scikit-learn needs, as it does narrow indices
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    theirs = KMeans(4, n_init=3, random_state=0).fit(matrix).inertia_
    assert 0.97 * theirs < result.lower_bound < result.objective <= theirs * (1 + 1e-9)
    assert solve(matrix, 4, gap=0.1).status == "optimal"


@pytest.mark.parametrize(("limit", "nodes"), [({"time_limit": 0}, 0), ({"node_limit": 2}, 2)])
def test_a_limit_leaves_a_clustering_that_keeps_the_constraints(limit, nodes):
    links = {"must_link": [(0, 1)], "cannot_link": [(2, 3)]}
    result = solve(documents(600), 4, **links, size_max=160, **limit)
    assert (result.status, result.nodes) == (*limit, nodes)
    assert len(oracle.keeping(result.labels[None], **links)) == 1
    assert np.bincount(result.labels).max() <= 160


def test_impossible_links_are_proved_so():
    assert solve(documents(200), 2, cannot_link=[(0, 1), (1, 2), (0, 2)]).status == "infeasible"


def test_initial_labels_and_scores_are_those_of_the_rows_themselves():
    matrix, given = documents(150), np.arange(150) % 3
    dense, (result,) = matrix.toarray(), sweep(matrix, [3], initial_labels=given, gap=0.2)
    means = np.array([dense[given == c].mean(axis=0) for c in range(3)])
    assert result.initial_objective == pytest.approx(np.square(dense - means[given]).sum())
    assert result.objective == pytest.approx(np.square(dense - result.centers[result.labels]).sum())
    for name, value in result.indices.items():
        assert value == pytest.approx(getattr(metrics, f"{name}_score")(dense, result.labels))


def test_a_million_columns_and_a_forced_method_that_cannot_fit():
    cells = np.arange(40).repeat(20), np.random.default_rng(0).integers(2**20, size=800)
    matrix = sparse.csr_array((np.ones(800), cells), (40, 2**20))
    model = ExactKMeans(2, gap=0.01).fit(matrix)
    assert model.cluster_centers_.shape == (2, 2**20) and model.status_ == "optimal"
    assert model.inertia_ == pytest.approx(-model.score(matrix))
    with pytest.raises(ValueError, match="GB of memory"):
        solve(sparse.eye_array(10**5, format="csr"), 2, method="subsets")
