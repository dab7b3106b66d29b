"""Input that float64 cannot hold is never proved optimal in silence."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sossdp_ray import ExactKMeans, UnsoundError, solve, verify
from tests.certificate import forger
from tests.certificates import packed

NOW = 1_700_000_000_000_000_001  # nanoseconds
STEPS = np.array([0, 1, 100, 101, 300, 301, 700, 702])
FORMS = {
    "array": lambda times: times,
    "list": lambda times: [[int(time), 0.5] for time in times],
    "frame": lambda times: pd.DataFrame({"time": times, "x": 0.5}),
    "arrow": lambda times: pa.table({"time": times, "x": np.full(len(times), 0.5)}),
}


@pytest.mark.parametrize("form", FORMS)
def test_whole_numbers_above_2_to_the_53(form):
    with pytest.raises(ValueError, match="holds 17.*float64 rounds.*subtract"):
        solve(FORMS[form](NOW + STEPS), 2)
    with pytest.warns(RuntimeWarning, match="the proof is for the rounded values"):
        assert solve(FORMS[form](NOW + STEPS * (10**9 + 1)), 2).status == "optimal"
    with warnings.catch_warnings(action="error"):
        assert solve(FORMS[form](2**60 + STEPS * 1024), 2).status == "optimal"


def test_other_types_with_more_digits():
    with pytest.raises(ValueError, match="float64 rounds"):
        solve([Decimal(NOW + int(step)) / 10**9 for step in STEPS], 2)
    with pytest.raises(ValueError, match="float64 rounds"):
        ExactKMeans(2).fit((NOW + STEPS)[:, None])


@pytest.mark.parametrize("kind", ["text", "decimals", "parquet"])
def test_in_a_file(cli, tmp_path, kind):
    def solved(times):
        frame = pd.DataFrame({"time": times})
        if kind == "decimals":
            frame = frame.map(lambda time: f"{time // 10**9}.{time % 10**9:09}")
        (frame.to_parquet if kind == "parquet" else frame.to_csv)(tmp_path / "data", index=False)
        return cli("solve", tmp_path / "data", "-k", 2)

    status, _, err = solved(NOW + STEPS)
    assert status == 2 and "column 1 ('time') holds 17" in err
    status, _, err = solved(NOW + STEPS * (10**6 + 1))
    assert status == 0 and "the proof is for the rounded values" in err


def test_squares_that_underflow(tmp_path):
    points = np.append(np.array([0, 1, 10, 11]) * 1e-170, 1)[:, None]
    with pytest.raises(ValueError, match="differ by .*e-1(69|70).*too small for float64"):
        solve(points, 3)
    assert solve(np.append(points, [2, 4]), 3).objective == pytest.approx(0.5)
    with np.errstate(all="ignore"):
        parts = forger.certificate(np.random.default_rng(0), "tree", points, np.ones(5), 3)
    parts |= {"labels.npy": np.array([0, 1, 0, 1, 2]), "witnessed.npy": np.empty(0, int)}
    (tmp_path / "proof").write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="too small for float64"):
        verify(tmp_path / "proof", points)
