"""The choice of a box, and the fit under the rules that it makes."""

import numpy as np
import pytest

from sossdp_ray.bounds.prices.branching import FractionalSolution, best_box
from sossdp_ray.bounds.prices.fitting import DualIterate, Fit
from sossdp_ray.bounds.prices.frame import Mapped
from sossdp_ray.bounds.prices.rules import Box, BoxRules
from tests import oracle


def fractional_of(centres, masses):
    return FractionalSolution(
        np.array(centres, float), np.array(masses), np.full(len(masses), 0.2), 0.1, 1e-4
    )


def mass_inside(box, fractional):
    return (BoxRules.none(2).and_also(box, True).inside(fractional.centres) @ fractional.masses)[0]


@pytest.mark.parametrize("seed", range(5))
def test_a_box_parts_two_long_towns_that_no_cube_does(seed):
    along = np.linspace(-4, 4, 50)
    centres = np.column_stack([np.tile(along, 2), np.repeat([0, 3], 50)])
    fractional = fractional_of(centres, np.repeat([2.5, 3.5], 50) / 50)
    box = best_box(fractional, 2, np.random.default_rng(seed)).box
    assert mass_inside(box, fractional) in (pytest.approx(2.5), pytest.approx(3.5))
    assert box.count == int(mass_inside(box, fractional))


def test_one_clustering_among_specks_has_no_box():
    rng = np.random.default_rng(0)
    means = np.array([[0, 0], [9, 0], [0, 9]])
    specks = means.repeat(300, axis=0) + 0.01 * rng.normal(size=(900, 2))
    fractional = fractional_of(np.vstack([means, specks]), np.repeat([0.73, 9e-4], [3, 900]))
    assert best_box(fractional, 2, rng).box is None


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_under_rules_that_allow_fewer_than_k_clusters_nears_their_optimum(seed):
    rng, homes = np.random.default_rng(seed), np.arange(60) % 2
    points = 0.7 * rng.normal(size=(60, 2)) + np.outer(10 * homes - 5, [1, 0])
    mapped, rules = Mapped(points, np.full(60, 1 / 60), 0, 4), BoxRules.none(2)
    for low, high in ((-99, 0), (0, 99)):
        rules = rules.and_also(Box(np.array([low, -99]), np.array([high, 99]), 1), is_at_most=True)
    fit = Fit(mapped, rules, points[:4], DualIterate.first(mapped, points[:4]), rng)
    for _ in range(15):
        fit.round(np.empty((0, 2)), is_thorough=False)
        fit.cool(0.002)
    assert fit.estimate == pytest.approx(oracle.cost(points, homes, mapped.weights), abs=0.02)
