"""Check a certificate against the data. Nothing is solved, and no stored bound is trusted."""

import hashlib
import io
import math
import os
import pkgutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from sossdp_ray.certificate import FORMAT, VERSION
from sossdp_ray.certificate.errors import UnsoundError, require
from sossdp_ray.certificate.general import General
from sossdp_ray.certificate.limits import Limits
from sossdp_ray.certificate.medoids import Medoids
from sossdp_ray.certificate.pair_problem import (
    CUTS,
    check_groups,
    edges_of,
    lowered,
    pair_rows,
    raised,
    with_heavy_edges,
)
from sossdp_ray.certificate.points import Points, centred, heaviest, joined, merge
from sossdp_ray.certificate.ranges import Array, Arrays, Range, trapping
from sossdp_ray.system import archive, places
from sossdp_ray.system.blas import one_blas_thread

# Each gives a lower bound for the merged points in at most k clusters. They are imported on use,
# since numba is slow to load.
METHODS = {
    "tree": "sossdp_ray.certificate.tree:tree_bound",
    "subsets": "sossdp_ray.certificate.subsets:subsets_bound",
    "prices": "sossdp_ray.certificate.prices:prices_bound",
    "lattice": "sossdp_ray.certificate.lattice:lattice_bound",
    "line": "sossdp_ray.certificate.line:line_bound",
    "spectral": "sossdp_ray.certificate.spectral:spectral_bound",
    "types": "sossdp_ray.certificate.types:types_bound",
    "anchors": "sossdp_ray.certificate.anchors:anchors_bound",
    "enumeration": "sossdp_ray.certificate.enumeration:enumeration_bound",
}
# Outliers lower the optimum, so no other method may bound it.
KNOW_OUTLIERS = ("types", "anchors", "enumeration")
KNOW_PAIR_COSTS = ("tree", "subsets")
K_MEANS = {"name": "k-means"}

LIST_BYTES, ROW_BYTES = 1 << 26, 256  # an array may take the first, plus the second for each row
WEIGHT = Range(1e-30, 1e30, also=0)
COORDINATE = Range.within(1e145)  # once centred
SQUARES = Range(0, 1e290)  # the weighted sum of the centred coordinates' squares
RESOLVED = 1e10  # the root of a cost is at least this many times what underflow can add to it


@dataclass(frozen=True)
class Verification:
    """What a sound certificate proves, and of which problem."""

    objective: float  # infinite if it holds no clustering
    lower_bound: float  # infinite if the constraints are infeasible
    gap: float
    n: int
    k: int
    must_links: int
    cannot_links: int
    weights: Array = field(repr=False)
    reading: dict[str, Any] | None = None  # how the checker took the points from a file, if it did
    labels: Array | None = field(default=None, repr=False, compare=False)
    must_link: Array | None = field(default=None, repr=False, compare=False)  # pairs of points
    cannot_link: Array | None = field(default=None, repr=False, compare=False)
    size_min: float | None = None
    size_max: float | None = None
    loads: Array | None = field(default=None, repr=False, compare=False)  # if a size is limited
    max_diameter: float | None = None
    min_split: float | None = None
    # Those of `solve`'s `constraints` that are not stated above: each class and its arguments.
    constraints: tuple[dict[str, Any], ...] = field(default=(), repr=False, compare=False)
    criterion: str = "k-means"  # or "kernel k-means", "normalized cut", "ratio cut", "k-medoids"
    kernel: str | None = None
    gamma: float | None = None
    metric: str | None = None
    medoids: Array | None = field(default=None, repr=False, compare=False)


@contextmanager
def opened(
    path: str | os.PathLike[str] | bytes,
) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    """The archive and its manifest. Whatever makes it unreadable becomes a `ValueError`."""
    place = "of a part" if isinstance(path, bytes) else os.fspath(path)
    try:
        with (
            archive.reading(UnsoundError),
            io.BytesIO(path) if isinstance(path, bytes) else places.open_input(place) as file,
            zipfile.ZipFile(file) as zipped,
        ):
            yield zipped, archive.read_manifest(zipped, FORMAT, VERSION)
    except archive.DamagedError as error:
        cause = str(error).replace("File is not a zip file", f"it is truncated, or not a {FORMAT}")
        message = f"certificate {place!r} cannot be read: {cause}"
        raise ValueError(places.without_secrets(message)) from error


def data_kind(path: str | os.PathLike[str]) -> Literal["points", "graph", "stream"]:
    with opened(path) as (_, manifest):
        if "streamed" in manifest:
            return "stream"
        return "graph" if manifest.get("objective", K_MEANS)["name"] in CUTS else "points"


def check(
    path: str | os.PathLike[str] | bytes,
    data: Any,
    weights: Array | None = None,
    loads: Array | None = None,
    groups: Array | None = None,
) -> Verification:
    """`data` is the n x d float64 points, with any `weights`, `loads` and `groups` of its file.

    For a cut, it is the graph's symmetric matrix.
    """
    # Leaves are small, and the idle threads of NumPy's and SciPy's BLAS would fight for the cores.
    with opened(path) as (zipped, manifest), trapping(), one_blas_thread():
        objective = manifest.get("objective", K_MEANS)
        n = manifest["rows"]
        shape = n, n if objective["name"] in CUTS else manifest["columns"]
        require(shape == data.shape, f"it is for data of shape {shape}, and this has {data.shape}")
        data = edges_of(data) if objective["name"] in CUTS else data
        whole = np.concatenate([data.shape, data.ravel() + 0.0]).astype("<f8", copy=False)
        is_same = hashlib.sha256(whole.data).hexdigest() == manifest["points"]
        require(is_same, "it is for other data: the points' hash differs")
        del whole
        arrays = Arrays(zipped, LIST_BYTES + ROW_BYTES * n)
        k = manifest["k"]
        require(type(k) is int and 1 <= k <= n, "k is out of range")
        require(manifest["method"] in [*METHODS, "medoids"], "its method is unknown")
        if objective["name"] == "k-medoids":
            proved = _of_medoids(data, k, objective, arrays)
        else:
            proved = _verification(_rows(data, n, objective, arrays), k, manifest["method"], arrays)
        if objective != K_MEANS:
            stated = {name: objective.get(name) for name in ("kernel", "gamma", "metric")}
            proved = replace(proved, criterion=objective["name"], **stated)
    has_weights = weights is None or np.array_equal(weights, proved.weights)
    require(has_weights, "its weights differ from the file's")
    for stated in ({"loads": proved.loads}, *proved.constraints):
        for name, own in (("loads", loads), ("groups", groups)):
            if own is not None and stated.get(name) is not None:
                require(np.array_equal(own, stated[name]), f"its {name} differ from the file's")
    return proved


def check_part(certificate: bytes, points: Array, weights: Array, k: int) -> float:
    """Return the bound of a certificate, which must be for plain k-means of these points."""
    proved = check(certificate, points, weights)
    limits = proved.size_min, proved.size_max, proved.max_diameter, proved.min_split
    is_free = not (proved.must_links or proved.cannot_links or proved.constraints)
    is_plain = is_free and limits == (None,) * 4 and proved.criterion == "k-means"
    require(is_plain and proved.k == k, "the proof of a part is for another problem")
    return proved.lower_bound


def _of_medoids(data: Array, k: int, objective: dict[str, Any], arrays: Arrays) -> Verification:
    n = len(data)
    weights = arrays.reals("weights", (n,), WEIGHT)
    problem = Medoids.read(data, weights, k, objective, arrays)
    labels = arrays.indices("labels", (n,), -1, k)
    medoids = arrays.indices("medoids", (k,), 0, n)
    cost = problem.cost(medoids, labels)
    bound = problem.bound(arrays) if "pivots" in arrays else 0.0
    require(bound <= cost * (1 + 1e-12), "its bound is above its own clustering's cost")
    bound = min(bound, cost)
    none = np.empty((0, 2), np.int64)
    return Verification(
        objective=cost,
        lower_bound=bound,
        gap=_gap(cost, bound),
        n=n,
        k=k,
        must_links=0,
        cannot_links=0,
        weights=weights,
        labels=labels,
        must_link=none,
        cannot_link=none,
        constraints=problem.stated(),
        medoids=medoids,
    )


def _verification(rows: Points, k: int, method: str, arrays: Arrays) -> Verification:
    n = len(rows)
    require(method in METHODS, "its method is for another objective")
    limits = Limits.read(arrays, n)
    general = General.read(arrays, rows.coordinates, rows.weights, k, limits)
    if rows.pair_costs:
        has_distances = limits.min_split or limits.max_diameter < math.inf
        require(not (general or has_distances), "its constraints need coordinates")
        require(method in KNOW_PAIR_COSTS, "its method needs coordinates")
    rows = replace(
        rows,
        sizes=(general.widest(limits) if general else limits).sizes(arrays, k),
        diameter=limits.diameter(rows.coordinates),
        general=general,
    )
    together = arrays.indices("must_link", (-1, 2), 0, n)
    labels = _labels(rows, together, k, limits, arrays)
    objective = math.inf if labels is None else _cost(rows, labels)
    rows = raised(rows)
    bound = lowered(rows, _bound(rows, together, k, limits, method, arrays))
    require(
        bound <= objective + 1e-12 * abs(objective), "its bound is above its own clustering's cost"
    )
    bound = min(bound, objective)
    return Verification(
        objective=objective,
        lower_bound=bound,
        gap=_gap(objective, bound),
        n=n,
        k=k,
        must_links=len(together),
        cannot_links=len(rows.apart),
        weights=rows.weights,
        labels=labels,
        must_link=together,
        cannot_link=rows.apart,
        constraints=general.stated() if general else (),
        **limits.stated(),
    )


def _bound(
    rows: Points, together: Array, k: int, limits: Limits, method: str, arrays: Arrays
) -> float:
    has_outliers = _has_outliers(rows)
    if not has_outliers:  # or else one row of a near pair could be left out
        together = np.concatenate([together, limits.near_links(arrays, rows.coordinates)])
    chains = joined(len(rows), together)
    if chains.max() + 1 < (len(rows.general.free) if rows.general else k):
        return math.inf
    if has_outliers and method not in KNOW_OUTLIERS:
        require(
            not arrays.indices("witnessed", (-1,), 0, 1 << 62).size,
            "its method ignores the outliers",
        )
        return 0.0
    chains, cost_of_parting = with_heavy_edges(rows, chains, arrays)
    base = merge(rows, _justified_groups(rows, chains, k, arrays))
    bound = base.bound(pkgutil.resolve_name(METHODS[method])(base.means, k, arrays))
    return min(bound, cost_of_parting)


def _has_outliers(rows: Points) -> bool:
    return rows.general is not None and rows.general.outliers is not None


def _gap(objective: float, bound: float) -> float:
    if bound == objective:
        return 0.0
    return (objective - bound) / abs(objective) if 0 < abs(objective) < math.inf else math.inf


def _rows(data: Array, n: int, objective: dict[str, Any], arrays: Arrays) -> Points:
    weights = arrays.reals("weights", (n,), WEIGHT)
    require(weights.any(), "its weights are all 0")
    apart = arrays.indices("cannot_link", (-1, 2), 0, n)
    if objective != K_MEANS:
        return pair_rows(data, objective, weights, apart)
    coordinates = data if "fixed_centers" in arrays else centred(data)
    COORDINATE.check("the centred data", coordinates)
    SQUARES.check("the data's sum of squares", weights @ np.square(coordinates).sum(axis=1))
    return Points(coordinates, weights, apart)


def _labels(rows: Points, together: Array, k: int, limits: Limits, arrays: Arrays) -> Array | None:
    labels = arrays.indices("labels", (-1,), -1 if _has_outliers(rows) else 0, k)
    if not labels.size:
        return None
    require(len(labels) == len(rows), "labels has the wrong type or shape")
    is_in = labels >= 0
    sizes = np.bincount(labels[is_in], minlength=k)
    require(
        sizes[rows.general.free if rows.general else ...].all(), "its labels leave a cluster empty"
    )
    require((np.diff(labels[together]) == 0).all(), "its labels break a must-link")
    ones, others = labels[rows.apart].T
    require(((ones != others) | (ones < 0)).all(), "its labels break a cannot-link")
    if is_in.any():
        limits.check((np.cumsum(sizes > 0) - 1)[labels[is_in]], rows.coordinates[is_in])
    if rows.general:
        rows.general.check(np.where(is_in, labels, k))
    return labels


def _cost(rows: Points, labels: Array) -> float:
    if rows.pair_costs:
        require(np.bincount(labels, rows.weights).all(), "one of its clusters has no weight")
        return rows.pair_costs.cost(rows.weights, labels)
    if not (general := rows.general):
        return _scatter(rows, labels)
    own_costs = general.own_costs(rows.coordinates, rows.weights)
    cost = float(own_costs[np.arange(len(rows)), labels].sum())  # the last is for the label -1
    if len(free := np.flatnonzero(labels >= general.free.start)):
        cost += _scatter(rows.part(free, rows.weights[free]), labels[free] - general.free.start)
    return cost


def _scatter(rows: Points, labels: Array) -> float:
    cost = merge(rows, labels).scatter
    if math.sqrt(cost) < RESOLVED * rows.underflow:
        leaders = heaviest(rows.weights, labels)[labels]
        is_at_leader = (rows.coordinates == rows.coordinates[leaders]).all(axis=1)
        require(is_at_leader[rows.weights > 0].all(), "its cost is too small for float64 to hold")
    return cost


def _justified_groups(rows: Points, chains: Array, k: int, arrays: Arrays) -> Array:
    """The rows merged before any search, once it is sure that some optimum keeps them so.

    A group is one must-link chain, or equal rows that no constraint names. A chain with no
    weight and no cannot-link may be added to any group. Limits on load rule out both, and a
    diameter the second. So do the general constraints.
    """
    groups = arrays.indices("groups", (len(rows),), 0, len(rows))
    require(np.bincount(groups).all(), "its groups skip a number")
    if rows.pair_costs:
        check_groups(rows, chains, groups, k)
        return groups
    if groups.max() == len(rows) - 1:  # nothing is merged
        return groups
    if rows.general:
        is_by_chain = np.array_equal(groups, chains)
        require(is_by_chain, "it merges rows that an optimum may have to separate")
        return groups
    is_separated = np.isin(chains, chains[rows.apart])
    has_weight = np.bincount(chains, rows.weights)[chains] > 0
    matter = np.flatnonzero(is_separated | has_weight | bool(rows.sizes or rows.diameter))
    leaders = np.zeros(len(rows), np.int64)
    leaders[groups[matter]] = matter
    others = matter[chains[matter] != chains[leaders[groups[matter]]]]
    leaders = leaders[groups[others]]
    is_free = ~is_separated & (np.bincount(chains)[chains] == 1) & (rows.sizes is None)
    are_equal = (rows.coordinates[others] == rows.coordinates[leaders]).all(axis=1)
    are_twins = is_free[others] & is_free[leaders] & are_equal
    require(k == 1 or are_twins.all(), "it merges rows that an optimum may have to separate")
    return groups
