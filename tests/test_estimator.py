from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sossdp_ray import ExactKMeans, solve
from tests import oracle


@parametrize_with_checks([ExactKMeans(n_clusters=2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_answers_as_kmeans_does_from_the_same_centres(iris):
    weights = np.linspace(0.5, 2, 150)
    exact = ExactKMeans(3, random_state=0, n_init=10, max_iter=5).fit(iris, sample_weight=weights)
    plain = KMeans(3, init=exact.cluster_centers_, n_init=1).fit(iris, sample_weight=weights)
    assert exact.labels_.tolist() == plain.labels_.tolist() == exact.predict(iris).tolist()
    np.testing.assert_allclose(exact.transform(iris), plain.transform(iris))
    assert (
        exact.inertia_ == pytest.approx(plain.inertia_) == -exact.score(iris, sample_weight=weights)
    )
    assert exact.status_ == "optimal"
    assert exact.gap_ == pytest.approx(1 - exact.lower_bound_ / exact.inertia_)


def test_in_a_pipeline(iris):
    pipeline = make_pipeline(StandardScaler(), ExactKMeans(3)).set_output(transform="pandas")
    distances = pipeline.fit_transform(pd.DataFrame(iris, columns=list("abcd")))
    assert list(distances) == ["exactkmeans0", "exactkmeans1", "exactkmeans2"]
    guess = KMeans(3, n_init=50, random_state=0).fit(StandardScaler().fit_transform(iris))
    assert pipeline[-1].inertia_ == pytest.approx(guess.inertia_)


def test_it_warns_when_stopped_short(iris):
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        assert ExactKMeans(3, time_limit=0).fit(iris).lower_bound_ == 0


def test_it_warns_of_too_few_distinct_points():
    with pytest.warns(ConvergenceWarning, match="only 2 distinct"):
        assert ExactKMeans(3).fit([[0], [0], [1], [1]]).cluster_centers_.shape == (3, 1)


def test_an_init_array_keeps_its_numbering(iris):
    init = iris[[120, 0, 60]]
    plain = KMeans(3, init=init, n_init=1).fit(iris)
    assert (ExactKMeans(3, init=init).fit_predict(iris) == plain.labels_).mean() > 0.98


def test_weights_may_be_positional(iris):
    weights = np.linspace(0.1, 9, 150)
    named = ExactKMeans(3).fit(iris, sample_weight=weights)
    assert ExactKMeans(3).fit_predict(iris, None, weights).tolist() == named.labels_.tolist()
    np.testing.assert_allclose(
        ExactKMeans(3).fit_transform(iris, None, weights), named.transform(iris)
    )


@pytest.mark.parametrize(
    "weights", [np.full(150, 1e-35), np.r_[1e-35, np.ones(149)], np.full(150, 1e40)]
)
def test_weights_of_any_size(iris, weights):
    model = ExactKMeans(3).fit(iris, sample_weight=weights)
    assert model.inertia_ == pytest.approx(
        -model.score(iris, sample_weight=weights), rel=1e-9, abs=0
    )
    assert model.status_ == "optimal" and model.lower_bound_ > 0.999 * model.inertia_


@pytest.mark.parametrize("factored_from", [0, np.inf])
@pytest.mark.parametrize("seed", range(4))
def test_sparse_rows_against_enumeration(seed, factored_from, monkeypatch):
    monkeypatch.setattr("sossdp_ray.sparse.FACTORED_FROM", factored_from)
    rng = np.random.default_rng(seed)
    dense = rng.random((8, 60)) * (rng.random((8, 60)) < 0.2)
    dense[:, 0], dense[7] = 1e6 + rng.random(8), dense[6]
    case = oracle.Case(dense, 3, rng.integers(1, 4, 8).astype(float), [], [])
    result = solve(sparse.coo_array(dense), 3, weights=case.weights)
    assert result.status == "optimal" and result.d == 60
    oracle.check_result(result, case)


def test_wide_sparse_rows_are_never_made_dense():
    rng = np.random.default_rng(0)
    cells = np.arange(40).repeat(20), rng.integers(2**20, size=800)
    matrix = sparse.csr_array((np.ones(800), cells), (40, 2**20))
    model = ExactKMeans(2, gap=0.01).fit(matrix)
    assert model.cluster_centers_.shape == (2, 2**20) and model.status_ == "optimal"
    assert model.inertia_ == pytest.approx(-model.score(matrix))
    with pytest.raises(ValueError, match="GB of memory"):
        solve(sparse.eye_array(10**6, format="csr"), 2)


def test_python_reads_a_table_as_the_command_does():
    frame = pd.DataFrame({"x": [1.0, 9.0, 1.1, 9.1]}, index=[3, 7, 500, 900])
    vectors = pa.table({"v": [[1.0, 0.0], [9.0, 0.0], [1.1, 0.0], [9.1, 0.0]]})
    for table in (pa.Table.from_pandas(frame), vectors):
        assert solve(table, 2).labels.tolist() == [0, 1, 0, 1]
        assert ExactKMeans(2).fit(table).predict(table).tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_dates_are_refused_in_any_frame(kind):
    table = kind({"x": [1.0, 2.0], "day": [date(2024, 1, 1), date(2024, 1, 2)]})
    with pytest.raises(ValueError, match="row 0, column 'day' is .* must be a real number"):
        solve(table, 2)
    with pytest.raises((ValueError, TypeError)):
        ExactKMeans(2).fit(table)
