"""Remainder cuts, against every clustering of a few points."""

import contextlib
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray import solve, verify
from sossdp_ray.bounds.sdp.cuts import remainders
from sossdp_ray.bounds.sdp.model import build_model
from sossdp_ray.certificate import sdp as checker
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from tests import oracle
from tests.certificate.test_margins import arrays
from tests.certificates import agree, leaves, packed, unpacked

N = 8
SETS = np.array(list(itertools.product([False, True], repeat=N))[1:-1])


def truly_shared(instance):
    """By set: the least of any clustering that keeps the limits."""
    least, weights = np.full(len(SETS), np.inf), instance.weights
    for tail in itertools.product(range(instance.k), repeat=N - 1):
        labels = np.array([0, *tail])
        if len(set(labels)) == instance.k and instance.allows(labels):
            clusters = np.eye(instance.k)[labels] * weights[:, None]
            shared = (SETS @ clusters) * (~SETS @ clusters) / clusters.sum(axis=0)
            least = np.minimum(least, shared.sum(axis=1))
    return least


def claimed(instance):
    """By the solver, and by the checker."""
    model, weights = build_model(instance, np.zeros(N), 1.0), instance.weights
    none, theirs = checker._Cuts(np.zeros((N, N)), 0.0, 0), []
    for each in SETS[::5]:
        leaf = arrays(sets=each[None].astype(np.uint8), set_multipliers=np.ones(1))
        cuts = checker._with_remainders(none, leaf, weights, instance.k, *model.weight_range)
        parted = np.outer(each * weights, ~each * weights)
        np.testing.assert_allclose(cuts.matrix, -np.tril(parted + parted.T))
        theirs.append(-cuts.right_side)
    return remainders.least_shared(model, SETS @ weights), np.array(theirs)


@given(oracle.seeds, st.integers(2, 3), st.booleans())
def test_every_clustering_keeps_every_cut(seed, k, has_loads):
    rng = np.random.default_rng(seed)
    weights, labels = rng.uniform(1, 1 + rng.random(), N), rng.permutation(N) % k
    loads = weights * rng.uniform(1, 1 + 0.2 * has_loads, N)
    held = np.bincount(labels, loads)
    sizes = LinearLimit.tightened(loads, held.min(), held.max(), k)
    instance = Instance(np.zeros((N, 1)), weights, NO_PAIRS, k, sizes)
    (ours, theirs), least = claimed(instance), truly_shared(instance)
    assert (ours <= least).all() and (theirs <= least[::5]).all()


@pytest.mark.parametrize(("k", "low", "high"), [(2, 4, 4), (4, 2, 2)])
def test_with_equal_sizes_some_clustering_meets_each(k, low, high):
    sizes = LinearLimit.tightened(np.ones(N), low, high, k)
    instance = Instance(np.zeros((N, 1)), np.ones(N), NO_PAIRS, k, sizes)
    (ours, theirs), least = claimed(instance), truly_shared(instance)
    np.testing.assert_allclose(ours, least, atol=1e-5)
    np.testing.assert_allclose(theirs, least[::5], atol=1e-5)


@pytest.mark.parametrize("backend", ["admm", "clarabel"])
def test_they_close_the_root_of_groups_that_do_not_fit_the_clusters(backend, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "proof"
    points = 0.1 * rng.normal(size=(12, 2)) + np.repeat([[0, 0], [5, 0]], 6, axis=0)
    options = {"method": "tree", "backend": backend, "node_limit": 1, "gap": 0.01}
    result = solve(points, 3, size_max=4, **options, certificate=path)
    assert result.status == "optimal" and result.objective > 20
    assert solve(points, 3, size_max=4, **options, cuts=False).gap > 0.5
    agree(verify(path, points), result)

    best, honest = oracle.optimum(points, 3, size_max=4), path.read_bytes()
    for _ in range(30):
        path.write_bytes(honest)
        parts = unpacked(path) | {"labels.npy": np.empty(0, int)}
        (leaf,) = leaves(parts)
        leaf["sets.npy"] = leaf["sets.npy"] ^ (rng.random(leaf["sets.npy"].shape) < 0.02)
        leaf["set_multipliers.npy"] = leaf["set_multipliers.npy"] * rng.choice([0.9, 1, 1.1, 9])
        path.write_bytes(packed(parts))
        with contextlib.suppress(ValueError):
            assert verify(path, points).lower_bound <= best
