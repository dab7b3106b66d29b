"""The price bound, against enumeration and dynamic programming."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from sossdp_ray import solve, verify
from sossdp_ray.cli.generating import mixture
from sossdp_ray.driver import planning
from sossdp_ray.prices import tasks as price_task
from sossdp_ray.prices.cells import Cells, PricedPoints, measure
from sossdp_ray.prices.cover import Survey
from sossdp_ray.prices.profits import Profits
from sossdp_ray.proof.ceilings import Leaves, highest_ceiling
from sossdp_ray.system.threads import ThreadPool
from tests import oracle
from tests.certificates import agree

CLUSTERS = np.array(list(itertools.product([0.0, 1.0], repeat=9))[1:])  # of nine points
BLOBS = np.random.default_rng(0).normal(size=(1500, 3)) + 3 * np.eye(3).repeat(500, axis=0)


def random_market(rng, d):
    columns = rng.normal(size=(d, 9)) * 10 ** rng.uniform(-1, 0.5, (d, 1))
    return PricedPoints(
        columns, 10 ** rng.uniform(-1, 1, 9), rng.exponential(10 ** rng.uniform(-1, 1), 9)
    )


def best_cluster(priced):
    """What it earns, and its mean."""
    points, held = priced.columns.T, CLUSTERS * priced.weights
    means = held @ points / held.sum(axis=1)[:, None]
    earned = (held * (priced.prices - cdist(means, points, "sqeuclidean"))).sum(axis=1)
    return earned.max(), means[earned.argmax()]


@pytest.fixture
def shared_out(monkeypatch):
    """Every cover is shared out among a few tasks."""
    monkeypatch.setattr(price_task, "TASK_WORK", 1)
    monkeypatch.setattr(price_task, "TASKS", (4, 4))


@given(oracle.seeds, st.integers(1, 700), st.integers(1, 5), st.integers(1, 2))
def test_earnings_are_those_of_the_formula(seed, n, d, threads):
    rng = np.random.default_rng(seed)
    points, centres = rng.normal(size=(n, d)) + 1e4, rng.normal(size=(40, d)) + 1e4
    points[: n // 200] *= 1e3
    weights, prices, shares = rng.random(n), rng.exponential(2, n), rng.random(40)
    margins = prices - cdist(centres, points, "sqeuclidean")
    profits = Profits(points, weights, ThreadPool(threads))
    earned = profits.of(centres, prices)
    np.testing.assert_allclose(earned, np.maximum(margins, 0) @ weights, rtol=1e-4, atol=1e-4)
    served = profits.coverage(centres, prices, shares)
    assert (shares @ (margins > 1e-4) - 1e-4 <= served).all()
    assert (served <= shares @ (margins > -1e-4) + 1e-4).all()
    assert (profits.of(profits.climbed(centres, prices), prices) >= earned - 1e-3).all()


@given(oracle.seeds, st.integers(1, 4))
def test_no_cell_around_the_best_cluster_has_a_ceiling_below_its_earnings(seed, d):
    rng = np.random.default_rng(seed)
    priced = random_market(rng, d)
    best, mean = best_cluster(priced)

    def lengths():
        return rng.random((50, d)) * 10 ** rng.uniform(-4, 0.5, (50, 1))

    probes = mean + lengths() * rng.choice([-1, 1], (50, d))
    levels = best / priced.weights.sum() * 10 ** rng.uniform(-1, 1, 50)
    cells = Cells(mean - lengths(), mean + lengths(), rng.integers(d + 1, size=50), probes, levels)
    cells.low[~cells.is_boxed], cells.high[~cells.is_boxed] = -100, 100
    reading = measure(priced, cells)
    assert reading.profits.max() * (1 - 1e-9) <= best <= reading.ceilings.min()
    reaches = np.square(np.maximum(cells.high - probes, probes - cells.low))
    for at, q in enumerate(cells.boxed.tolist()):
        one, (level, width) = slice(at, at + 1), reading.witnesses[at, d:, None]
        leaf = Leaves(q, probes[one], reaches[one, :q].sum(axis=1), level, width)
        checked = highest_ceiling(priced.columns.T, priced.weights, priced.prices, leaf)
        assert best <= checked <= reading.ceilings[at] * (1 + 1e-9)


@given(oracle.seeds, st.integers(1, 4), st.sampled_from([0.5, 1.01]), st.sampled_from([1, 30, 1e5]))
def test_a_cover_holds_whatever_its_goal_and_room(seed, d, goal, most):
    priced = random_market(np.random.default_rng(seed), d)
    best = best_cluster(priced)[0]
    cover = Survey(priced, goal * best, 0.01 * best, bool).cover(Cells.whole(priced), most)
    assert best <= cover.ceiling
    assert most < 1e5 or cover.ceiling <= 1.021 * best


@given(oracle.cases())
def test_the_price_bound_is_never_above_the_enumerated_optimum(case):
    oracle.check_result(solve(case.points, case.k, **case.options, method="prices"), case)


@pytest.mark.parametrize(("k", "published"), [(2, 152.348), (3, 78.8514), (4, 57.2285)])
def test_nor_above_the_published_one(iris, k, published):
    result = solve(iris, k, method="prices", gap=1e-3)
    assert (result.status, result.method) == ("optimal", "prices")
    assert result.lower_bound <= published * (1 + 1e-5)


@pytest.mark.parametrize(
    "change",
    [lambda x: x, lambda x: x + 1e8, lambda x: x * 1e-9, lambda x: np.append(x, 1e4)],
)
def test_a_tight_gap_on_large_data_goes_to_prices_by_itself(change, tmp_path):
    values = change(np.random.default_rng(0).lognormal(size=3000))
    result = solve(values, 5, gap=1e-4, certificate=tmp_path / "proof")
    assert (result.status, result.method) == ("optimal", "prices")
    assert result.lower_bound <= oracle.line_optimum(values, 5) <= result.objective * (1 + 1e-6)
    agree(verify(tmp_path / "proof", values), result)


def test_weights_and_must_links_count_and_cannot_links_are_kept(tmp_path):
    weights = np.random.default_rng(0).integers(0, 4, 1500)
    links = {"must_link": [(0, 700), (1, 1400)], "cannot_link": [(2, 3)]}
    options = {"method": "prices", "gap": 0.01, "certificate": tmp_path / "proof"}
    result = solve(BLOBS, 3, weights=weights, **links, **options)
    assert result.status == "optimal"
    assert len(oracle.keeping(result.labels[None], **links)) == 1
    agree(verify(tmp_path / "proof", BLOBS), result)


def test_the_fit_finds_a_better_clustering_than_it_was_given(monkeypatch):
    values = np.random.default_rng(0).normal(size=1200) + np.repeat([0, 10, 20, 30], 300)
    poor = np.repeat([0, 1, 2, 3], [150, 150, 300, 600])
    monkeypatch.setattr("sossdp_ray.solving.first_clustering", lambda *anything: None)
    result = solve(values, 4, initial_labels=poor, method="prices")
    assert result.history[0].upper_bound > 5 * result.objective
    assert result.status == "optimal"
    assert result.objective == pytest.approx(oracle.line_optimum(values, 4), rel=1e-3)


def test_a_cover_proves_nothing_until_its_last_cell_and_resumes(shared_out, tmp_path):
    options = {"method": "prices", "checkpoint": tmp_path / "saved", "certificate": tmp_path / "c"}
    for nodes in (0, 1, 2):
        part = solve(BLOBS, 3, **options, node_limit=nodes)
        assert part.lower_bound == verify(tmp_path / "c", BLOBS).lower_bound == 0
    whole = solve(BLOBS, 3, **options)
    assert whole.status == "optimal"
    assert [record.kind for record in whole.node_log[:3]] == ["prices", "cell", "cell"]
    agree(verify(tmp_path / "c", BLOBS), whole)


def test_a_cover_makes_up_for_a_fit_that_misses_the_best_cluster(monkeypatch):
    values, survey = oracle.uniform(1000, d=1), price_task._Pricer._survey

    def deluded(pricer, slack):
        honest = survey(pricer, slack)
        return replace(honest, goal=honest.goal / 2)

    monkeypatch.setattr(price_task._Pricer, "_survey", deluded)
    result = solve(values, 4, method="prices", gap=0.01)
    assert 0.9 * result.objective < result.lower_bound <= oracle.line_optimum(values, 4)


def test_where_no_cover_is_affordable_subsets_go_on(monkeypatch):
    monkeypatch.setattr(planning, "CELLS", 1)
    monkeypatch.setattr(planning, "TIGHT_GAP", 1)
    result = solve(mixture(5000, 3, 0.5, 1), 3, gap=0.01)
    assert (result.status, result.method) == ("optimal", "subsets")
    assert result.node_log[0].kind == "prices"


def test_too_many_columns_are_refused():
    with pytest.raises(ValueError, match="at most 128 columns, and there are 129"):
        solve(oracle.uniform(200, d=129), 2, method="prices")
