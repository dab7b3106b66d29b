"""The steps that make k-medoids quick on many rows, each against plain arithmetic."""

from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sossdp_ray import Outliers, solve_medoids
from sossdp_ray.bounds.medoids import heuristic
from sossdp_ray.bounds.medoids.lists import profits
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.bounds.medoids.recombining import recombined
from sossdp_ray.problem.objectives.medoids import MedoidCosts
from sossdp_ray.system.threads import ThreadPool
from tests.objectives.test_medoids import cost


def squares(points):
    return MedoidCosts(data=points, metric="sqeuclidean", fixed=np.arange(0))


def test_recombined_medoids_are_no_worse_than_either_parent_and_often_better():
    better = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        points = np.repeat(30 * rng.normal(size=(6, 2)), 10, axis=0) + rng.normal(size=(60, 2))
        matrix = cdist(points, points, "sqeuclidean")
        one_in_each_town = 10 * np.arange(6) + rng.integers(10, size=(2, 6))
        anywhere = [rng.permutation(60)[:6] for _ in range(2)]
        parents = one_in_each_town if seed % 2 else anywhere
        child = recombined(squares(points), np.ones(60), *parents)
        least = min(cost(matrix, each) for each in parents)
        assert len(child) == 6 and cost(matrix, child) <= least * (1 + 1e-12)
        better += cost(matrix, child) < 0.99 * least
    assert better >= 10


def test_the_fused_profits_are_never_below_the_exact_ones():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(40, 7))
    for row in range(40):
        prices = np.zeros(40)
        prices[row] = cdist(points[:1], points[[row]], "sqeuclidean").item() * (1 + 1e-14)
        exact = Fraction(prices[row]) - sum(
            (Fraction(a) - Fraction(b)) ** 2 for a, b in zip(points[0], points[row], strict=True)
        )
        found = profits(squares(points), np.ones(40), prices, np.arange(1), ThreadPool(1)).item()
        assert exact <= found <= exact + 1e-13 * prices[row]


@pytest.mark.parametrize("metric", ["sqeuclidean", "precomputed"])
def test_swaps_on_a_sample_end_near_the_optimum(metric, monkeypatch):
    rng = np.random.default_rng(0)
    points = rng.choice(6 * rng.normal(size=(4, 2)), 400) + rng.normal(size=(400, 2))
    matrix = cdist(points, points, "sqeuclidean")
    if metric == "precomputed":
        matrix *= rng.uniform(0.9, 1.1, matrix.shape)
    data = matrix if metric == "precomputed" else points
    given = {"fixed_medoids": [399], "constraints": Outliers(8)}
    proved = solve_medoids(data, 4, metric, **given, gap=0.01)
    recentred = mock.Mock(wraps=heuristic.recentred)
    monkeypatch.setattr(heuristic, "recentred", recentred)
    monkeypatch.setattr(params, "swap_entries", 5000)
    found = solve_medoids(data, 4, metric, **given, method="heuristic")
    assert recentred.called and found.medoids[0] == 399
    assert found.objective == pytest.approx(cost(matrix, found.medoids, count=8))
    assert found.objective <= 1.02 * proved.lower_bound
