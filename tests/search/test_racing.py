"""Whole solves in which several searches are alive."""

import time
import warnings

import numpy as np
import pytest

from sossdp_ray import solve, sweep, verify
from sossdp_ray.engine import local
from sossdp_ray.search import forecast
from sossdp_ray.system import machine
from tests import oracle
from tests.certificates import agree, unpacked

HARD = oracle.uniform(120, d=7)  # with k=5, the tree and the prices both take many tasks


@pytest.mark.slow
def test_a_seed_gives_the_same_solve_however_the_threads_are_timed(monkeypatch):
    run_task, delays = local.run_task, np.random.default_rng()

    def delayed(*arguments, **named):
        for report in run_task(*arguments, **named):
            time.sleep(delays.exponential(0.004))
            yield report

    def record():
        result = solve(HARD, 5, workers=2, node_limit=12)
        log = [node._replace(seconds=0) for node in result.node_log]
        return result.labels.tolist(), result.lower_bound, log

    monkeypatch.setattr(machine, "cores", lambda: 2)
    prompt = record()
    monkeypatch.setattr(local, "run_task", delayed)
    assert record() == prompt


@pytest.mark.slow
def test_a_checkpoint_holds_every_search_and_the_bound_only_rises(tmp_path):
    options, bounds = {"checkpoint": tmp_path / "saved", "certificate": tmp_path / "proof"}, []
    for method in ("prices", "tree", "auto", "subsets", "auto"):
        result = solve(HARD, 5, **options, method=method, node_limit=2)
        agree(verify(tmp_path / "proof", HARD), result)
        bounds += [result.lower_bound]
    assert bounds == sorted(bounds) and bounds[0] < bounds[-1]
    assert (np.diff([row.lower_bound for row in result.history]) >= 0).all()
    saved = unpacked(tmp_path / "saved/checkpoint.zip")["manifest.json"]["searches"]
    assert sorted(saved) == ["heuristic", "prices", "spectral", "subsets", "tree"]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(forecast, "FIRST_SECONDS", 0.0)


@pytest.mark.parametrize("call", [lambda x: solve(x, 4), lambda x: sweep(x, [3, 4])])
def test_a_long_call_with_no_limit_warns_once(call, iris, impatient):
    with pytest.warns(RuntimeWarning, match="`time_limit` or a wider `gap`") as caught:
        call(iris)
    assert len(caught) == 1


def test_one_with_a_limit_does_not_and_progress_says_where_it_stands(iris, impatient, capfd):
    with warnings.catch_warnings(action="error"):
        solve(iris, 4, time_limit=100)
        solve(iris, 4, progress=True)
    assert "Ctrl-C ends the solve and keeps its result" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("seconds", "words"), [(20, "less than a minute"), (600, "minutes away"), (1e9, "out of reach")]
)
def test_the_forecast_rounds_the_proved_gap_up(seconds, words):
    text = forecast.forecast(0.01201, 1e-3, seconds, is_constrained=False)
    assert "more than 1.3% better" in text and words in text


def test_a_verdict_gives_the_true_cause_of_a_memory_limit():
    result = solve(oracle.uniform(30, d=5), 3, method="subsets")
    assert result.status == "memory_limit"
    assert "Method 'subsets' can prove no more" in result.verdict()
    assert "memory" not in result.verdict()
