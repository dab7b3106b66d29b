from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_validate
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


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_init", 0),
        ("n_init", "many"),
        ("random_state", -1),
        ("random_state", "a"),
        ("init", "kmeans++"),
        ("init", np.array([[0, 1, 2, np.nan]] * 3)),
        ("max_iter", -1),
        ("tol", -1),
        ("copy_x", "no"),
        ("algorithm", "fast"),
    ],
)
def test_what_kmeans_refuses_is_refused_by_its_name(iris, name, value):
    with pytest.raises(ValueError):
        KMeans(3, **{name: value}).fit(iris)
    with pytest.raises(ValueError, match=f"^{name} "):
        ExactKMeans(3, **{name: value}).fit(iris)


def test_float32_rows_far_from_the_origin_are_predicted_as_they_were_labelled():
    for seed in range(5):
        points = (3e6 + 3 * np.random.default_rng(seed).normal(size=(60, 2))).astype(np.float32)
        model = ExactKMeans(4).fit(points)
        assert model.predict(points).tolist() == model.labels_.tolist()
    assert model.cluster_centers_.dtype == model.transform(points).dtype == np.float32
    model.cluster_centers_ = model.cluster_centers_[::-1]
    assert (model.predict(points) == 3 - model.labels_).mean() > 0.9


@pytest.mark.parametrize("name", ["must_link", "cannot_link"])
def test_cross_validation_refuses_pairs_and_keeps_marked_rows_linked(name):
    points = np.repeat([0.0, 10.0, 0.0, 10.0], 3)[:, None] + np.arange(12)[:, None] / 10
    pair = [8, 9] if name == "must_link" else [7, 8]
    options = {"cv": 3, "error_score": "raise", "return_estimator": True, "return_indices": True}
    with pytest.raises(ValueError, match=f"{name} names rows by number, but cross-validation"):
        cross_validate(ExactKMeans(2), points, params={name: [pair]}, **options)
    marks = sparse.csr_array(([1, 1], (pair, [0, 0])), (12, 1))
    folds = cross_validate(ExactKMeans(2), points, params={name: marks}, **options)
    for model, rows in zip(folds["estimator"], folds["indices"]["train"], strict=True):
        kept = [np.flatnonzero(np.isin(rows, pair))] if np.isin(pair, rows).all() else []
        assert model.inertia_ == pytest.approx(oracle.optimum(points[rows], 2, **{name: kept}))
    whole = [(np.arange(12), np.arange(12))]
    search = GridSearchCV(ExactKMeans(), {"n_clusters": [2]}, cv=whole).fit(
        points, **{name: [pair]}
    )
    assert -search.best_score_ < search.best_estimator_.inertia_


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
