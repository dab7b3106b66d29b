import numpy as np
import pandas as pd
import pytest

from sossdp_ray import solve, sweep
from sossdp_ray.system import machine
from tests.oracle import uniform

POINTS = uniform(6)


def with_cell(value):
    points = POINTS.copy()
    points[4, 1] = value
    return points


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"points": with_cell(np.nan)}, "NaN at row 4, column 1"),
        ({"points": with_cell(-np.inf)}, "infinity.* at row 4, column 1"),
        ({"points": np.ma.masked_equal(with_cell(9), 9)}, "NaN at row 4"),
        ({"points": []}, "empty"),
        ({"points": np.zeros((3, 0))}, "empty"),
        ({"points": np.zeros((2, 2, 2))}, r"shape \(2, 2, 2\)"),
        ({"points": None}, "points is None"),
        ({"points": [[1, 2], [3]]}, "1 values in row 1"),
        ({"points": POINTS * 1j}, "real numbers"),
        ({"points": POINTS * 1e200}, "rescale"),
        (
            {"points": pd.DataFrame({"x": [1, 2], "name": ["a", "b"]})},
            "row 0, column 'name' is 'a'",
        ),
        ({"points": np.broadcast_to(1.0, (10**12, 2))}, "GB of memory"),
        ({"points": np.ones((6, 2))}, "k is 2, .*distinct points, 1"),
        ({"k": 0}, "k is 0, .* 1 to the number of points, 6"),
        ({"k": 7}, "k is 7"),
        ({"k": 2.5}, "k is 2.5"),
        ({"k": True}, "k is True"),
        ({"weights": [1, 1, -2, 1, 1, 1]}, "weights at row 2 is -2.0"),
        ({"weights": [1, np.nan, 1, 1, 1, 1]}, "weights at row 1 is nan"),
        ({"weights": [1, 1]}, "each of 6 rows"),
        ({"weights": [0] * 6}, "all zero"),
        ({"must_link": [(0, 6)]}, "must_link pair 0 names row 6, but the rows are 0 to 5"),
        ({"cannot_link": [(0, 1), (-1, 2)]}, "cannot_link pair 1 names row -1"),
        ({"cannot_link": [(0.5, 1)]}, "row 0.5"),
        ({"cannot_link": [0, 1, 2]}, "pairs"),
        ({"cannot_link": [(3, 3)]}, "row 3 from itself"),
        ({"must_link": [(0, 4), (2, 4), (2, 5)], "cannot_link": [(5, 0)]}, "chain 0 - 4 - 2 - 5"),
        ({"initial_labels": [0, 1]}, "each of 6 rows"),
        ({"initial_labels": range(6)}, "6 clusters, but k is 2"),
        ({"gap": 0}, "gap is 0"),
        ({"gap": float("nan")}, "gap is nan"),
        ({"time_limit": -1}, "time_limit is -1"),
        ({"workers": 0}, "workers is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"engine": "spark"}, "one of auto, local, ray"),
        ({"engine": "local", "address": "auto"}, "engine is 'local'"),
        ({"certificate": "."}, "a folder"),
        ({"progress": "yes"}, "progress is 'yes'"),
        ({"points": uniform(101), "backend": "clarabel"}, "at most 100"),
    ],
)
def test_one_line_names_the_cause(changes, message):
    with pytest.raises(ValueError, match=message) as refusal:
        solve(**{"points": POINTS, "k": 2, **changes})
    assert "\n" not in str(refusal.value)


def test_a_tree_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 1e9)
    with pytest.raises(ValueError, match="needs 80.5 GB of memory for 50,000 points"):
        solve(uniform(50_000), 2, method="tree")


@pytest.mark.parametrize(
    ("ks", "message"), [(3, "ks is 3"), ([], "at least one"), ([2, 9], "k is 9")]
)
def test_a_sweep_checks_every_k_first(ks, message):
    with pytest.raises(ValueError, match=message):
        sweep(POINTS, ks)
