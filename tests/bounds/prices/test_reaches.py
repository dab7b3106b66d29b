"""The fit's kernels under limits on load, against a linear programme and their formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize_scalar
from scipy.spatial.distance import cdist

from sossdp_ray.bounds.prices import reaches
from sossdp_ray.bounds.prices.limited import LoadLimit
from tests import oracle
from tests.bounds.prices.test_fit import blocked

LOW, HIGH = 0.05, 0.12


def setting(seed, n, d, tilt):
    rng = np.random.default_rng(seed)
    blocks, limit = blocked(rng, n, d), LoadLimit(rng.uniform(0.3, 2, n), LOW, HIGH, tilt)
    prices, centres = rng.exponential(0.6, n) + tilt * limit.ratios, rng.normal(size=(4, d))
    return blocks, limit, prices, centres


@given(oracle.seeds, st.integers(40, 300), st.integers(1, 4), st.sampled_from([0.0, 3.0]))
def test_a_survey_finds_the_best_fractional_cluster(seed, n, d, tilt):
    blocks, limit, prices, centres = setting(seed, n, d, tilt)
    found = reaches.survey(reaches.chunks_of(blocks, limit), prices, centres, np.empty(4))
    for profit, squares in zip(found.profits, cdist(centres, blocks.points) ** 2, strict=True):
        # The last variable is the load beyond LOW, which costs the tilt.
        gains = np.append(blocks.weights * (prices - squares), -tilt)
        loads = np.append(blocks.weights * limit.ratios, -1)
        best = linprog(-gains, [loads], [LOW], bounds=[(0, 1)] * n + [(0, HIGH - LOW)])
        assert profit == pytest.approx(-best.fun, rel=1e-4, abs=1e-9)


@given(oracle.seeds, st.integers(40, 300), st.sampled_from([0.0, 300.0]))
def test_smooth_profits_and_coverage_follow_their_formulas_as_prices_move(seed, n, tilt):
    blocks, limit, first, centres = setting(seed, n, 2, tilt)
    chunks, multipliers, widths = reaches.chunks_of(blocks, limit), np.empty(4), np.full(n, 0.05)
    reaches.survey(chunks, first, centres, multipliers)
    near = reaches.reaches_of(chunks, first + 0.5, centres, multipliers)
    prices = first + np.random.default_rng(seed).uniform(-0.05, 0.05, n)
    profits, covered, masses = np.empty(4), np.empty(n), np.arange(4.0)
    reaches.smooth_profits(near, widths, prices, 1e-12, profits)
    reaches.coverage(near, widths, prices, masses, covered)
    margins = prices - cdist(centres, blocks.points) ** 2

    def profit(multiplier, own):
        rest = own - multiplier * limit.ratios
        hinges = np.where(abs(rest) < widths, (rest + widths) ** 2 / (4 * widths), rest.clip(0))
        charge = multiplier * LOW + max(multiplier - tilt, 0) * (HIGH - LOW)
        return blocks.weights @ hinges + charge

    for ours, own in zip(profits, margins, strict=True):
        best = minimize_scalar(profit, bounds=(0, tilt + 99), args=(own,), options={"xatol": 1e-9})
        assert ours == pytest.approx(best.fun, abs=2e-6)
    rests = margins - np.outer(near.multipliers, limit.ratios)
    np.testing.assert_allclose(covered, masses @ (0.5 + rests / (2 * widths)).clip(0, 1), atol=1e-3)
