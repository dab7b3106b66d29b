from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray.problem import duplicates
from sossdp_ray.problem.arrays import by_first_appearance, column_range
from tests import oracle


@given(oracle.seeds, st.booleans())
def test_each_row_finds_its_first_equal_even_if_hashes_collide(seed, collide):
    rng = np.random.default_rng(seed)
    points = rng.choice([0.0, -0.0, 1.0, 0.1], (rng.integers(1, 60), rng.integers(1, 4)))
    hashes = rng.integers(2, size=1, dtype=np.uint64).repeat(len(points)) + (
        points[:, 0] > 0
    ) * np.uint64(2**63)
    with mock.patch.object(
        duplicates, "_hashes", (lambda _: hashes) if collide else duplicates._hashes
    ):
        found = duplicates.first_equal_rows(points)
    assert found.tolist() == (points[:, None] == points).all(axis=2).argmax(axis=1).tolist()


@given(oracle.seeds)
def test_ranges_and_numbering_agree_with_plain_ones(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(rng.integers(1, 900), rng.choice([1, 3, 600])))
    assert np.array_equal(column_range(points), [points.min(axis=0), points.max(axis=0)])
    labels = rng.integers(rng.choice([-5, 0]), rng.choice([3, 999]), 50)
    order = list(dict.fromkeys(labels.tolist()))
    assert by_first_appearance(labels).tolist() == [order.index(label) for label in labels]
