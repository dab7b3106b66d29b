"""`ExactKMedoids`: k-medoids, with a proof."""

from typing import Any

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.utils.validation import check_is_fitted, validate_data

from sossdp_ray.api import solve_medoids
from sossdp_ray.estimators import fitting
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.medoid_problem import metric_parameters
from sossdp_ray.problem.objectives.medoids import dissimilarities


class ExactKMedoids(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """k-medoids that returns the best medoids, and a proved lower bound on `inertia_`.

    >>> model = ExactKMedoids(n_clusters=2, metric="cityblock").fit([[0], [1], [2], [9]])
    >>> model.medoid_indices_.tolist(), model.inertia_, str(model.status_)
    ([1, 3], 2.0, 'optimal')

    The parameters are those of `solve_medoids`, with `random_state` as its seed. After `fit` it
    has `labels_`, `medoid_indices_`, `cluster_centers_` (None with a precomputed matrix),
    `inertia_`, `lower_bound_`, `gap_`, `status_` and the whole `result_`.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        metric: str = "sqeuclidean",
        gap: float | None = None,
        time_limit: float | None = None,
        node_limit: int | None = None,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.gap = gap
        self.time_limit = time_limit
        self.node_limit = node_limit
        self.engine = engine
        self.address = address
        self.workers = workers
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        fixed_medoids: Any = None,
        constraints: Any = None,
    ) -> "ExactKMedoids":
        """Find the best medoids of X. The keywords are as in `solve_medoids`."""
        points = validate_data(self, X, dtype=np.float64)
        fitting.check_n_clusters(self.n_clusters, len(points))
        result = solve_medoids(
            points,
            self.n_clusters,
            self.metric,
            weights=fitting.sample_weights(sample_weight, len(points)),
            fixed_medoids=fixed_medoids,
            constraints=constraints,
            **fitting.solve_options(self),
        )
        labels = fitting.labels_of(result)
        assert result.medoids is not None
        order = np.arange(self.n_clusters)
        if result.centers is not None and fixed_medoids is None:
            order = np.lexsort(result.centers.T[::-1])  # so that the rows' order plays no part
        self.labels_ = fitting.renumbered(labels, order)
        self.medoid_indices_ = result.medoids[order]
        self.cluster_centers_ = None if result.centers is None else result.centers[order]
        self.inertia_ = result.objective
        self._metric = self.metric, metric_parameters(points, self.metric)
        self._n_features_out = self.n_clusters
        fitting.keep_proof(self, result)
        return self

    def predict(self, X: Any) -> Any:
        """The cheapest medoid for each row. A precomputed X has a column for each fitted row."""
        return self._costs(X).argmin(axis=1).astype(np.int32)

    def transform(self, X: Any) -> Any:
        """Each row's dissimilarity to each medoid."""
        return self._costs(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        return tags

    def _costs(self, X: Any) -> Floats:
        check_is_fitted(self)
        points = validate_data(self, X, dtype=np.float64, reset=False)
        if self.cluster_centers_ is None:
            return points[:, self.medoid_indices_]
        return dissimilarities(points, self.cluster_centers_, *self._metric)
