"""The ADMM with a penalty for each point, against enumeration and an interior-point method."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray import solve, verify
from sossdp_ray.bounds.sdp import start
from sossdp_ray.bounds.sdp.admm import Admm
from sossdp_ray.bounds.sdp.model import build_model
from sossdp_ray.bounds.sdp.reference import Clarabel
from sossdp_ray.bounds.sdp.safe import safe_bound
from sossdp_ray.bounds.sdp.scaled import ScaledAdmm, admm_for
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.system.threads import ONE_THREAD
from tests import oracle
from tests.certificates import agree


def node(points, weights, k, low, high):
    """With a load of 1 for each point."""
    sizes = LinearLimit.tightened(np.ones(len(points)), low, high, k)
    instance, labels = Instance(points, weights, NO_PAIRS, k, sizes), np.arange(len(points)) % k
    begun = start.from_clustering(instance, labels, instance.cost(labels))
    return build_model(instance, begun.offsets, begun.scale), begun


def with_outliers(n, seed=0):
    points = np.random.default_rng(seed).normal(size=(n, 3))
    points[:2] *= [[300], [20]]
    return points


@oracle.often_tight(0.1)
@given(seed=oracle.seeds, iterations=st.sampled_from([8, 0, 1, 4, 20]))
def test_any_scales_give_a_valid_bound(tight, seed, iterations):
    rng = np.random.default_rng(seed)
    points, weights = with_outliers(9, seed), rng.uniform(1, 1.3, 9)
    admm = ScaledAdmm(*node(points, weights, 3, 2, 4), rng, ONE_THREAD, rng.lognormal(size=9))
    best = oracle.optimum(points, 3, weights, size_min=2, size_max=4)
    for _ in range(3):
        for _ in range(iterations):
            admm.iterate()
        bound = safe_bound(admm.model, admm.dual(), 0).bound
        assert bound <= best
        admm.refresh_cuts()
    tight(bound, best if iterations >= 8 else 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("low", "high"), [(6, 6), (5, 8)])
def test_it_agrees_with_clarabel_whatever_the_scales(seed, low, high):
    rng = np.random.default_rng(seed)
    model, begun = node(rng.lognormal(size=(18, 2)), np.full(18, 2.0), 3, low, high)
    admm = ScaledAdmm(model, begun, rng, ONE_THREAD, rng.uniform(0.6, 1.6, 18))
    for count in range(200):
        estimate = admm.run_round()
        if count == 10:
            admm.refresh_cuts()
    reference = Clarabel(model, begun, rng, ONE_THREAD)
    reference.cuts = admm.dual().cuts
    value = reference.run_round()
    assert len(reference.cuts.stars) and estimate == pytest.approx(value, rel=1e-3)
    assert value * (1 - 1e-3) <= safe_bound(model, admm.dual(), 1e-7).bound <= value * (1 + 1e-5)
    np.testing.assert_allclose(np.square(admm.factor).sum(), 3, atol=0.01)


def test_it_is_chosen_only_for_outliers_that_cannot_split_off():
    rng, ones = np.random.default_rng(0), np.ones(120)
    kinds = [
        type(admm_for(*node(points, ones, 4, low, 40), rng, ONE_THREAD))
        for points, low in (
            (with_outliers(120), 25),
            (with_outliers(120), 0),
            (rng.random((120, 3)), 25),
        )
    ]
    assert kinds == [ScaledAdmm, Admm, Admm]


def test_it_goes_on_in_another_process_as_it_would_have():
    model, begun = node(with_outliers(60), np.ones(60), 3, 18, 22)
    admm = admm_for(model, begun, np.random.default_rng(0), ONE_THREAD)
    for _ in range(4):
        admm.run_round()
        admm.refresh_cuts()
    moved = pickle.loads(pickle.dumps(admm))
    moved.resume(model, ONE_THREAD)
    np.testing.assert_allclose(moved.cap, admm.cap, rtol=1e-5, atol=1e-6)
    assert moved.run_round() == pytest.approx(admm.run_round(), rel=1e-4)


def test_a_proof_beside_outliers_gives_up_little_more_than_it_may():
    model, begun = node(with_outliers(400), np.ones(400), 20, 20, 20)
    admm = admm_for(model, begun, np.random.default_rng(0), ONE_THREAD)
    admm.run_round()
    tight, loose = (safe_bound(model, admm.dual(), loss).bound for loss in (1e-7, 1e-4))
    assert tight - loose <= 1.5e-4 * model.scale


def test_a_solve_with_far_outliers_has_a_sound_certificate(tmp_path):
    points, proof = with_outliers(90), tmp_path / "proof"
    result = solve(points, 6, size_max=15, method="tree", certificate=proof)
    assert result.status == "optimal"
    agree(verify(proof, points), result)
    assert solve(points, 6, size_max=15, method="prices").objective >= result.lower_bound
