"""The fit's kernels, against their formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sossdp_ray.prices.dual import Dual, evaluate
from sossdp_ray.prices.grouping import Groups
from sossdp_ray.prices.neighbours import Blocks, measured, near_centres, survey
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


@given(oracle.seeds)
def test_the_duals_gradient_is_the_slope_of_its_value(seed):
    rng = np.random.default_rng(seed)
    blocks, centres, prices = blocked(rng, 40, 2), rng.normal(size=(12, 2)), rng.exponential(1, 40)
    reaches, pairs = np.full(40, 1e3), np.array([[0, 1], [2, 5]])
    squares = cdist(blocks.points, centres, "sqeuclidean").astype(np.float32)
    dual = Dual(
        blocks=blocks,
        lists=measured(blocks, reaches, centres, *near_centres(blocks, reaches, centres)),
        k=3,
        temperature=0.3,
        widths=np.full(40, 0.5),
        anchors=prices / 2,
        pulls=np.ones(40),
        pairs=pairs,
        pair_squares=squares[pairs],
        inside=rng.integers(2, size=(2, 12)).astype(float),
        signs=np.array([1.0, -1.0]),
        counts=np.array([1.0, 2.0]),
        rule_anchors=np.full(2, 0.1),
        rule_pulls=np.ones(2),
    )
    at, way = np.append(prices, rng.random(2)), 3e-3 * rng.normal(size=42)
    gradient, masses = np.empty(42), np.empty(12)
    ahead, behind, _ = (evaluate(dual, at + side * way, gradient, masses) for side in (1, -1, 0))
    assert masses.sum() == pytest.approx(3)
    assert (ahead - behind) / 2 == pytest.approx(gradient @ way, abs=5e-6)
