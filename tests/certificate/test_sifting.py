"""The checker's float32 sieve, against exact profit bounds and every cluster of nine points."""

from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray.bounds.prices.cover import CoverGoal
from sossdp_ray.certificate import cells, sifting
from sossdp_ray.certificate.charges import Limit
from sossdp_ray.certificate.profit_bounds import new_block
from tests import exact, oracle
from tests.bounds.prices.test_covers import excess, random_terms


def random_tree(rng, box, depth):
    """Its stream, and the box of each cell."""
    if depth == 0:
        return [sifting.LEAF], [box]
    axis, lower, upper = int(rng.integers(box.shape[1])), box.copy(), box.copy()
    lower[1, axis] = upper[0, axis] = (box[0, axis] + box[1, axis]) / 2
    depths = rng.permutation([depth - 1, int(rng.integers(min(depth, 4)))])
    first, second = random_tree(rng, lower, depths[0]), random_tree(rng, upper, depths[1])
    return [axis, *first[0], *second[0]], [box, *first[1], *second[1]]


def true_profit_bound(points, weights, prices, box):
    at, (low, high) = exact.rational(points), exact.rational(box)
    pays = exact.rational(prices) + ((at - low) * (high - at)).sum(axis=1)
    return np.maximum(pays, 0) @ exact.rational(weights)


@given(oracle.seeds, st.integers(1, 3), st.sampled_from([0, 1e6]), st.integers(1, 45))
def test_a_leaf_is_marked_if_it_is_well_within_the_level_and_never_above(seed, d, origin, depth):
    rng = np.random.default_rng(seed)
    points, weights = origin + rng.normal(size=(7, d)), 10 ** rng.uniform(-2, 2, 7)
    box = origin + np.array([-np.ones(d), np.ones(d)]) * rng.uniform(0.5, 2, (2, d))
    stream, boxes = random_tree(rng, box, depth)
    stream = np.array(stream, np.uint8)
    leaf = rng.choice(np.flatnonzero(stream == sifting.LEAF))
    # Prices that nearly cancel the secants, so that their rounding counts.
    secants = ((points - boxes[leaf][0]) * (boxes[leaf][1] - points)).sum(axis=1)
    prices = 10 ** rng.uniform(-5, 0) * rng.random(7) - secants
    sizes, every = cells._subtree_sizes(stream), np.arange(7)
    path = [at for at in range(leaf + 1) if at + sizes[at] > leaf]
    profit_bounds = [true_profit_bound(points, weights, prices, boxes[at]) for at in path]
    block = new_block(np.vstack([points.T, weights]), d, every, every, prices, *box)
    sieve = sifting.with_room(np.empty((0, 0), np.float32), d, 7)
    weight = sifting.load(sieve, block, 7, d, d + 1, box)

    def is_cleared(level):
        marks = np.zeros(len(stream), bool)
        sifting.sift(sieve, 7, box, level / weight, stream, sizes, marks)
        return marks[path].any()

    assert not is_cleared(float(min(profit_bounds) * Fraction(1 - 1e-12)))
    assert is_cleared(float(profit_bounds[-1]) + 2e-3 * weight) or depth > sifting.DEEPEST


@given(oracle.seeds, st.integers(1, 3), st.integers(1, 4))
def test_threads_leave_no_leaf_of_any_tree_unchecked(seed, d, threads):
    rng = np.random.default_rng(seed)
    mapped, rules, prices = random_terms(rng, d, 0, 0)
    none = np.empty(0)
    level = excess(mapped, rules, CoverGoal.of(mapped, 0.0, none, 0.0), prices) * rng.uniform(
        0.7, 1
    )
    goal = CoverGoal.of(mapped, level, none, 0.0)
    stream = [sifting.LEAF]
    for depth in range(14):  # a full tree, too large to sift at once
        stream = [depth % d, *stream, *stream]
    parts = np.array_split(np.array(stream, np.uint8), rng.integers(1, 4))
    table = np.ascontiguousarray(np.vstack([mapped.points.T, mapped.weights]))
    terms = table, 0, level, np.empty((0, 2, d)), none, 0, Limit(none, 0.0, 0.0, 0.0)
    claim, lowered = cells.Claim(*terms, prices.mean()), np.tile(prices, (threads, 1))
    for thread, own in enumerate(lowered):
        path, depth = cells.CellStack.of(goal.box, d, deepest=20), 0
        for part in parts:
            depth, _ = cells.follow(claim, path, depth, part, own, thread, threads)
        assert depth == cells.DONE
    assert excess(mapped, rules, goal, lowered.min(axis=0)) <= 1e-15
