"""Covers of any prices, against every cluster of nine points."""

import itertools
from dataclasses import replace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sossdp_ray.bounds.prices.cover import Cover, CoverGoal, cover_segment
from sossdp_ray.bounds.prices.frame import Mapped
from sossdp_ray.bounds.prices.limited import LoadLimit
from sossdp_ray.bounds.prices.rules import Box, BoxRules
from sossdp_ray.certificate import prices as checker
from tests import oracle
from tests.certificate.test_margins import arrays

CLUSTERS = np.array(list(itertools.product([0.0, 1.0], repeat=9))[1:])


def excess(mapped, rules, goal, prices):
    """The most by which a cluster that keeps the pairs apart earns more than its level."""
    clusters = CLUSTERS[(CLUSTERS[:, mapped.pairs].sum(axis=2) < 2).all(axis=1)]
    held = clusters * mapped.weights
    means = held @ mapped.points / held.sum(axis=1)[:, None]
    profits = (held * (prices - cdist(means, mapped.points, "sqeuclidean"))).sum(axis=1)
    if mapped.is_limited:
        loads, limit = held @ mapped.limit.ratios, mapped.limit
        is_allowed = (limit.low <= loads) & (loads <= limit.high)
        profits = np.where(is_allowed, profits - limit.tilt * (loads - limit.low), -np.inf)
    return (profits - goal.level - goal.shifts @ rules.inside(means)).max()


def random_terms(rng, d, pair_count, rule_count):
    points, weights = rng.normal(size=(9, d)) * 0.6 ** np.arange(d), 10 ** rng.uniform(-1, 1, 9)
    mapped, rules = Mapped(points, weights / weights.sum(), pair_count, 3), BoxRules.none(d)
    for middle, radius in zip(points[:rule_count], rng.uniform(0.1, 2, 2), strict=False):
        rules = rules.and_also(Box(middle - radius, middle + radius, 1), rng.random() < 0.5)
    return mapped, rules, rng.exponential(10 ** rng.uniform(-1, 0.5), 9)


def covered(mapped, rules, goal, prices, work, rng):
    """With its segments taken in any order, two at a time from the same prices."""
    cover = Cover.create(goal, prices, 0.0)
    while cover.left:
        left = list(cover.left.values())
        taken = [left[at] for at in rng.permutation(len(left))[:2]]
        terms = mapped, rules, goal, cover.prices
        for piece in [cover_segment(*terms, each, work, True, np.zeros(1), True) for each in taken]:
            cover.absorb(piece)
    return cover


def checked(mapped, rules, cover):
    """The checker's bound, which is lower if it has to repair any cell."""
    table, leaf = np.vstack([mapped.points.T, mapped.weights]), arrays(**cover.evidence(1.0))
    boxes = np.stack([rules.lows, rules.highs], 1)
    theirs = checker.Rules(np.arange(len(boxes)), boxes, rules.signs, rules.counts)
    ours = mapped.limit
    loads = ours.ratios * mapped.weights if mapped.is_limited else np.empty(0)
    limit = checker.Limit(loads, ours.low, ours.high, ours.tilt)
    return checker._node_bound(
        np.ascontiguousarray(table), mapped.pair_count, limit, 3, theirs, leaf
    ).proved


@given(
    oracle.seeds,
    st.sampled_from([1, 2, 3, 4, 10]),
    st.integers(0, 3),
    st.integers(0, 2),
    st.sampled_from([1e-4, 1.0]),
)
@settings(max_examples=3 * settings().max_examples)
def test_after_a_cover_no_cluster_earns_more_than_its_level(seed, d, pair_count, rule_count, work):
    rng = np.random.default_rng(seed)
    mapped, rules, prices = random_terms(rng, d, pair_count * (d < 9), rule_count)
    shifts = rules.signs * rng.exponential(0.1, len(rules))
    best = excess(mapped, rules, CoverGoal.of(mapped, 0.0, 0 * shifts, 0.0), prices)
    slack = best / 30 if d > 1 else rng.choice([best / 30, 1e-5])  # the latter is in float64
    goal = CoverGoal.of(mapped, best * rng.uniform(0.5, 1.1), shifts, slack)
    cover = covered(mapped, rules, goal, prices, work, rng)
    assert (cover.prices <= prices).all()
    assert excess(mapped, rules, goal, cover.prices) <= cover.level_deficit + 1e-15

    assert abs(checked(mapped, rules, cover) - cover.bound(mapped, rules)) < 1e-8


@given(oracle.seeds, st.sampled_from([1, 2, 4]), st.integers(0, 4), st.integers(0, 2))
def test_the_same_under_limits_on_load_with_any_axes_free(seed, d, boxed, rule_count):
    rng = np.random.default_rng(seed)
    mapped, rules, prices = random_terms(rng, d, 0, rule_count)
    ratios, (low, tilt) = rng.dirichlet(np.full(9, 5)) / mapped.weights, rng.random(2) * (0.3, 2)
    mapped = replace(mapped, limit=LoadLimit(ratios, low, 0.45, tilt))
    prices, shifts = prices + tilt * ratios, rules.signs * rng.exponential(0.1, len(rules))
    best = excess(mapped, rules, CoverGoal.of(mapped, 0.0, 0 * shifts, 0.0), prices)
    goal = CoverGoal.of(mapped, best * rng.uniform(0.5, 1.1), shifts, abs(best) / 30)
    goal = replace(goal, boxed=min(boxed, d))
    cover = covered(mapped, rules, goal, prices, 1e-3, rng)
    assert excess(mapped, rules, goal, cover.prices) <= cover.level_deficit + 1e-14
    repaired = cover.bound(mapped, rules) - checked(mapped, rules, cover)
    # With rules and free axes too, the checker's bound on a cell is now and then the looser one.
    assert -1e-8 < repaired < (goal.level if rule_count and boxed < d else 1e-8)

    # Passed off with the prices from before its repairs, it must lose what some cluster earns.
    forged = replace(cover, prices=prices)
    lost = forged.bound(mapped, rules) - checked(mapped, rules, forged)
    assert lost >= excess(mapped, rules, goal, prices) - cover.level_deficit - 1e-8


@given(oracle.seeds, st.integers(1, 5), st.sampled_from([1e-3, 1.0]))
def test_the_checker_finds_nothing_to_repair_after_quartering_many_points(seed, d, work):
    rng = np.random.default_rng(seed)
    n, scales = rng.integers(20, 1200), rng.uniform(0.1, 1, d)
    mapped = Mapped(rng.normal(size=(n, d)) * scales, rng.dirichlet(np.ones(n)), 0, 3)
    rules, prices = BoxRules.none(d), rng.uniform(0.2, 1, n)
    margins = prices - cdist(mapped.points, mapped.points, "sqeuclidean")
    best = (np.maximum(margins, 0) @ mapped.weights).max()
    cover = covered(
        mapped, rules, CoverGoal.of(mapped, best, np.empty(0), best / 100), prices, work, rng
    )
    assert abs(checked(mapped, rules, cover) - cover.bound(mapped, rules)) < 1e-8


@given(oracle.seeds, st.sampled_from([1, 2, 3, 10]))
def test_prices_that_hold_with_room_to_spare_are_not_lowered(seed, d):
    rng = np.random.default_rng(seed)
    mapped, rules, prices = random_terms(rng, d, 0, 0)
    best = excess(mapped, rules, CoverGoal.of(mapped, 0.0, np.empty(0), 0.0), prices)
    goal = CoverGoal.of(mapped, 1.1 * best, np.empty(0), best / 50)
    assert np.array_equal(covered(mapped, rules, goal, prices, 1.0, rng).prices, prices)


def test_free_axes_cost_no_price_and_little_more_work_than_boxed_ones():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(300, 9)) * 0.7 ** np.arange(9)
    mapped, rules = Mapped(points, np.full(300, 1 / 300), 0, 3), BoxRules.none(9)
    prices, centres = np.ones(300), points
    for _ in range(20):
        pays = cdist(centres, points, "sqeuclidean") < 1
        centres = pays @ points / pays.sum(axis=1)[:, None]
    best = np.maximum(1 - cdist(centres, points, "sqeuclidean"), 0).mean(axis=1).max()
    goal = CoverGoal.of(mapped, 1.02 * best, np.empty(0), 0.01 * best)
    covers = [covered(mapped, rules, replace(goal, boxed=q), prices, 9.0, rng) for q in range(10)]
    for cover in covers:
        assert np.array_equal(cover.prices, prices)
        assert cover.work < 3 * covers[-1].work
