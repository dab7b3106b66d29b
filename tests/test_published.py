"""The SOS-SDP paper's optima, for the data sets that scikit-learn bundles."""

import pytest
from sklearn import datasets

from sossdp_ray import solve


@pytest.mark.parametrize(
    ("load", "k", "published"),
    [
        (datasets.load_iris, 2, 152.348),
        (datasets.load_iris, 3, 78.8514),
        (datasets.load_iris, 4, 57.2285),
        (datasets.load_wine, 7, 412138),
        (datasets.load_breast_cancer, 2, 7.79431e7),
    ],
)
def test_published_optimum(load, k, published):
    result = solve(load().data, k)
    assert result.status == "optimal"
    assert result.gap <= 1e-4
    assert result.objective == pytest.approx(published, rel=1e-5)
    assert result.lower_bound <= published * (1 + 1e-5)


def test_a_tree_with_no_cuts_reaches_it_too(iris):
    result = solve(iris, 2, cuts=False)
    assert result.status == "optimal"
    assert result.nodes > 1
    assert result.objective == pytest.approx(152.348, rel=1e-5)
    assert all(record.triangle_cuts + record.star_cuts == 0 for record in result.node_log)
