"""Each cut holds for every clustering, wherever it came from."""

from dataclasses import astuple, replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray.bounds.sdp.cuts.family import Separation
from sossdp_ray.bounds.sdp.cuts.pool import Cuts
from sossdp_ray.bounds.sdp.cuts.stars import Stars, violated_stars
from sossdp_ray.bounds.sdp.hildreth import projector
from sossdp_ray.bounds.sdp.model import build_model
from sossdp_ray.problem.arrays import NO_PAIRS, components
from sossdp_ray.problem.instance import Instance
from sossdp_ray.system.threads import ThreadPool
from tests import oracle


def separated(rng, weights, k):
    """The cuts found for a random sparse matrix, with random multipliers."""
    n = len(weights)
    factor = (rng.random((n, n)) * (rng.random((n, n)) < 0.3) / n).astype(np.float32)
    instance = Instance(np.zeros((n, 1)), weights, NO_PAIRS, k)
    model = build_model(instance, np.zeros(n), 1.0)
    cuts = Cuts.none(k).with_violated(Separation(factor @ factor.T, model, rng, ThreadPool(), 12))
    return cuts.with_multipliers(rng.random(len(cuts)))


def terms_of(cuts, weights, k):
    return cuts.terms(Instance(np.zeros((len(weights), 1)), weights, NO_PAIRS, k))


def excesses(cuts, weights, k, z):
    terms = terms_of(cuts, weights, k)
    return (
        np.diff(np.append(0, np.cumsum(terms.signs * z[terms.rows, terms.columns]))[terms.starts])
        - terms.limits
    )


@given(oracle.seeds, st.integers(2, 4), st.booleans())
def test_cuts_hold_for_every_clustering_also_after_a_merge(seed, k, merge):
    rng = np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-1, 1, 7)
    cuts = separated(rng, weights, k)
    if merge:
        names = components(7, rng.permutation(7)[None, :2])
        cuts, weights = cuts.renamed(names), np.bincount(names, weights)
    for labels in oracle.partitions(len(weights), k):
        assert (excesses(cuts, weights, k, oracle.z_matrix(labels, weights)) <= 1e-9).all()


def test_all_four_kinds_are_found():
    rng = np.random.default_rng(0)
    assert (
        min(np.sum([astuple(separated(rng, np.ones(12), 4).counts()) for _ in range(20)], axis=0))
        > 0
    )


def test_the_stars_found_are_violated_whatever_the_threads():
    factor = np.random.default_rng(0).random((60, 5), np.float32) ** 6
    z = factor @ factor.T
    stars, threaded = (
        violated_stars(z, np.ones(60), 4, np.random.default_rng(1), ThreadPool(count))
        for count in (1, 3)
    )
    cuts = replace(Cuts.none(4), stars=Stars(stars, np.zeros(len(stars))))
    assert len(stars) > 60
    assert (excesses(cuts, np.ones(60), 4, z) > 0).all()
    assert np.array_equal(stars, threaded)


def test_a_merge_renames_joins_and_drops():
    rows = np.array([[0, 3, 1, -1, -1], [0, 3, 2, -1, -1], [1, 3, 2, -1, -1]], np.int32)
    merged = Stars(rows, np.array([1.0, 2.0, 4.0])).renamed(np.array([0, 1, 1, 2]))
    assert merged.rows.tolist() == [[0, 2, 1, -1, -1]]
    assert merged.multipliers.tolist() == [3.0]


def test_cuts_with_no_multiplier_are_dropped():
    cuts = separated(np.random.default_rng(0), np.ones(9), 3)
    kept = np.arange(len(cuts)) % 2
    assert len(cuts.with_multipliers(kept * 1.0).active()) == kept.sum()


def test_sweeps_converge_to_the_projection():
    import cvxpy

    rng, k = np.random.default_rng(3), 3
    weights = rng.uniform(0.5, 2, 8)
    roots, cuts = np.sqrt(weights), separated(rng, weights, k)
    start = rng.normal(0.05, 0.2, (8, 8)).astype(np.float32)
    start += start.T
    terms, cap, scratch = terms_of(cuts, weights, k), np.zeros_like(start), np.zeros_like(start)
    sweeper = projector(terms, roots, np.zeros(len(cuts)), scratch)
    for _ in range(3000):
        sweeper.project(start, cap, scratch, 2)

    y = cvxpy.Variable((8, 8), symmetric=True)
    entries = cvxpy.multiply(
        terms.signs / (roots[terms.rows] * roots[terms.columns]), y[terms.rows, terms.columns]
    )
    rows = [
        cvxpy.sum(entries[a:b]) <= limit
        for a, b, limit in zip(terms.starts, terms.starts[1:], terms.limits, strict=False)
    ]
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y - start)), [y >= 0, *rows]).solve("CLARABEL")
    assert np.abs(cap).max() > 0.01
    np.testing.assert_allclose(np.maximum(start - cap, 0), y.value, atol=2e-4)
