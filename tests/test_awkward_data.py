"""What users of k-means tools keep running into."""

import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sossdp_ray import solve
from tests import oracle

IRIS_3 = 78.85144142614601


def proved(points, k, **options):
    result = solve(points, k, **options)
    assert result.status == "optimal"
    assert 0 <= result.gap <= 1e-4
    return result


@pytest.mark.slow
def test_the_same_seed_gives_the_same_labels():
    square = np.array(list(itertools.product(range(4), repeat=2)))  # with many equal optima
    runs = [proved(square, 3, seed=7, cuts=False, workers=2) for _ in range(3)]
    assert runs[0].nodes > 3
    assert len({(tuple(run.labels), run.nodes, run.lower_bound) for run in runs}) == 1


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_any_number_of_workers_gives_the_optimum(workers):
    points = oracle.uniform(11)
    assert proved(points, 3, workers=workers, cuts=False).objective == pytest.approx(
        oracle.optimum(points, 3), rel=1e-4
    )


def test_a_whole_weight_is_repeated_rows(iris):
    weights = np.random.default_rng(0).integers(1, 5, 150)
    repeated = proved(np.repeat(iris, weights, axis=0), 3)
    assert proved(iris, 3, weights=weights).objective == pytest.approx(repeated.objective, rel=1e-9)


def test_a_weightless_row_changes_nothing_and_joins_the_nearest_centre(iris):
    result = proved(np.vstack([iris, iris[60] + 0.01, [1e9] * 4]), 3, weights=[1] * 150 + [0, 0])
    assert result.objective == pytest.approx(IRIS_3)
    assert result.labels[150] == result.labels[60]
    assert result.labels[151] == result.centers.sum(axis=1).argmax()


def test_a_weightless_row_still_carries_its_cannot_links():
    result = proved([[0], [10], [11], [5]], 2, weights=[1, 1, 1, 0], cannot_link=[(3, 0), (3, 1)])
    assert result.labels.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("heavy", [None, 3, 20])
def test_weights_may_span_twelve_orders(iris, seed, heavy):
    rng = np.random.default_rng(seed)
    weights = (
        10 ** rng.uniform(-6, 6, 150)
        if heavy is None
        else rng.permutation([1e6] * heavy + [1e-6] * (150 - heavy))
    )
    result = proved(iris, 3, weights=weights, node_limit=300)
    assert result.objective == pytest.approx(oracle.cost(iris, result.labels, weights))


@pytest.mark.parametrize(
    ("change", "factor"),
    [
        (lambda x: x + 1e8, 1),
        (lambda x: x * 1e-9, 1e-18),
        (lambda x: x * 1e12, 1e24),
        (lambda x: x.astype(np.float32), 1),
        (lambda x: np.rint(x * 10).astype(np.uint8), 100),
        (lambda x: np.column_stack([x, np.full(150, 3e15), np.zeros(150)]), 1),
        (lambda x: np.tile(x, 500), 500),
        (np.asfortranarray, 1),
        (np.ndarray.tolist, 1),
        (pd.DataFrame, 1),
        (lambda x: pa.table(dict(zip("abcd", x.T, strict=True))), 1),
    ],
)
def test_origin_units_and_types_do_not_matter(iris, change, factor):
    result = proved(change(iris), 3)
    assert result.objective == pytest.approx(IRIS_3 * factor, rel=1e-6, abs=0)
    assert sorted(np.bincount(result.labels)) == [38, 50, 62]


@pytest.mark.parametrize("distance", [1e6, 1e12])
def test_a_far_outlier_takes_a_cluster_and_no_precision(iris, distance):
    result = proved(np.vstack([iris, [distance] * 4]), 4)
    assert result.objective == pytest.approx(IRIS_3)
    assert result.centers[3].tolist() == [distance] * 4


def test_far_more_columns_than_rows():
    points = np.random.default_rng(0).normal(size=(9, 5000))
    assert proved(points, 3).objective == pytest.approx(oracle.optimum(points, 3), rel=1e-4)


def test_all_distances_tied():
    assert proved(np.eye(30), 4).objective == pytest.approx(26)


def test_one_cluster_is_the_total_scatter():
    points = oracle.uniform(50_000)
    result = proved(points, 1)
    assert result.objective == pytest.approx(points.var(axis=0).sum() * 50_000)
    np.testing.assert_allclose(result.centers, [points.mean(axis=0)])


@pytest.mark.parametrize("copies", [1, 7])
def test_a_cluster_for_each_distinct_point_costs_nothing(copies):
    result = proved(np.tile(oracle.uniform(40) + 0.1, (copies, 1)), 40)
    assert (result.objective, result.lower_bound, result.gap) == (0, 0, 0)
    assert result.labels.tolist() == list(range(40)) * copies


def test_duplicates_may_be_cannot_linked():
    points = [[0.0], [0.0], [4.0]]
    assert proved(points, 2, cannot_link=[(0, 1)]).objective == 8
    assert proved(points, 3, cannot_link=[(0, 1)]).objective == 0


def test_cannot_links_that_defeat_greedy_assignment():
    # Greedy puts each pair of rows 2i and 2i + 1 together, which a crown graph does not allow.
    points = np.repeat(np.arange(30.0), 2)[:, None]
    crown = [(2 * i, 2 * j + 1) for i in range(30) for j in range(30) if i != j]
    assert proved(points, 2, cannot_link=crown).labels.tolist() == [0, 1] * 30


def test_a_hidden_colouring_is_found():
    rng = np.random.default_rng(0)
    hidden, pairs = rng.integers(3, size=60), rng.integers(60, size=(420, 2))
    pairs = pairs[hidden[pairs[:, 0]] != hidden[pairs[:, 1]]]
    result = proved(oracle.uniform(60), 3, cannot_link=pairs)
    assert (result.labels[pairs[:, 0]] != result.labels[pairs[:, 1]]).all()


RING = [(i, (i + 1) % 5) for i in range(5)]
GROTZSCH = (
    RING
    + [(i + 5, j) for a, b in RING for i, j in ((a, b), (b, a))]
    + [(10, i) for i in range(5, 10)]
)


@pytest.mark.parametrize(
    ("k", "options"),
    [
        (1, {"cannot_link": [(0, 1)]}),
        (3, {"cannot_link": list(itertools.combinations(range(4), 2))}),
        (2, {"cannot_link": [(i, (i + 1) % 51) for i in range(51)]}),
        (3, {"cannot_link": GROTZSCH}),  # needs four colours, and has no triangle
        (3, {"must_link": [(0, i) for i in range(149)]}),
    ],
)
def test_constraints_that_no_clustering_keeps(iris, k, options):
    result = solve(iris, k, **options)
    assert (result.status, result.labels, result.centers) == ("infeasible", None, None)


def test_constraints_on_real_data_are_kept(iris):
    rng, species = np.random.default_rng(0), np.arange(150) // 50
    pairs = rng.permutation(150)[:120].reshape(-1, 2)
    same = species[pairs[:, 0]] == species[pairs[:, 1]]
    result = proved(iris, 3, must_link=pairs[same], cannot_link=pairs[~same])
    assert ((result.labels[pairs[:, 0]] == result.labels[pairs[:, 1]]) == same).all()
    assert IRIS_3 < result.objective <= oracle.cost(iris, species)


def test_initial_labels_are_priced_and_never_made_worse(iris):
    species = np.repeat(["setosa", "versicolor", "virginica"], 50)
    result = solve(iris, 3, initial_labels=species, time_limit=0)
    assert result.initial_objective == pytest.approx(oracle.cost(iris, np.arange(150) // 50))
    assert result.objective <= result.initial_objective


def test_initial_labels_that_break_a_constraint_are_only_a_start(iris):
    result = proved(iris, 3, initial_labels=np.arange(150) // 50, cannot_link=[(0, 1)])
    assert result.initial_objective is None
    assert result.labels[0] != result.labels[1]
