"""What all the estimators do before and after a solve."""

import numbers
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.problem.problem import any_weights
from sossdp_ray.problem.settings import is_whole, refusal
from sossdp_ray.result import Result
from sossdp_ray.search.records import Status

OPTIONS = ("gap", "time_limit", "node_limit", "engine", "address", "workers")


def solve_options(estimator: Any) -> dict[str, Any]:
    """Return the keywords of `solve` that every estimator has as parameters."""
    options = {name: getattr(estimator, name) for name in OPTIONS}
    return options | {"seed": _seed(estimator.random_state), "progress": bool(estimator.verbose)}


def check_n_clusters(n_clusters: Any, rows: int) -> None:
    if not is_whole(n_clusters) or not 1 <= n_clusters <= rows:
        raise refusal("n_clusters", n_clusters, f"a whole number from 1 to n_samples={rows}")


def sample_weights(sample_weight: Any, rows: int) -> Floats:
    is_one_number = isinstance(sample_weight, numbers.Number)
    given = np.full(rows, sample_weight) if is_one_number else sample_weight
    return any_weights(given, rows, name="sample_weight")


def labels_of(result: Result) -> Indices:
    """Return them, or raise what says why there are none."""
    if result.labels is not None:
        return result.labels
    if result.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    raise ValueError(result.verdict())


def renumbered(labels: Indices, order: Indices) -> NDArray[np.int32]:
    """Return the labels once cluster `order[c]` is called c. An outlier stays one."""
    return np.where(labels == OUTLIER, OUTLIER, np.argsort(order)[labels]).astype(np.int32)


def keep_proof(estimator: Any, result: Result) -> None:
    """Set the attributes of the proof, and warn if it is incomplete. This ends a `fit`."""
    estimator.lower_bound_ = result.lower_bound
    estimator.gap_ = result.gap
    estimator.status_ = result.status
    estimator.n_iter_ = max(1, result.nodes)
    estimator.result_ = result
    if result.status is Status.INTERRUPTED:  # fitted, but a search over models must stop too
        raise KeyboardInterrupt
    if result.status is not Status.OPTIMAL and result.method != "heuristic":
        name = type(estimator).__name__
        message = f"{name} stopped short ({result.status}). {result.verdict()}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _seed(state: Any) -> int:
    if state is None or (is_whole(state) and state >= 0):
        return int(state or 0)
    if state is np.random or isinstance(state, np.random.RandomState):
        return int(state.randint(2**31))
    raise refusal("random_state", state, "None, a whole number from 0, or a RandomState")
