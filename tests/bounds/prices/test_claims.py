"""Both walks over cells, on random claims, against every subset of the points.

A claim has rules, free axes, limits on load and cannot-links in any combination. Each box has the
mean of a random cluster just inside a face, so that leaving a point out moves a mean
across a face.
"""

import itertools
import zlib
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings

from sossdp_ray.bounds.prices.cover import CoverGoal
from sossdp_ray.bounds.prices.frame import Mapped
from sossdp_ray.bounds.prices.limited import NO_LIMIT, LoadLimit
from sossdp_ray.bounds.prices.rules import Box, BoxRules
from sossdp_ray.certificate import cells
from sossdp_ray.certificate import prices as checker
from tests import oracle
from tests.bounds.prices.test_covers import covered
from tests.certificate.test_margins import arrays
from tests.certificates import streams

FEATURES = ("rules", "free axes", "limits", "links")
COMBINATIONS = pytest.mark.parametrize(
    "features",
    [set(each) for size in range(5) for each in itertools.combinations(FEATURES, size)],
    ids=lambda features: "+".join(sorted(features)) or "plain",
)
ENDLESS = 1e20


@dataclass
class Claim:
    mapped: Mapped
    rules: BoxRules
    goal: CoverGoal
    prices: np.ndarray

    def excess(self, prices):
        """The most by which any allowed cluster earns more than the level at its mean."""
        mapped, limit = self.mapped, self.mapped.limit
        subsets = np.array(list(itertools.product([0.0, 1.0], repeat=len(prices)))[1:])
        held = subsets[(subsets[:, mapped.pairs].sum(axis=2) < 2).all(axis=1)] * mapped.weights
        means = held @ mapped.points / held.sum(axis=1)[:, None]
        squares = np.square(mapped.points - means[:, None]).sum(axis=2)
        profits = (held * (prices - squares)).sum(axis=1)
        if mapped.is_limited:
            loads = held @ limit.ratios
            profits -= limit.tilt * (loads - limit.low)
            profits[(loads < limit.low) | (loads > limit.high)] = -np.inf
        return (profits - self.goal.level - self.goal.shifts @ self.rules.inside(means)).max()


def random_claim(rng, features):
    n, d = rng.integers(4, 8), rng.integers(2, 4)
    points = rng.normal(size=(n, d))
    weights, prices = rng.dirichlet(np.full(n, 5)), 10 ** rng.uniform(-3, rng.choice([-2, 1]), n)
    prices[0] = rng.uniform(2, 10)
    boxed = rng.integers(d) if "free axes" in features else d
    limit = NO_LIMIT
    if "limits" in features:
        ratios = rng.dirichlet(np.full(n, 5)) / weights
        limit = LoadLimit(ratios, rng.uniform(0, 0.3), rng.uniform(0.6, 1), rng.choice([0, 0.1]))
    mapped = Mapped(points, weights, pair_count=int("links" in features), k=3, limit=limit)

    rules = BoxRules.none(d)
    for _ in range(rng.integers(1, 3) if "rules" in features else 0):
        members = np.union1d(rng.choice(n, 2), [0])
        mean = weights[members] @ points[members] / weights[members].sum()
        radii = 10 ** rng.uniform(-3, -1, (2, d))
        is_open = rng.random(d) < np.linspace(0.1, 0.9, d)  # on the side away from point 0
        radii[(mean > points[0]).astype(int), np.arange(d)] += ENDLESS * is_open
        rules = rules.and_also(Box(mean - radii[0], mean + radii[1], 1), rng.random() < 0.2)
    goal = CoverGoal.of(mapped, 0.0, np.zeros(len(rules)), 0.0)
    best = max(Claim(mapped, rules, goal, prices).excess(prices), 1e-3)
    level = best * rng.uniform(0.7, 2)
    shifts = rules.signs * level * rng.uniform(0.7, 1.05, len(rules))
    box = goal.box + [[-1], [1]] * 10 ** rng.uniform(-1, 2, (2, d))
    goal = replace(goal, level=level, shifts=shifts, slack=best / 20, boxed=boxed, box=box)
    return Claim(mapped, rules, goal, prices)


def random_cells(rng, rules, low, high, halvings):
    """The stream of a random tree of cells. A cell that a rule's face crosses has no byte."""
    crossings = [
        (axis, face)
        for box in zip(rules.lows, rules.highs, strict=True)
        if (low < box[1]).all() and (box[0] < high).all()
        for axis in range(len(low))
        for face in (box[0][axis], box[1][axis])
        if low[axis] < face < high[axis]
    ]
    if crossings:
        (axis, cut), stream = crossings[0], []
    elif halvings:
        axis = rng.integers(len(low))
        cut, stream, halvings = (low[axis] + high[axis]) / 2, [axis], rng.integers(halvings)
    else:
        return [255]
    is_cut = np.arange(len(low)) == axis
    for part in ((low, np.where(is_cut, cut, high)), (np.where(is_cut, cut, low), high)):
        stream += random_cells(rng, rules, *part, halvings)
    return stream


def repaired_by_the_checker(claim, stream, monkeypatch):
    """The prices that the checker's walk leaves, and by how much it raises the level."""
    mapped, rules, goal, limit = claim.mapped, claim.rules, claim.goal, claim.mapped.limit
    leaf = {"prices": claim.prices, "levels": np.append(goal.level, goal.shifts), "box": goal.box}
    leaf |= {"boxed": [goal.boxed]} | {name[:-4]: part for name, part in streams(stream).items()}
    walks = []

    def follow(*arguments):
        depth, level_deficit = cells.follow(*arguments)
        walks.append((arguments[4], level_deficit))
        return depth, level_deficit

    monkeypatch.setattr(checker, "follow", follow)
    loads = limit.ratios * mapped.weights if mapped.is_limited else np.empty(0)
    boxes = np.stack([rules.lows, rules.highs], 1)
    checker._node_bound(
        np.ascontiguousarray(np.vstack([mapped.points.T, mapped.weights])),
        mapped.pair_count,
        checker.Limit(loads, limit.low, limit.high, limit.tilt),
        mapped.k,
        checker.Rules(np.arange(len(boxes)), boxes, rules.signs, rules.counts),
        arrays(**leaf),
    )
    return walks[-1]


@COMBINATIONS
@settings(max_examples=settings().max_examples // 2)
@given(seed=oracle.seeds)
def test_the_solvers_walk_makes_any_claim_true(features, seed):
    rng = np.random.default_rng(seed)
    claim = random_claim(rng, features)
    cover = covered(claim.mapped, claim.rules, claim.goal, claim.prices, rng.choice([1e-5, 1]), rng)
    assert claim.excess(cover.prices) <= cover.level_deficit + 1e-12


@COMBINATIONS
@settings(max_examples=settings().max_examples // 2)
@given(seed=oracle.seeds)
def test_the_checkers_walk_makes_any_claim_true(features, seed):
    rng = np.random.default_rng(seed)
    claim = random_claim(rng, features)
    stream = random_cells(rng, claim.rules, *claim.goal.box, halvings=rng.integers(6))
    with pytest.MonkeyPatch.context() as monkeypatch:
        prices, level_deficit = repaired_by_the_checker(claim, stream, monkeypatch)
    assert claim.excess(prices) <= level_deficit + 1e-12


@given(seed=oracle.seeds)
def test_neither_walk_lowers_prices_that_hold_with_room(seed):
    rng = np.random.default_rng(seed)
    claim = random_claim(rng, {"rules", "free axes"})
    most = claim.mapped.weights @ claim.prices  # that any cluster can earn
    claim.goal = replace(
        claim.goal, level=4 * most, shifts=most * claim.rules.signs, slack=most / 9
    )
    cover = covered(claim.mapped, claim.rules, claim.goal, claim.prices, 1.0, rng)
    stream = zlib.decompress(cover.done[0][1])
    with pytest.MonkeyPatch.context() as monkeypatch:
        prices, _ = repaired_by_the_checker(claim, stream, monkeypatch)
    assert np.array_equal(cover.prices, claim.prices) and np.array_equal(prices, claim.prices)


def test_a_far_point_that_pulls_a_mean_into_a_box_is_not_left_out():
    points = np.array([[0, 0], [0.2, 1], [9, 100]])
    mapped = Mapped(points, np.full(3, 1 / 3), pair_count=0, k=2)
    rules = BoxRules.none(2).and_also(
        Box(np.array([0.099, 0.49]), np.array([0.101, ENDLESS]), 0), False
    )
    goal = replace(CoverGoal.of(mapped, 2.0, np.array([-2.0]), 0.01), boxed=1)
    claim, rng = Claim(mapped, rules, goal, np.array([5, 0.001, 0.001])), np.random.default_rng(0)
    assert claim.excess(claim.prices) == pytest.approx(1.49, abs=0.01)
    assert claim.excess(covered(mapped, rules, goal, claim.prices, 1.0, rng).prices) <= 1e-12
    with pytest.MonkeyPatch.context() as monkeypatch:
        stream = random_cells(rng, rules, *goal.box, halvings=0)
        assert claim.excess(repaired_by_the_checker(claim, stream, monkeypatch)[0]) <= 1e-12
