"""The fit's kernels, against their formulas."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import softmax

from sossdp_ray.bounds.prices import lbfgs, sharding
from sossdp_ray.bounds.prices.binding import frame_for
from sossdp_ray.bounds.prices.coarsening import Coarse
from sossdp_ray.bounds.prices.dual import (
    Masses,
    Shard,
    SmoothedDual,
    evaluate,
    marginal_centres,
    soft_maximum,
)
from sossdp_ray.bounds.prices.fitting import DualIterate, Fit
from sossdp_ray.bounds.prices.frame import Mapped
from sossdp_ray.bounds.prices.grouping import Groups
from sossdp_ray.bounds.prices.limited import NO_LIMIT, LoadLimit
from sossdp_ray.bounds.prices.neighbours import Blocks, measured, near_centres, survey
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.bounds.prices.recombination import recombined
from sossdp_ray.bounds.prices.rounding import rounded_and_recombined
from sossdp_ray.bounds.prices.rules import BoxRules
from sossdp_ray.heuristics.kmeans import KMeans
from sossdp_ray.heuristics.starts import first_clustering
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.system.threads import ThreadPool
from tests import oracle


def blocked(rng, n, d):
    points = rng.normal(size=(n, d))
    groups = Groups.by_size(points, 16)
    assert sorted(groups.order) == list(range(n)) and np.diff(groups.starts).max() <= 16
    return Blocks(points[groups.order], rng.dirichlet(np.full(n, 9)), groups.starts)


@given(oracle.seeds, st.integers(1, 700), st.integers(1, 5))
def test_profits_are_those_of_the_formula_and_climbing_raises_them(seed, n, d):
    rng = np.random.default_rng(seed)
    blocks, centres, prices = blocked(rng, n, d), rng.normal(size=(40, d)), rng.exponential(1, n)

    def profits_at(places):
        return np.maximum(prices - cdist(places, blocks.points, "sqeuclidean"), 0) @ blocks.weights

    profits, _, climbed, _ = survey(blocks, prices, centres, *near_centres(blocks, prices, centres))
    np.testing.assert_allclose(profits, profits_at(centres), atol=1e-5)
    assert (profits_at(climbed) >= profits - 1e-5).all()


def dual_of(rng, blocks, centres, prices, moves):
    n, pairs, reaches = len(prices), np.array([[0, 1], [2, 5]]), prices + moves
    squares = cdist(blocks.points, centres, "sqeuclidean").astype(np.float32)
    near = near_centres(blocks, reaches, centres)
    shard = Shard(blocks, measured(blocks, prices - moves, reaches, centres, *near))
    dual = SmoothedDual(
        weights=blocks.weights,
        k=3,
        temperature=0.3,
        widths=np.full(n, 0.5),
        anchors=prices / 2,
        pulls=np.ones(n),
        pairs=pairs,
        pair_squares=squares[pairs],
        inside=rng.integers(2, size=(2, len(centres))).astype(float),
        signs=np.array([1.0, -1.0]),
        counts=np.array([1.0, 2.0]),
        rule_anchors=np.full(2, 0.1),
        rule_pulls=np.ones(2),
    )
    return dual, shard


@given(oracle.seeds)
def test_the_duals_gradient_is_the_slope_of_its_value(seed):
    rng = np.random.default_rng(seed)
    blocks, centres, prices = blocked(rng, 40, 2), rng.normal(size=(12, 2)), rng.exponential(1, 40)
    dual = dual_of(rng, blocks, centres, prices, moves=1e3)
    at, way = np.append(prices, rng.random(2)), 3e-3 * rng.normal(size=42)
    gradient, masses = np.empty(42), np.empty(12)
    ahead, behind, _ = (evaluate(*dual, at + side * way, gradient, masses) for side in (1, -1, 0))
    assert (ahead - behind) / 2 == pytest.approx(gradient @ way, abs=5e-6)


@given(oracle.seeds)
def test_the_masses_and_the_empty_clusters_share_k_by_a_soft_maximum(seed):
    rng = np.random.default_rng(seed)
    dual, _ = dual_of(rng, blocked(rng, 40, 2), rng.normal(size=(12, 2)), np.ones(40), moves=1)
    roots, profits = rng.random(2), rng.normal(rng.normal(), 0.2, 12)
    shifted = np.append(profits - (dual.signs * roots**2 / 3) @ dual.inside, 0)
    soft_maximum(dual._replace(pairs=dual.pairs[:0]), np.append(np.ones(40), roots), profits)
    np.testing.assert_allclose(profits, 3 * softmax(3 * shifted / 0.3)[:12], atol=1e-9)


@given(oracle.seeds)
def test_short_lists_give_the_dual_of_full_ones_while_prices_stay_near(seed):
    rng = np.random.default_rng(seed)
    blocks, centres, prices = blocked(rng, 600, 2), rng.normal(size=(30, 2)), 3 + rng.random(600)
    short, full = (
        dual_of(np.random.default_rng(0), blocks, centres, prices, m) for m in (1.1, 1e3)
    )
    assert len(short[1].lists.sure.centres) > 0 == len(full[1].lists.sure.centres)
    at, found = np.append(prices + rng.uniform(-0.1, 0.1, 600), [0.3, 0.2]), []
    for dual in (short, full):
        gradient, masses = np.empty(602), np.empty(30)
        value, marginal = evaluate(*dual, at, gradient, masses), np.empty((600, 2))
        marginal_centres(*dual, at[:600], centres, masses, marginal)
        found.append(np.hstack([value, gradient, masses, marginal.ravel()]))
    np.testing.assert_allclose(*found, atol=2e-4)


@given(oracle.seeds, st.integers(2, 5), st.booleans())
def test_threads_that_share_a_fit_get_what_one_does(seed, threads, is_limited):
    rng, n = np.random.default_rng(seed), 400
    limit = LoadLimit(rng.uniform(0.5, 1.5, n), 0.3, 0.36, 1.0) if is_limited else NO_LIMIT
    coarse = Coarse.of(Mapped(rng.normal(size=(n, 2)), np.full(n, 1 / n), 0, 3, limit), 0.01)
    centres, prices, found = rng.normal(size=(30, 2)), 2 + rng.random(n), []
    dual, _ = dual_of(rng, coarse.blocks, centres, prices, 1.0)
    for count in (1, threads):
        with mock.patch.multiple(params, shard_size=10, limited_shard_points=10):
            sharded = sharding.sharded(coarse, ThreadPool(count))
            shards = sharded.shards(prices, np.full(n, 2.0), centres)
            surveyed = sharded.survey(prices, centres, sharded.near(prices, centres))
        assert len(shards) == count
        ascent = lbfgs.start_ascent(np.append(prices, [0.3, 0.2]), np.ones(n + 2), 3)
        masses = Masses(last=np.empty(30), mean=np.zeros(30))
        sharded.ascend(dual, shards, ascent, masses)
        marginal = sharded.marginal_centres(dual, shards, prices, centres, masses.last)
        parts = ascent.variables, n * ascent.gradient, *masses, marginal, *surveyed[:3]
        found.append(np.hstack([np.ravel(part) for part in parts]))
    np.testing.assert_allclose(*found, rtol=1e-3, atol=1e-3)


@given(oracle.seeds, st.integers(1, 12))
def test_the_ascent_reaches_the_top_of_a_concave_quadratic(seed, size):
    rng = np.random.default_rng(seed)
    root, slope = rng.normal(size=(2 * size + 3, size)), rng.normal(size=size)
    ascent, hessian = lbfgs.start_ascent(np.zeros(size), np.ones(size), 80), root.T @ root
    while ascent.progress["steps_left"]:
        at = ascent.trial
        ascent.trial_gradient[:] = slope - hessian @ at
        lbfgs.advance(ascent, slope @ at - at @ hessian @ at / 2)
    np.testing.assert_allclose(ascent.variables, np.linalg.solve(hessian, slope), atol=1e-5)


@given(oracle.seeds, st.integers(2, 4))
def test_recombination_is_as_good_as_the_best_parent_in_each_far_region(seed, regions):
    rng = np.random.default_rng(seed)
    homes = np.arange(regions).repeat(40)
    points = rng.random((len(homes), 2)) + 5 * homes[:, None]
    instance = Instance(points, rng.uniform(0.5, 2, len(homes)), NO_PAIRS, 5 * regions)
    search = KMeans(instance, rng)
    picks = (40 * np.arange(regions)[:, None] + rng.permutation(40)[:5] for _ in range(4))
    parents = [search.from_centres(points[each.ravel()]) for each in picks]
    errors = (np.square(points - each.centres[each.labels]).sum(axis=1) for each in parents)
    best = np.min([np.bincount(homes, instance.weights * each) for each in errors], axis=0).sum()
    centres, _ = recombined(instance, parents)
    assert len(centres) == instance.k
    assert cdist(points, centres, "sqeuclidean").min(axis=1) @ instance.weights <= best * (1 + 1e-5)


def test_recombining_draws_from_the_blend_finds_what_a_poor_incumbent_misses():
    rng, k = np.random.default_rng(0), 36
    homes = np.array(list(np.ndindex(6, 6)), float)
    points = 5 * (homes.repeat(15, axis=0) + 0.1 * rng.normal(size=(15 * k, 2)))
    mapped, poor = Mapped(points, np.full(15 * k, 1 / (15 * k)), 0, k), points[: 10 * k : 10]
    fit = Fit(mapped, BoxRules.none(2), poor, DualIterate.first(mapped, poor), rng)
    for _ in range(3):
        fit.round(np.empty((0, 2)), is_thorough=False)
    centres, is_better, _ = rounded_and_recombined(fit)
    assert is_better and sorted(cdist(centres, 5 * homes).argmin(axis=1)) == list(range(k))


@pytest.mark.parametrize("seed", range(3))
def test_a_cold_fit_under_equal_sizes_covers_each_point_once(seed):
    rng, n, k = np.random.default_rng(seed), 90, 3
    sizes = LinearLimit.tightened(np.ones(n), 30, 30, k)
    instance = Instance(rng.random((n, 3)), np.ones(n), NO_PAIRS, k, sizes)
    first = first_clustering(instance, rng, None)
    frame = frame_for(instance, first.centres, first.cost, 1e-4)
    mapped, means = Mapped.of(instance, frame), frame.turn(first.centres)
    fit = Fit(mapped, BoxRules.none(3), means, DualIterate.first(mapped, means), rng)
    for _ in range(20):
        fit.round(np.empty((0, 3)), is_thorough=True)
        fit.cool(1e-4)
    last, gradient = fit._ascended, np.empty(n)
    evaluate(last.dual, last.shards[0], fit._prices, gradient, np.empty(len(last.masses)))
    assert np.abs(gradient).sum() < 0.02
