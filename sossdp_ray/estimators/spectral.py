"""`ExactSpectralClustering`: the cut that spectral clustering approximates, with a proof."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels
from sklearn.neighbors import NearestNeighbors, kneighbors_graph
from sklearn.utils.validation import validate_data

from sossdp_ray.api import solve_graph
from sossdp_ray.estimators import fitting
from sossdp_ray.fold_links import as_pairs
from sossdp_ray.problem.objectives.graphs import EDGE_WEIGHTS
from sossdp_ray.problem.settings import refusal
from sossdp_ray.problem.tables import check_memory

PRECOMPUTED = ("precomputed", "precomputed_nearest_neighbors")
AFFINITIES = ("nearest_neighbors", *PRECOMPUTED, *KERNEL_PARAMS)


class ExactSpectralClustering(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """The best normalized cut of the graph that `SpectralClustering` builds, with a proved bound.

    >>> model = ExactSpectralClustering(n_clusters=2, gamma=0.1).fit([[0.0], [1.0], [5.0], [6.0]])
    >>> model.labels_.tolist(), str(model.status_)
    ([0, 0, 1, 1], 'optimal')

    `affinity`, `gamma`, `n_neighbors`, `degree`, `coef0`, `kernel_params` and `n_jobs` are
    `SpectralClustering`'s. As there, the diagonal of the affinities is ignored. So are those below
    1e-30. The other parameters are those of `solve_graph`, with `random_state` as its seed.

    After `fit` it has `labels_`, `affinity_matrix_`, the cut's `objective_`, `lower_bound_`,
    `gap_`, `status_` and the whole `result_`.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        affinity: Any = "rbf",
        gamma: float = 1.0,
        n_neighbors: int = 10,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        objective: str = "normalized",
        size_min: float | None = None,
        size_max: float | None = None,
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
        self.affinity = affinity
        self.gamma = gamma
        self.n_neighbors = n_neighbors
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.n_jobs = n_jobs
        self.objective = objective
        self.size_min = size_min
        self.size_max = size_max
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
        *,
        must_link: Any = None,
        cannot_link: Any = None,
        loads: Any = None,
    ) -> "ExactSpectralClustering":
        """Build the graph of X, and cut it. The keywords are as in `ExactKMeans.fit`."""
        if not (callable(self.affinity) or self.affinity in AFFINITIES):
            raise refusal("affinity", self.affinity, "a function or " + ", ".join(AFFINITIES))
        points = validate_data(self, X, accept_sparse="csr", dtype=np.float64, ensure_min_samples=2)
        n = points.shape[0]
        fitting.check_n_clusters(self.n_clusters, n)
        self.affinity_matrix_ = self._affinities(points)
        result = solve_graph(
            _edges(self.affinity_matrix_),
            self.n_clusters,
            self.objective,
            must_link=as_pairs("must_link", must_link, n),
            cannot_link=as_pairs("cannot_link", cannot_link, n),
            size_min=self.size_min,
            size_max=self.size_max,
            loads=loads,
            **fitting.solve_options(self),
        )
        self.labels_ = fitting.labels_of(result).astype(np.int32)
        self.objective_ = result.objective
        fitting.keep_proof(self, result)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.affinity in PRECOMPUTED
        return tags

    def _affinities(self, points: Any) -> Any:
        if self.affinity == "precomputed":
            return points
        if self.affinity == "nearest_neighbors":
            arcs = kneighbors_graph(points, self.n_neighbors, include_self=True, n_jobs=self.n_jobs)
            return (arcs + arcs.T) / 2
        if self.affinity == "precomputed_nearest_neighbors":
            near = NearestNeighbors(
                n_neighbors=self.n_neighbors, metric="precomputed", n_jobs=self.n_jobs
            )
            arcs = near.fit(points).kneighbors_graph(points)
            return (arcs + arcs.T) / 2
        check_memory((points.shape[0], points.shape[0]), "the kernel matrix")
        own = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        given = (self.kernel_params or {}) | ({} if callable(self.affinity) else own)
        return pairwise_kernels(points, metric=self.affinity, filter_params=True, **given)


def _edges(affinities: Any) -> csr_array:
    entries = coo_array(affinities)
    is_kept = (entries.row != entries.col) & ~(np.abs(entries.data) < EDGE_WEIGHTS[0])
    ends = entries.row[is_kept], entries.col[is_kept]
    return csr_array((entries.data[is_kept], ends), entries.shape)
