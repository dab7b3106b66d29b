"""Check a certificate against the data. Nothing is solved, and no stored bound is trusted."""

import hashlib
import io
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from sossdp_ray import archive
from sossdp_ray.proof import FORMAT, VERSION
from sossdp_ray.proof.cells import Priced
from sossdp_ray.proof.errors import UnsoundError, require
from sossdp_ray.proof.leaf import leaf_bound
from sossdp_ray.proof.points import EPS, Array, Points, centred, indices, joined, merge, reals

LIST_BYTES = (
    1 << 26
)  # the most for an array of the problem or the tree, plus ROW_BYTES for each row
ROW_BYTES = 256
CELL_BYTES = 1 << 28  # the most for an array of a tree of cells
LEAF_ARRAYS = 9
WEIGHT_TOLERANCE = 1e-9  # relative; an excess within it is taken off the bound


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
    reading: dict[str, Any] | None = None  # how the points were taken from a file, if they were


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
    """The archive and its manifest. Whatever makes it unreadable becomes a `ValueError`."""
    try:
        with archive.reading(UnsoundError), zipfile.ZipFile(path) as zipped:
            yield zipped, archive.read_manifest(zipped, FORMAT, VERSION)
    except archive.DamagedError as error:
        cause = str(error).replace("File is not a zip file", f"it is truncated, or not a {FORMAT}")
        raise ValueError(f"certificate {os.fspath(path)!r} cannot be read: {cause}") from error


def check(path: str | os.PathLike[str], data: Array) -> Verification:
    """`data` is the n x d float64 table of the points."""
    # Leaves are small, and the idle threads of NumPy's and SciPy's BLAS would fight for the cores.
    with (
        opened(path) as (zipped, manifest),
        np.errstate(all="ignore"),
        threadpool_limits(1, "blas"),
    ):
        shape = manifest["rows"], manifest["columns"]
        require(shape == data.shape, f"it is for data of shape {shape}, and this has {data.shape}")
        whole = np.concatenate([data.shape, data.ravel() + 0.0]).astype("<f8")
        require(
            hashlib.sha256(whole.data).hexdigest() == manifest["points"],
            "it is for other data: the points' hash differs",
        )
        proved = _Checker(zipped, data, manifest["k"]).verification(manifest["method"])
        return replace(proved, reading=dict(manifest["reading"]) if manifest["reading"] else None)


class _Checker:
    def __init__(self, zipped: zipfile.ZipFile, data: Array, k: int) -> None:
        self.zipped, self.n, self.k = zipped, len(data), k
        require(type(k) is int and 1 <= k <= self.n, "k is out of range")
        weights = reals("weights", self._array("weights"), (self.n,))
        require(
            ((weights == 0) | ((weights >= 1e-30) & (weights <= 1e30))).all(),
            "a weight is negative or out of range",
        )
        self.together = indices("must_link", self._array("must_link"), (-1, 2), 0, self.n)
        apart = indices("cannot_link", self._array("cannot_link"), (-1, 2), 0, self.n)
        self.rows = Points(centred(data), weights, apart)
        require(np.abs(self.rows.coordinates).max() < 1e145, "the points' squares would overflow")
        self.witnessed = set(
            indices("witnessed", self._array("witnessed"), (-1,), 0, 2**62).tolist()
        )

    def verification(self, method: str) -> Verification:
        objective, chains = self._objective(), joined(self.n, self.together)
        if chains.max() + 1 < self.k:
            bound = math.inf
        else:
            ways = {"tree": self._tree, "subsets": self._subsets, "prices": self._prices}
            require(method in list(ways), "its method is unknown")
            base = merge(self.rows, self._justified_groups(chains))
            bound = base.bound(ways[method](base.means))
        require(bound <= objective * (1 + 1e-12), "its bound is above its own clustering's cost")
        bound = min(bound, objective)
        gap = (
            0.0
            if bound == objective
            else math.inf
            if math.isinf(objective)
            else (objective - bound) / objective
        )
        links = len(self.together), len(self.rows.apart)
        return Verification(objective, bound, gap, self.n, self.k, *links, self.rows.weights)

    def _objective(self) -> float:
        labels = self._array("labels")
        if not labels.size:
            return math.inf
        labels = indices("labels", labels, (self.n,), 0, self.k)
        require(np.bincount(labels, minlength=self.k).all(), "its labels leave a cluster empty")
        require((np.diff(labels[self.together]) == 0).all(), "its labels break a must-link")
        require((np.diff(labels[self.rows.apart]) != 0).all(), "its labels break a cannot-link")
        cost = merge(self.rows, labels).inside
        require(math.isfinite(cost), "the cost of its labels overflows")
        return cost

    def _justified_groups(self, chains: Array) -> Array:
        """The rows merged before any search, once it is sure that some optimum keeps them so.

        A group is one must-link chain, or equal rows that no constraint names. A chain with no
        weight and no cannot-link may be added to any group.
        """
        rows = self.rows
        groups = indices("groups", self._array("groups"), (self.n,), 0, self.n)
        require(np.bincount(groups).all(), "its groups skip a number")
        is_separated = np.isin(chains, chains[rows.apart])
        matter = np.flatnonzero(is_separated | (np.bincount(chains, rows.weights)[chains] > 0))
        leaders = np.zeros(self.n, np.int64)
        leaders[groups[matter]] = matter
        others = matter[chains[matter] != chains[leaders[groups[matter]]]]
        leaders = leaders[groups[others]]
        is_free = ~is_separated & (np.bincount(chains)[chains] == 1)
        are_twins = (
            is_free[others]
            & is_free[leaders]
            & (rows.coordinates[others] == rows.coordinates[leaders]).all(axis=1)
        )
        require(
            self.k == 1 or are_twins.all(), "it merges rows that an optimum may have to separate"
        )
        return groups

    def _tree(self, points: Points) -> float:
        """The least bound over the leaves, each the best proved on its path from the root."""
        m = len(points.weights)
        pairs = indices("pairs", self._array("pairs"), (-1, 2), -1, m)
        firsts = indices(
            "first_children", self._array("first_children"), (len(pairs),), -1, len(pairs) - 1
        )
        inner = np.flatnonzero(firsts >= 0)
        children = np.sort(np.concatenate([firsts[inner], firsts[inner] + 1]))
        is_tree = (
            len(pairs)
            and (firsts[inner] > inner).all()
            and np.array_equal(children, np.arange(1, len(pairs)))
        )
        require(is_tree and (pairs[inner] >= 0).all(), "its leaves do not cover every clustering")
        parents, bounds = np.zeros(len(pairs), np.int64), np.zeros(len(pairs))
        parents[firsts[inner]] = parents[firsts[inner] + 1] = inner
        for node in range(len(pairs)):
            bounds[node] = bounds[parents[node]]
            if node in self.witnessed:
                path = [node]
                while path[-1]:
                    path.append(parents[path[-1]])
                steps, above = np.array(path[:-1], np.int64), np.array(path[1:], np.int64)
                is_together = steps == firsts[above]
                with self._leaf(node, _leaf_bytes(m)) as leaf:
                    own = self._node(
                        points, pairs[above[is_together]], pairs[above[~is_together]], leaf
                    )
                bounds[node] = max(bounds[node], own)
        return float(bounds[firsts < 0].min())

    def _node(self, points: Points, together: Array, apart: Array, leaf: dict[str, Array]) -> float:
        groups = joined(len(points.weights), together)
        node = merge(
            Points(points.coordinates, points.weights, np.concatenate([points.apart, apart])),
            groups,
        )
        if "apart" in leaf:
            clique = groups[indices("apart", leaf["apart"], (self.k + 1,), 0, len(groups))].tolist()
            known = set(map(frozenset, node.means.apart.tolist()))
            is_clique = all(frozenset(pair) in known for pair in combinations(clique, 2))
            require(
                is_clique, "it is called infeasible without k + 1 points that are all cannot-linked"
            )
            return math.inf
        heavy = np.flatnonzero(node.means.weights > 0)
        return node.bound(
            leaf_bound(node.means.part(heavy, node.means.weights[heavy]), self.k, leaf)
            if leaf
            else 0.0
        )

    def _subsets(self, points: Points) -> float:
        m = len(points.weights)
        members = indices("subset_points", self._array("subset_points"), (-1,), 0, m)
        weights = reals("subset_weights", self._array("subset_weights"), (len(members),))
        sizes = indices("subset_sizes", self._array("subset_sizes"), (-1,), 0, m + 1)
        require(sizes.sum() == len(members) and (weights > 0).all(), "its subsets are malformed")
        totals, heavy = np.bincount(members, weights, m), points.weights > 0
        is_split = np.abs(totals - points.weights) <= WEIGHT_TOLERANCE * points.weights
        require(
            is_split.all(), f"the subset weights of point {is_split.argmin()} do not sum to its own"
        )
        bound, starts = 0.0, np.concatenate([[0], np.cumsum(sizes)])
        for number in sorted(self.witnessed):
            require(number < len(sizes), "it has a leaf for a subset that it lacks")
            span = slice(starts[number], starts[number + 1])
            with self._leaf(number, _leaf_bytes(int(sizes[number]))) as leaf:
                require((np.diff(members[span]) > 0).all(), "its points are not in rising order")
                bound += max(
                    leaf_bound(points.part(members[span], weights[span]), self.k, leaf), 0.0
                )
        excess = float((totals[heavy] / points.weights[heavy]).max(initial=1.0))
        return bound / excess * (1 - 4 * EPS * (len(sizes) + 8))

    def _prices(self, points: Points) -> float:
        names = "origin", "basis", "prices", "axes", "witnesses"
        arrays = {name: self._array(name, CELL_BYTES) for name in names}
        priced = Priced(points, arrays)
        ceiling, deferred = priced.cover(priced.whole, arrays)
        require(self.witnessed <= set(range(len(deferred))), "it has a leaf for no cell")
        if len(self.witnessed) < len(deferred):
            return 0.0
        for number, box in enumerate(deferred):
            with self._leaf(number, CELL_BYTES) as leaf:
                own, left = priced.cover(box, leaf)
                require(not left, "it defers a cell again")
            ceiling = max(ceiling, own)
        return priced.bound(self.k, ceiling)

    @contextmanager
    def _leaf(self, number: int, limit: int) -> Iterator[dict[str, Array]]:
        """A leaf's arrays. A fault in the block is reported with the leaf's number."""
        name = f"leaves/{number}.npz"
        try:
            require(name in self.zipped.NameToInfo, "it is missing")
            with zipfile.ZipFile(
                io.BytesIO(archive.read_bytes(self.zipped, name, 2 * limit))
            ) as inner:
                names = [entry.removesuffix(".npy") for entry in inner.namelist()]
                require(len(names) <= LEAF_ARRAYS, "it has too many arrays")
                yield {entry: archive.read_array(inner, entry, limit) for entry in names}
        except UnsoundError as error:
            raise UnsoundError(f"leaf {number}: {error}") from None

    def _array(self, name: str, limit: int = LIST_BYTES) -> Array:
        return archive.read_array(self.zipped, name, limit + ROW_BYTES * self.n)


def _leaf_bytes(points: int) -> int:
    """The most for an array in the leaf of an SDP."""
    return (1 << 22) + 8 * points * points + 20_000 * points
