import pickle

import numpy as np
import pytest
from sklearn.cluster import SpectralClustering
from sklearn.datasets import make_moons
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.neighbors import kneighbors_graph
from sklearn.utils.estimator_checks import parametrize_with_checks

from sossdp_ray import ExactKernelKMeans, ExactSpectralClustering
from tests.objectives.cases import cut_costs

MOONS = make_moons(40, noise=0.12, random_state=0)[0]
QUICK = {"n_clusters": 2, "gap": 0.3}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@parametrize_with_checks([ExactKernelKMeans(**QUICK), ExactSpectralClustering(**QUICK)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", ["rbf", "poly", "cosine"])
def test_new_rows_go_to_the_nearest_mean_in_feature_space(kernel):
    new = np.random.default_rng(0).normal(size=(200, 2))
    gram, across = pairwise_kernels(MOONS, metric=kernel), pairwise_kernels(new, MOONS, kernel)
    model = pickle.loads(pickle.dumps(ExactKernelKMeans(3, kernel=kernel).fit(MOONS)))
    shares = np.eye(3)[model.labels_] / np.bincount(model.labels_)
    nearest = (np.diag(shares.T @ gram @ shares) - 2 * across @ shares).argmin(axis=1)
    assert model.predict(new).tolist() == nearest.tolist()
    given = ExactKernelKMeans(3, kernel="precomputed").fit(gram)
    assert len(set(zip(given.predict(across), nearest, strict=True))) == 3


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (MOONS, {"gamma": 8.0}),
        (MOONS, {"affinity": "nearest_neighbors", "n_neighbors": 9}),
        (MOONS, {"affinity": "poly", "degree": 2, "coef0": 3}),
        (pairwise_kernels(MOONS, metric="laplacian"), {"affinity": "precomputed"}),
        (
            kneighbors_graph(MOONS, 12, mode="distance"),
            {"affinity": "precomputed_nearest_neighbors"},
        ),
    ],
)
def test_the_graph_is_scikit_learns_and_the_cut_no_worse(data, options):
    theirs = SpectralClustering(2, random_state=0, **options).fit(data)
    ours = ExactSpectralClustering(2, gap=0.01, **options).fit(data)
    assert abs(ours.affinity_matrix_ - theirs.affinity_matrix_).max() == 0
    graph = (theirs.affinity_matrix_ @ np.eye(40)) * (1 - np.eye(40))
    own, rival = cut_costs(graph, "normalized", np.array([ours.labels_, theirs.labels_]))
    assert ours.status_ == "optimal"
    assert ours.lower_bound_ <= ours.objective_ == pytest.approx(own)
    assert own <= rival * (1 + 1e-9)


def test_a_dense_graph_beyond_memory_is_refused():
    with pytest.raises(ValueError, match="kernel matrix.*GB of memory"):
        ExactSpectralClustering(2).fit(np.arange(1e6)[:, None])
