"""The bound of a tree that branches on pairs of points."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.points import Points, joined, merge
from sossdp_ray.certificate.ranges import Array, Arrays
from sossdp_ray.certificate.sdp import leaf_bytes, sdp_bound


def tree_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The least bound over the leaves, each the best proved on its path from the root."""
    pairs = arrays.indices("pairs", (-1, 2), -1, len(points))
    firsts = arrays.indices("first_children", (len(pairs),), -1, len(pairs) - 1)
    parents = parents_of(firsts)
    require((pairs[firsts >= 0] >= 0).all(), "a node branches on no pair")
    bounds = np.zeros(len(pairs))
    witnessed = set(arrays.indices("witnessed", (-1,), 0, len(pairs)).tolist())
    for node in range(len(pairs)):
        bounds[node] = bounds[parents[node]]
        if node in witnessed:
            steps = path_to(node, parents)
            branched = pairs[parents[steps]]
            is_together = steps == firsts[parents[steps]]
            with arrays.leaf(node, leaf_bytes(len(points))) as leaf:
                own = _node_bound(points, k, branched[is_together], branched[~is_together], leaf)
            bounds[node] = max(bounds[node], own)
    return float(bounds[firsts < 0].min())


def parents_of(firsts: Array) -> Array:
    """Each node's parent, given its first child or -1. The root is its own parent."""
    inner = np.flatnonzero(firsts >= 0)
    children = np.sort(np.concatenate([firsts[inner], firsts[inner] + 1]))
    has_one_parent = np.array_equal(children, np.arange(1, len(firsts)))
    is_tree = len(firsts) and has_one_parent and (firsts[inner] > inner).all()
    require(is_tree, "its leaves do not cover every clustering")
    parents = np.zeros(len(firsts), np.int64)
    parents[firsts[inner]] = parents[firsts[inner] + 1] = inner
    return parents


def path_to(node: int, parents: Array) -> Array:
    """The nodes below the root, down to `node`."""
    path = []
    while node:
        path.append(node)
        node = parents[node]
    return np.array(path[::-1], np.int64)


def _node_bound(points: Points, k: int, together: Array, apart: Array, leaf: Arrays) -> float:
    groups = joined(len(points), together)
    node = merge(replace(points, apart=np.concatenate([points.apart, apart])), groups)
    means = node.means
    if means.sizes and means.sizes.are_impossible(k):
        return math.inf
    if "apart" in leaf:
        clique = groups[leaf.indices("apart", (k + 1,), 0, len(groups))]
        pairs = means.all_apart(clique)
        known = set(map(frozenset, pairs[np.isin(pairs, clique).all(axis=1)].tolist()))
        is_clique = all(frozenset(pair) in known for pair in combinations(clique.tolist(), 2))
        require(
            is_clique, "it is called infeasible without k + 1 points that are all cannot-linked"
        )
        return math.inf
    if means.pair_costs and len(means) == k:
        return node.bound(means.pair_costs.cost(means.weights, np.arange(k)))
    if not len(leaf):
        return node.bound(0.0)
    heavy = np.flatnonzero(means.weights > 0)
    part = replace(means, apart=means.all_apart(heavy)).part(heavy, means.weights[heavy])
    return node.bound(
        sdp_bound(replace(part, sizes=means.sizes and means.sizes.part(heavy)), k, leaf)
    )
