"""A search runs only on instances all of whose primitives it has declared."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray.bounds.searches import SEARCHES
from sossdp_ray.problem.bound_map import BoundMap
from sossdp_ray.problem.constraints.options import Limits
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.problem import digest, make_problem
from sossdp_ray.problem.reducing import reduce
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import begin_searches

LINE = np.arange(12.0)[:, None] ** 2


def methods(instance):
    return {search.method for search in begin_searches(SEARCHES, instance, Settings())}


@pytest.mark.parametrize(
    ("options", "primitives"),
    [
        ({}, set()),
        ({"must_link": [(0, 1)]}, set()),
        ({"limits": Limits(min_split=4)}, set()),
        ({"cannot_link": [(0, 1)]}, {Primitive.CANNOT_LINKS}),
        ({"limits": Limits(size_max=5)}, {Primitive.LINEAR_LIMIT}),
        ({"limits": Limits(max_diameter=60)}, {Primitive.FAR_PAIRS}),
    ],
)
def test_each_constraint_becomes_its_primitives(options, primitives):
    instance = reduce(make_problem(LINE, 3, **options)).instance
    assert instance.primitives == primitives
    assert ("line" in methods(instance)) == (not primitives)
    assert {"tree", "prices", "subsets"} <= methods(instance)


def test_no_search_takes_a_primitive_that_it_has_not_declared():
    instance = reduce(make_problem(LINE, 3)).instance
    with mock.patch.object(Instance, "primitives", {mock.Mock(value="outliers")}):
        assert methods(instance) == set()


@given(st.lists(st.floats(1e-3, 1e3), min_size=6, max_size=6))
def test_a_lowered_target_lifts_back_to_itself(numbers):
    offset, scale, drift, stretch, error, excess = numbers
    bounds = BoundMap(
        offset=offset, scale=scale, drift=drift, stretch=stretch, error=error, rounding=1e-9
    )
    target = offset + excess
    assert target <= bounds.lift(bounds.lower(target)) == pytest.approx(target, rel=1e-2)


def test_an_infinite_size_beside_a_distance_keeps_its_stored_fingerprint():
    problem = make_problem(LINE, 3, limits=Limits(size_max=np.inf, max_diameter=60))
    assert problem.fingerprint()["limits"] == digest(np.append([0, np.inf, 60, 0], np.ones(12)))
