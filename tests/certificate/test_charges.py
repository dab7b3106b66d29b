"""A cell's profit bound under limits, against the best cluster of a cell that is one point."""

import numpy as np
import pytest

from sossdp_ray.certificate.charges import Limit, charged


@pytest.mark.parametrize("size", [3, 20, 37])
@pytest.mark.parametrize("first", [0.0, 1.0, 5.0])
def test_free_axes_with_no_scatter_add_nothing_under_equal_sizes(size, first):
    n, payments = 50, np.linspace(1, 6, 50)
    block = np.vstack([np.zeros((2, n)), np.ones(n), payments, np.empty(n)])
    limit, best = Limit(np.ones(n), float(size), float(size), 0.0), payments[-size:].sum()
    found = charged(
        block,
        row=3,
        members=np.arange(n),
        boxed=1,
        reach=0.0,
        limit=limit,
        level=best * (1 + 1e-9),
        probe=np.array([0.0, 0.0, 1.0]),
        theta=np.array([first]),
        is_thorough=True,
    )
    assert best <= found.charge + found.profit_bound <= best * (1 + 1e-9)
