"""The tree and the cache, with no SDP and no Ray."""

import numpy as np
import pytest
from hypothesis import given

from sossdp_ray.bounds.tree.branching import fractional_pair
from sossdp_ray.engine.cache import Cache
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.branching_tree import Tree
from sossdp_ray.search.saved import Saved
from tests.oracle import seeds


@pytest.mark.parametrize(
    ("order", "expected"),
    [("best", [5, 6, 3, 4]), ("depth", [3, 4, 5, 6]), ("breadth", [3, 4, 5, 6])],
)
def test_the_order_of_leaves_at_one_depth(order, expected):
    tree = Tree(order)
    tree.branch(tree.pop(9))
    for node, bound in [(tree.pop(9), 2.0), (tree.pop(9), 1.0)]:
        tree.raise_bound(node, bound, 0)
        tree.branch(node)
    assert [tree.pop(9).id for _ in range(4)] == expected


@pytest.mark.parametrize(("order", "expected"), [("depth", 3), ("breadth", 2)])
def test_depth_first_dives_and_breadth_first_does_not(order, expected):
    tree = Tree(order)
    tree.branch(tree.pop(9))
    tree.branch(tree.pop(9))
    assert tree.pop(9).id == expected
    assert tree.path(tree.nodes[4]) == [(0, True), (1, False)]


@given(seeds)
def test_the_bound_covers_queued_running_and_closed_leaves(seed):
    rng, tree, running, last = np.random.default_rng(seed), Tree("best"), [], 0.0
    for _ in range(60):
        if rng.random() < 0.6 and (node := tree.pop(10)):
            running.append(node)
        elif running:
            node = running.pop(rng.integers(len(running)))
            tree.raise_bound(node, node.bound + rng.normal(1, 2), node.id)
            if node.bound < 10:
                tree.branch(node)
        assert last <= tree.bound == min(n.bound for n in tree.nodes if n.first_child < 0)
        last = tree.bound
    restored = Tree.restored("best", Saved(tree.arrays(), "best"))
    assert restored.bound == tree.bound
    assert {node.id for node in running} <= {
        node.id for node in iter(lambda: restored.pop(10), None)
    }


@given(seeds)
def test_branching_follows_the_papers_rule(seed):
    factor = np.random.default_rng(seed).random((12, 4), np.float32) / 3
    z = factor.astype(float) @ factor.T
    scores = np.triu(np.minimum(z, np.square(z[:, None] - z).sum(axis=2)), 1)
    pair = fractional_pair(Instance(np.zeros((12, 1)), np.ones(12), NO_PAIRS, 2), factor)
    assert scores[pair] == pytest.approx(scores.max())


def test_the_cache_serves_two_children_and_drops_the_oldest():
    cache = Cache(25)
    for task in range(3):
        cache.put(task, f"cuts of {task}", 10, is_paused=False)
    assert cache.take(0) is None
    assert [cache.take(1) for _ in range(3)] == ["cuts of 1", "cuts of 1", None]
