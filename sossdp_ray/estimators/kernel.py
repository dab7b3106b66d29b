"""`ExactKernelKMeans`: kernel k-means, with a proof."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sossdp_ray.api import solve
from sossdp_ray.estimators import fitting
from sossdp_ray.fold_links import as_pairs
from sossdp_ray.problem.arrays import Floats, row_blocks
from sossdp_ray.problem.objectives.kernel_formulas import FORMULAS
from sossdp_ray.problem.objectives.kernel_options import check_suits, gamma_of


class ExactKernelKMeans(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """Kernel k-means that returns the best clustering, and a proved lower bound on `inertia_`.

    >>> model = ExactKernelKMeans(n_clusters=2, gamma=0.1).fit([[0.0], [1.0], [10.0], [11.0]])
    >>> model.predict([[2.0], [9.0]]).tolist(), str(model.status_)
    ([0, 1], 'optimal')

    The parameters are those of `solve`, with `random_state` as its seed. After `fit` it has
    `labels_`, `inertia_`, `lower_bound_`, `gap_`, `status_` and the whole `result_`.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        kernel: str = "rbf",
        gamma: float | None = None,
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
        self.kernel = kernel
        self.gamma = gamma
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
        sample_weight: Any = None,
        *,
        must_link: Any = None,
        cannot_link: Any = None,
        loads: Any = None,
    ) -> "ExactKernelKMeans":
        """Find the best clustering of X. The keywords are as in `ExactKMeans.fit`."""
        points = validate_data(self, X, dtype=np.float64)
        fitting.check_n_clusters(self.n_clusters, len(points))
        weights = fitting.sample_weights(sample_weight, len(points))
        result = solve(
            points,
            self.n_clusters,
            kernel=self.kernel or "",
            gamma=self.gamma,
            weights=weights,
            must_link=as_pairs("must_link", must_link, len(points)),
            cannot_link=as_pairs("cannot_link", cannot_link, len(points)),
            size_min=self.size_min,
            size_max=self.size_max,
            loads=loads,
            **fitting.solve_options(self),
        )
        labels = fitting.labels_of(result)
        shares = np.eye(self.n_clusters)[labels] * weights[:, None]
        shares /= shares.sum(axis=0)
        order = np.lexsort((points.T @ shares)[::-1])  # so that the rows' order plays no part
        self.labels_ = fitting.renumbered(labels, order)
        self.inertia_ = result.objective
        self._remember(points, shares[:, order])
        fitting.keep_proof(self, result)
        return self

    def predict(self, X: Any) -> Any:
        """The cluster whose mean in feature space is nearest. This ignores limits and links.

        With a precomputed kernel, X has a column for each row that was fitted.
        """
        check_is_fitted(self)
        points = validate_data(self, X, dtype=np.float64, reset=False)
        return (self._mean_squares(points) - self._spreads).argmin(axis=1).astype(np.int32)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    def _remember(self, points: Floats, shares: Floats) -> None:
        """Keep what `predict` needs. `shares` has each row's share of each cluster's weight."""
        self._kernel = self.kernel
        self._gamma = gamma_of(self.kernel, self.gamma, points.shape[1]) or 0.0
        self._shares = shares
        if self.kernel == "precomputed":
            self._fitted = np.diagonal(points).copy()
            means = self._mean_squares(points) + self._fitted[:, None]
        else:
            self._fitted = FORMULAS[self.kernel].prepared(points.copy())
            means = self._mean_squares(points)
        self._spreads = (shares * means).sum(axis=0) / 2

    def _mean_squares(self, points: Floats) -> Floats:
        """Return each row's mean square to each cluster; with a precomputed kernel, less K_ii."""
        if self._kernel == "precomputed":
            return (self._fitted - 2 * points) @ self._shares
        check_suits(points, self._kernel, self._gamma)
        formula = FORMULAS[self._kernel]
        blocks = (formula.prepared(points[r]) for r in row_blocks(len(points), len(self._fitted)))
        squares = (formula.squares(block, self._fitted, self._gamma) for block in blocks)
        return np.vstack([block @ self._shares for block in squares])
