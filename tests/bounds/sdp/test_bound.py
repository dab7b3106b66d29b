"""One node: its model, its ADMM, and the safe bound."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray.bounds.sdp import safe, start
from sossdp_ray.bounds.sdp.admm import Admm
from sossdp_ray.bounds.sdp.model import build_model
from sossdp_ray.bounds.sdp.parameters import params as sdp_params
from sossdp_ray.bounds.sdp.reference import Clarabel
from sossdp_ray.bounds.sdp.ritz import capped_simplex, leading, orthonormal, ritz_step
from sossdp_ray.bounds.sdp.safe import Dual, safe_bound
from sossdp_ray.problem.arrays import NO_PAIRS, components, unique_pairs
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.shrinking import shrink
from sossdp_ray.system.threads import ThreadPool
from tests import oracle
from tests.bounds.sdp.test_cuts import separated

positive = oracle.cases(weighings=("ones", "real", "wide"), must=0, cannot=4).filter(
    lambda c: c.k > 1
)


def node(case, rng):
    apart = unique_pairs(np.array(case.cannot_link, np.int64).reshape(-1, 2))
    instance = Instance(case.points, case.weights, apart, case.k)
    labels = rng.permutation(np.arange(len(instance)) % case.k)
    begun = start.from_clustering(instance, labels, instance.cost(labels) or 1.0)
    return build_model(instance, begun.offsets, begun.scale), begun


@given(positive, oracle.seeds, st.sampled_from([1e-3, 0.1, 30]), st.sampled_from([0, 1e-4]))
def test_any_multipliers_give_a_valid_bound(case, seed, size, loss):
    rng, n = np.random.default_rng(seed), len(case.points)
    model, _ = node(case, rng)
    cuts = separated(rng, case.weights, case.k)
    cuts = cuts.with_multipliers(size * rng.normal(size=len(cuts)) * case.weights.min())
    slack = size * rng.normal(size=n * (n + 1) // 2).astype(np.float32)
    witness = safe_bound(model, Dual(cuts, slack, rng.normal(size=(n, 1)).astype(np.float32)), loss)
    assert witness.bound <= case.optimum


@oracle.often_tight(0.9)
@given(case=positive, seed=oracle.seeds, iterations=st.sampled_from([8, 0, 1, 4, 20]))
def test_a_few_iterations_give_a_valid_bound(tight, case, seed, iterations):
    rng = np.random.default_rng(seed)
    admm = Admm(*node(case, rng), rng, ThreadPool())
    for _ in range(4):
        for _ in range(iterations):
            admm.iterate()
        bound = safe_bound(admm.model, admm.dual(), 0).bound
        assert bound <= case.optimum
        admm.refresh_cuts()
    tight(bound, case.optimum if iterations >= 8 else 0)


def test_wrong_eigenvalues_cannot_raise_the_bound(monkeypatch):
    rng, case = np.random.default_rng(0), oracle.random_case(0, 9, 3)
    admm = Admm(*node(case, rng), rng, ThreadPool())
    admm.run_round()
    honest, lowest = safe_bound(admm.model, admm.dual(), 1e-4).bound, safe._lowest
    monkeypatch.setattr(safe, "_lowest", lambda *a: (lowest(*a)[0] + 0.3, lowest(*a)[1]))
    misled = safe_bound(admm.model, admm.dual(), 1e-4)
    assert misled.bound <= honest + 2e-4 * admm.model.scale <= case.optimum * 1.01


def test_multipliers_that_are_not_numbers_give_no_bound():
    rng = np.random.default_rng(0)
    model, begun = node(oracle.random_case(0, 6, 2), rng)
    assert (
        safe_bound(model, Dual(begun.cuts, np.full(21, np.nan, np.float32), begun.factor), 0)
        is None
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("with_cuts", "plain_rank"), [(False, 10), (True, 10), (True, 0.5)])
def test_admm_agrees_with_clarabel(seed, with_cuts, plain_rank, monkeypatch):
    monkeypatch.setattr(sdp_params, "plain_rank", plain_rank)
    rng = np.random.default_rng(seed)
    case = oracle.random_case(seed, 18, 3 + seed % 2, weighing="real", cannot=4)
    model, begun = node(case, rng)
    admm, reference = (
        Admm(model, begun, rng, ThreadPool()),
        Clarabel(model, begun, rng, ThreadPool()),
    )
    admm.run_round()
    if with_cuts:
        admm.refresh_cuts()
        reference.cuts = admm.cuts
    ours = []  # the ADMM does not rise steadily, and a node keeps its best bound
    for _ in range(15):
        for _ in range(10):
            admm.run_round()
        ours.append(safe_bound(model, admm.dual(), 1e-7).bound)
    value = reference.run_round()
    for bound in (max(ours), safe_bound(model, reference.dual(), 1e-7).bound):
        assert value * (1 - 2e-4) <= bound <= value * (1 + 1e-5)


@pytest.mark.parametrize("columns", [3, 200])
def test_the_cost_matrix_prices_a_clustering_from_just_below(columns):
    rng = np.random.default_rng(0)
    points, weights, labels = (
        rng.normal(size=(30, columns)),
        rng.uniform(1, 5, 30),
        np.arange(30) % 3,
    )
    points[labels == 0] += 1e7
    model = build_model(Instance(points, weights, NO_PAIRS, 3), rng.normal(size=30), 17.0)
    y = oracle.z_matrix(labels, weights) * np.outer(model.roots, model.roots)
    truth = oracle.cost(points, labels, weights)
    assert truth * (1 - 1e-9) <= model.unscaled((model.cost * y).sum()) <= truth


def test_a_merged_start_keeps_its_meaning():
    rng, case = np.random.default_rng(0), oracle.random_case(0, 9, 3, weighing="real")
    model, begun = node(case, rng)
    i, j = np.flatnonzero(begun.factor[:, 0])[:2]
    child = shrink(model.instance, components(9, np.array([[i, j]])))
    merged = start.merged(begun, model.instance, child.groups)
    after = build_model(child.instance, merged.offsets, merged.scale)
    before = model.unscaled((model.cost * (begun.factor @ begun.factor.T)).sum())
    assert after.unscaled(
        (after.cost * (merged.factor @ merged.factor.T)).sum()
    ) + child.scatter == pytest.approx(before, rel=1e-5)


@given(oracle.seeds)
def test_a_lowered_target_is_lifted_back_to_it(seed):
    points = np.append(0.0, 1e13 + np.random.default_rng(seed).random(6))[:, None]
    shrunk = shrink(Instance(points, np.ones(7), NO_PAIRS, 2), np.array([0, 1, 1, 1, 2, 2, 2]))
    assert shrunk.bounds.lift(shrunk.bounds.lower(2.0)) >= 2.0


@given(oracle.seeds, st.integers(1, 6))
def test_the_capped_simplex_is_the_nearest_point(seed, total):
    values = np.random.default_rng(seed).normal(size=9).astype(np.float32)
    kept = capped_simplex(values, float(total))
    assert kept.sum() == pytest.approx(total)
    assert (values - kept)[kept < 1 - 1e-9].max() <= (values - kept)[kept > 1e-9].min() + 1e-6


def test_ritz_steps_find_the_leading_eigenvalues():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 40)).astype(np.float32)
    matrix += matrix.T
    u = np.eye(40, 1, dtype=np.float32)
    basis = orthonormal(np.tile(rng.normal(size=(40, 6)).astype(np.float32), 2), u)
    np.testing.assert_allclose(basis.T @ basis, np.eye(6), atol=1e-5)
    for _ in range(100):
        values, space, rotation = ritz_step(matrix, u, basis)
        basis = leading(space, rotation, 6)
    np.testing.assert_allclose(values[-3:], np.linalg.eigvalsh(matrix[1:, 1:])[-3:], rtol=1e-4)


def test_a_new_penalty_keeps_the_iterate_and_the_dual(monkeypatch):
    rng = np.random.default_rng(0)
    admm = Admm(*node(oracle.random_case(0, 40, 3), rng), rng, ThreadPool())
    admm.run_round()

    def state():
        slack = np.minimum(admm.point, admm.cap)
        return admm.point - slack, admm.penalty * slack

    before, penalty = state(), admm.penalty
    monkeypatch.setattr(sdp_params, "plain_rank", 0.2)
    admm.refresh_cuts()
    assert admm.penalty > 3 * penalty
    np.testing.assert_allclose(state(), before, atol=1e-5)


@pytest.mark.parametrize("n", [5, 128, 300])
def test_the_blocked_cholesky_tells_definite_from_not(n):
    matrix = np.random.default_rng(n).normal(size=(n, n))
    matrix += matrix.T
    lowest = np.linalg.eigvalsh(matrix)[0]
    assert safe._is_positive_definite(matrix - (lowest - 1e-9) * np.eye(n), ThreadPool(2))
    assert not safe._is_positive_definite(matrix - (lowest + 1e-9) * np.eye(n), ThreadPool(2))
