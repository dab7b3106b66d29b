"""The spectral bound, against enumeration, singular values and an interior-point solver."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given

from sossdp_ray import UnsoundError, solve, verify
from sossdp_ray.bounds.spectral.bound import sign_multipliers, unexplained
from sossdp_ray.bounds.spectral.compression import Centred, Compressed
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.instance import Instance
from tests import oracle
from tests.certificates import agree, leaves, packed, unpacked


def unclamped(points, weights, k, groups):
    centred = Centred.of(Instance(points, weights, NO_PAIRS, k))
    compressed = Compressed.of(centred, groups)
    return centred.scatter * unexplained(compressed, sign_multipliers(compressed, k), k)


@oracle.often_tight(0.6)
@given(seed=oracle.seeds)
def test_no_grouping_gives_a_bound_above_the_optimum(tight, seed):
    rng = np.random.default_rng(seed)
    points, k = rng.normal(size=(8, rng.integers(1, 9))), rng.integers(1, 5)
    weights = 10 ** rng.uniform(-2, 2, 8)
    groups = np.unique(rng.integers(rng.choice([1, 4, 99]), size=8), return_inverse=True)[1]
    bound, best = unclamped(points, weights, k, groups), oracle.optimum(points, k, weights)
    assert bound <= best
    tight(bound, best)


@oracle.often_tight(0.3)
@given(case=oracle.cases())
def test_a_solve_holds_with_weights_and_links(tight, case):
    result = solve(case.points, case.k, **case.options, method="spectral")
    assert result.lower_bound <= case.optimum * (1 + 1e-12)
    tight(result.lower_bound, case.optimum if result.nodes else 0)


@pytest.mark.parametrize("k", [1, 2, 5])
def test_one_group_leaves_the_minor_singular_values(k):
    points = np.random.default_rng(k).normal(size=(40, 7)) * np.arange(1, 8)
    minor = np.linalg.svdvals(points - points.mean(axis=0))[k - 1 :]
    bound = unclamped(points, np.ones(40), k, np.zeros(40, int))
    assert bound == pytest.approx(minor @ minor, rel=1e-4)


def test_groups_of_one_point_come_near_the_peng_wei_relaxation():
    points, z = oracle.uniform(20, d=6), cp.Variable((20, 20), PSD=True)
    cost = cp.trace(points @ points.T @ (np.eye(20) - z))
    relaxed = cp.Problem(cp.Minimize(cost), [z >= 0, z.sum(axis=0) == 1, cp.trace(z) == 4])
    best = relaxed.solve("CLARABEL")
    assert 0.99 * best <= unclamped(points, np.ones(20), 4, np.arange(20)) <= best


def test_groups_raise_the_bound_across_a_checkpoint(tmp_path):
    points = oracle.uniform(900, d=8)
    options = {"method": "spectral", "checkpoint": tmp_path, "certificate": tmp_path / "proof"}
    plain, signed = solve(points, 4, **options, node_limit=1), solve(points, 4, **options)
    assert 0 < 1.05 * plain.lower_bound < signed.lower_bound
    assert (signed.method, signed.nodes) == ("spectral", 2)
    assert "can prove no more" in signed.cause
    agree(verify(tmp_path / "proof", points), signed)


def test_a_negative_multiplier_is_refused(tmp_path):
    points = oracle.uniform(30, d=6)
    solve(points, 3, method="spectral", certificate=tmp_path / "proof")
    parts = unpacked(tmp_path / "proof")
    leaves(parts)[0]["signs.npy"][0, 1] = -1e-3
    (tmp_path / "proof").write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="signs"):
        verify(tmp_path / "proof", points)


def test_it_gives_the_first_bound_on_a_large_wide_table():
    result = solve(oracle.uniform(10_000, d=30), 3, node_limit=1, workers=1)
    assert result.method == "spectral" and result.gap < 0.05


def test_too_many_columns_are_refused():
    with pytest.raises(ValueError, match="'spectral' handles at most 2048 columns"):
        solve(oracle.uniform(5, d=2049), 2, method="spectral")
