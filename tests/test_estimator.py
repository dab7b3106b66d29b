import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sossdp_ray import ExactKMeans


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
