"""The lattice of rows in memory: its arithmetic, its search and its checker."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray import UnsoundError, solve, verify
from sossdp_ray.bounds.lattice.corners import Lattice
from sossdp_ray.bounds.lattice.parameters import params
from sossdp_ray.certificate.lattice import Corners, Shares
from tests import oracle
from tests.certificates import agree, mangled, packed, unpacked

BLOBS = np.random.default_rng(0).normal(size=(3000, 2)) + np.arange(3000)[:, None] % 3 * [4, 1]


def cost(points, weights, centres):
    return weights @ np.square(points[:, None] - centres).sum(axis=2).min(axis=1)


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(-4, 2), st.sampled_from([0, 1e6]))
def test_the_corners_cost_at_most_the_spread_more_than_the_rows(seed, d, exponent, offset):
    rng = np.random.default_rng(seed)
    points = np.round(rng.normal(size=(30, d)) * 8) / rng.choice([4, 7]) + offset
    weights = rng.choice([0, 1, 0.3], 30) + np.eye(30)[0]
    lattice = Lattice.of(points, weights, exponent).trimmed()
    shares = Shares.of(points, weights, exponent)
    corners = Corners(exponent, lattice.places, lattice.weights)
    for k in (1, 3):  # with one centre, nothing is lost
        centres = rng.normal(size=(k, d)) + offset
        on_corners = cost(lattice.corners, lattice.weights, centres)
        for bound in (lattice.bounds.lift(on_corners), corners.bound(on_corners, shares)):
            assert (1 - 1e-8) * (k == 1) <= bound / cost(points, weights, centres) <= 1


@pytest.mark.parametrize("d", [1, 2, 3])
def test_small_cases_against_enumeration(d, tmp_path):
    for seed in range(2):
        rng = np.random.default_rng(seed)
        points, weights = rng.normal(size=(9, d)), rng.choice([1, 2.5], 9)
        options = {"weights": weights, "method": "lattice", "gap": 0.03}
        result = solve(points, 3, **options, certificate=tmp_path / "proof")
        assert (result.status, result.method) == ("optimal", "lattice")
        assert 0.97 <= result.lower_bound / oracle.optimum(points, 3, weights) <= 1
        agree(verify(tmp_path / "proof", points), result)


def test_a_lattice_that_loses_too_much_is_refined_across_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(params, "loss_share", 300.0)
    options = {"method": "lattice", "checkpoint": tmp_path, "certificate": tmp_path / "proof"}
    first = solve(BLOBS, 3, **options, node_limit=1)
    assert solve(BLOBS, 3, **options, node_limit=0).lower_bound == first.lower_bound
    result = solve(BLOBS, 3, **options)
    assert (first.status, result.status) == ("node_limit", "optimal")
    assert 0 < first.lower_bound < result.lower_bound <= solve(BLOBS, 3).objective
    agree(verify(tmp_path / "proof", BLOBS), result)


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    proof = tmp_path_factory.mktemp("lattice") / "proof"
    solve(BLOBS[:300], 3, method="lattice", gap=0.03, certificate=proof)
    return proof


def test_the_corners_of_other_rows_are_refused(honest, tmp_path):
    proof = tmp_path / "proof"
    solve(0.9 * BLOBS[:300], 3, node_limit=0, certificate=proof)
    parts = unpacked(honest) | {"labels.npy": np.empty(0, int)}
    parts["manifest.json"]["points"] = unpacked(proof)["manifest.json"]["points"]
    proof.write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="weigh more than the rows give"):
        verify(proof, 0.9 * BLOBS[:300])


def test_a_mangled_proof_never_passes_the_optimum(honest, tmp_path):
    best = solve(BLOBS[:300], 3).objective
    refused = 0
    for seed in range(40):
        parts = unpacked(honest)
        problem = {
            name: parts[name] for name in ("weights.npy", "must_link.npy", "cannot_link.npy")
        }
        (tmp_path / "proof").write_bytes(
            packed(mangled(parts, np.random.default_rng(seed)) | problem)
        )
        try:
            checked = verify(tmp_path / "proof", BLOBS[:300])
            assert checked.k != 3 or checked.lower_bound <= best
        except ValueError:
            refused += 1
    assert refused
