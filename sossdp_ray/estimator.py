"""`ExactKMeans`: scikit-learn's KMeans, with a proof."""

import numbers
import warnings
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import issparse
from scipy.spatial.distance import cdist
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import euclidean_distances
from sklearn.utils.validation import check_is_fitted, validate_data

from sossdp_ray.api import solve
from sossdp_ray.estimators import fitting
from sossdp_ray.fold_links import as_pairs
from sossdp_ray.problem.arrays import Floats, Indices, by_first_appearance
from sossdp_ray.problem.constraints.options import Limits, as_listed
from sossdp_ray.problem.constraints.outliers import Outliers
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.problem.problem import WEIGHT_SUMS
from sossdp_ray.problem.settings import Settings, is_whole, refusal
from sossdp_ray.problem.tables import as_arrow, as_floats, as_points, warn_of_rounding
from sossdp_ray.result import rebounded
from sossdp_ray.sparse.matrix import as_matrix


class ExactKMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """k-means that returns the best clustering, and a proved lower bound on `inertia_`.

    >>> model = ExactKMeans(n_clusters=2).fit([[0.0], [1.0], [10.0], [11.0]])
    >>> model.inertia_, str(model.status_)
    (1.0, 'optimal')

    `size_min`, `size_max`, `max_diameter`, `min_split`, `gap`, `time_limit`, `node_limit`,
    `engine`, `address` and `workers` are as in `solve`.

    `random_state` is its seed. KMeans's own `init` (if an array of centres) and `n_init` steer the
    first heuristic; its `max_iter`, `tol`, `copy_x` and `algorithm` have no effect.

    After `fit` it has KMeans's `labels_`, `cluster_centers_`, `inertia_` and `n_iter_` (here the
    nodes, at least 1), and also `lower_bound_`, `gap_`, `status_` and the whole `result_`. Clusters
    are numbered as the nearest centres of an `init` array, or else in the order of their centres'
    coordinates, so the order of the rows plays no part.
    """

    # For estimators that were pickled before there were limits.
    size_min: float | None = None
    size_max: float | None = None
    max_diameter: float | None = None
    min_split: float | None = None

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        size_min: float | None = None,
        size_max: float | None = None,
        max_diameter: float | None = None,
        min_split: float | None = None,
        gap: float | None = None,
        time_limit: float | None = None,
        node_limit: int | None = None,
        engine: str = "auto",
        address: str | None = None,
        workers: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        init: Any = "k-means++",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        copy_x: bool = True,
        algorithm: str = "lloyd",
    ) -> None:
        self.n_clusters = n_clusters
        self.gap = gap
        self.size_min = size_min
        self.size_max = size_max
        self.max_diameter = max_diameter
        self.min_split = min_split
        self.time_limit = time_limit
        self.node_limit = node_limit
        self.engine = engine
        self.address = address
        self.workers = workers
        self.random_state = random_state
        self.verbose = verbose
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.copy_x = copy_x
        self.algorithm = algorithm

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        must_link: Any = None,
        cannot_link: Any = None,
        loads: Any = None,
        constraints: Any = None,
    ) -> "ExactKMeans":
        """Find the best clustering of X. Warns if a limit stops the proof short.

        The keywords are as in `solve`. Links may also be a sparse matrix with a row for each
        sample, in which each column marks rows that are linked; cross-validation needs that form.
        With `constraints`, the clusters are numbered as `solve` has them, and an outlier is -1.
        Raises `ValueError` if no clustering keeps the constraints, or none is found in time.
        """
        self._check_parameters()
        points = self._points(X, reset=True)
        if not issparse(points) and as_arrow(X) is None:
            warn_of_rounding(X, np.asarray(points, np.float64))
        weights = fitting.sample_weights(sample_weight, points.shape[0])
        listed = as_listed(constraints)
        k = self._clusters(points, may_part_equal_rows=cannot_link is not None or bool(listed))
        unit, in_range = _in_range(weights)
        result = solve(
            points,
            k,
            weights=in_range,
            must_link=as_pairs("must_link", must_link, points.shape[0]),
            cannot_link=as_pairs("cannot_link", cannot_link, points.shape[0]),
            size_min=self.size_min,
            size_max=self.size_max,
            loads=loads,
            max_diameter=self.max_diameter,
            min_split=self.min_split,
            constraints=listed,
            initial_labels=self._initial_labels(points),
            starts=None if self.n_init == "auto" else self.n_init,  # type: ignore[arg-type]
            **fitting.solve_options(self),
        )
        labels = fitting.labels_of(result)
        assert result.centers is not None
        keeps_numbers = Limits(self.size_min, self.size_max, listed=listed).may_be_general
        order = np.arange(k) if keeps_numbers else self._order(result.centers)
        centers = result.centers
        if not np.array_equal(in_range, weights):
            errors = np.square(_distances(points, centers)[np.arange(len(labels)), labels])
            errors[labels == OUTLIER] = sum(each.cost for each in listed if type(each) is Outliers)
            cost = unit * result.objective + (weights * (in_range == 0)) @ errors
            gap = Settings(gap=self.gap).gap_for(len(labels))
            result = rebounded(result, cost, unit * result.lower_bound, gap)
        self.labels_ = fitting.renumbered(labels, order)
        self._unrounded_centers = centers[np.resize(order, self.n_clusters)]
        self.cluster_centers_ = self._unrounded_centers.astype(points.dtype)
        self.inertia_ = result.objective
        self._n_features_out = self.n_clusters
        fitting.keep_proof(self, result)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None, **given: Any) -> Any:
        """`fit`, and return `labels_`."""
        return self.fit(X, y, sample_weight, **given).labels_

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None, **given: Any) -> Any:
        """`fit`, and return each row's distance to each centre."""
        return self.fit(X, y, sample_weight, **given)._transform(X)

    def predict(self, X: Any) -> Any:
        """The nearest centre to each row. This ignores the limits and links, unlike `labels_`."""
        return self._distances(self._points_for_fitted(X)).argmin(axis=1).astype(np.int32)

    def transform(self, X: Any) -> Any:
        """Each row's distance to each centre."""
        return self._transform(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the weighted sum of squares from each row to its nearest centre."""
        errors = np.square(self._distances(self._points_for_fitted(X)).min(axis=1))
        return -float(fitting.sample_weights(sample_weight, len(errors)) @ errors)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _points(self, X: Any, reset: bool) -> Any:
        kinds = [np.float64, np.float32]
        if (table := as_arrow(X)) is None:
            return validate_data(self, X, reset=reset, accept_sparse="csr", dtype=kinds)
        points = as_points(table)  # as `solve` reads it
        is_same = points.shape[1] == table.num_columns == X.shape[1]
        validate_data(self, X if is_same else points, reset=reset, skip_check_array=True)
        return points

    def _points_for_fitted(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._points(X, reset=False)

    def _transform(self, X: Any) -> Any:
        points = self._points_for_fitted(X)
        return self._distances(points).astype(points.dtype)

    def _distances(self, points: Any) -> Floats:
        """In float64, and to the centres before they were rounded, unless the user changed them."""
        shown = np.asarray(self.cluster_centers_)
        unrounded = getattr(self, "_unrounded_centers", shown)  # older pickles have none
        is_unchanged = np.array_equal(unrounded.astype(shown.dtype), shown)
        return _distances(points, unrounded if is_unchanged else shown)

    def _check_parameters(self) -> None:
        """Refuse what KMeans refuses of the parameters that are its own, and by their own names."""
        if isinstance(self.init, str) and self.init not in ("k-means++", "random"):
            raise refusal("init", self.init, "'k-means++', 'random', a function or some centres")
        if self.n_init not in ("auto", None) and not (is_whole(self.n_init) and self.n_init >= 1):  # type: ignore[operator]
            raise refusal("n_init", self.n_init, "'auto' or a whole number, 1 or more")
        if not (is_whole(self.max_iter) and self.max_iter >= 1):
            raise refusal("max_iter", self.max_iter, "a whole number, 1 or more")
        if not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise refusal("tol", self.tol, "a number, 0 or more")
        if self.copy_x not in (True, False):
            raise refusal("copy_x", self.copy_x, "True or False")
        if self.algorithm not in ("lloyd", "elkan", "auto", "full"):  # KMeans once had the last two
            raise refusal("algorithm", self.algorithm, "'lloyd' or 'elkan'")

    def _clusters(self, points: Floats, may_part_equal_rows: bool) -> int:
        """`n_clusters`, or as KMeans does, fewer with a warning if too many rows are equal."""
        fitting.check_n_clusters(self.n_clusters, points.shape[0])
        if may_part_equal_rows or self.size_min is not None or self.size_max is not None:
            return self.n_clusters
        distinct = _count_distinct(points, self.n_clusters)
        if distinct < self.n_clusters:
            message = f"only {distinct} distinct points were found for n_clusters={self.n_clusters}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return min(distinct, self.n_clusters)

    def _initial_labels(self, points: Floats) -> Indices | None:
        if isinstance(self.init, str) or callable(self.init):
            return None
        centres = as_floats("init", self.init)
        if centres.shape != (self.n_clusters, points.shape[1]):
            raise refusal("init's shape", centres.shape, "(n_clusters, n_features)")
        if len(bad := np.argwhere(~np.isfinite(centres))):
            row, column = bad[0]
            raise refusal(f"init at row {row}, column {column}", centres[row, column], "finite")
        return by_first_appearance(_distances(points, centres).argmin(axis=1))

    def _order(self, centers: Floats) -> Indices:
        """Which of the `centers` gets each number."""
        if isinstance(self.init, str) or callable(self.init) or len(centers) < self.n_clusters:
            return np.array(sorted(range(len(centers)), key=lambda c: centers[c].tolist()))
        return linear_sum_assignment(cdist(self.init, centers, "sqeuclidean"))[1]


def _in_range(weights: Floats) -> tuple[float, Floats]:
    """A power of two, and the weights over it, with 0 for any too light for the solver.

    Lowering a weight keeps a bound valid.
    """
    low, high = WEIGHT_SUMS
    is_plain = weights.max() <= high and weights[weights > 0].min() >= low
    unit = 1.0 if is_plain else 2.0 ** np.floor(np.log2(weights.max()))
    return unit, np.where(weights / unit < low, 0.0, weights / unit)


def _distances(points: Any, centers: Floats) -> Floats:
    if issparse(points):
        return euclidean_distances(as_matrix(points).astype(np.float64), centers)
    return cdist(points, centers)


def _count_distinct(points: Any, enough: int) -> int:
    seen = set()
    for row in points:
        if issparse(row):
            row = row.toarray().ravel()
        seen.add((row + 0.0).tobytes())  # adding 0 turns -0 into 0
        if len(seen) == enough:
            break
    return len(seen)
