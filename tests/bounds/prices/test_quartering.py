"""One pass of quartering, against the secant bound of each half and quarter on its own."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray.bounds.prices.profit_bounds import RATIOS, SECANTS, fill, padded
from sossdp_ray.bounds.prices.quartering import HALVES, QUARTERS, SUMS, CellPath, _quarter
from tests import oracle


def half(box, axis, side):
    part = box.copy()
    part[1 - side, axis] = box[:, axis].mean()
    return part


@given(oracle.seeds, st.integers(0, 2), st.integers(0, 2))
def test_each_half_and_quarter_gets_its_own_sum(seed, first, second):
    rng = np.random.default_rng(seed)
    points, weights, prices = rng.normal(size=(50, 3)), rng.random(50), rng.uniform(1, 3, 50)
    box = np.array([rng.uniform(-2, 0, 3), rng.uniform(0.1, 2, 3)])
    origin, block = box.mean(axis=0), np.empty((3 + RATIOS + 1, padded(50)))
    fill(block, np.arange(50), points, weights, prices, origin, box[0], box[1], 0.0)
    block[3 + SECANTS, 50:] = 0
    lows, highs = np.tile(box[0], (3, 1)), np.tile(box[1], (3, 1))
    path = CellPath(
        lows, highs, np.array([first, second, 0]), np.zeros(3, int), np.empty((3, SUMS))
    )
    _quarter(block, padded(50), 3 + SECANTS + 1, origin, path, 0, True)

    def paid(part):
        secants = ((points - part[0]) * (part[1] - points)).sum(axis=1)
        return pytest.approx(weights @ np.maximum(prices + secants, 0))

    for side in (0, 1):
        assert path.sums[0, HALVES + side] == paid(half(box, first, side))
        for inner in (0, 1):
            quarter = half(half(box, first, side), second, inner)
            assert path.sums[0, QUARTERS + 2 * side + inner] == paid(quarter)
