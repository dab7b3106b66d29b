"""Each margin for rounding, the solver's and the checker's, against exact arithmetic.

`make mutations` removes them one at a time, and expects a test here to fail.
"""

import io
import zipfile
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray import solve
from sossdp_ray.bounds.prices import profit_bounds as solvers
from sossdp_ray.bounds.prices.frame import Frame
from sossdp_ray.bounds.sdp.cuts.pool import Cuts
from sossdp_ray.bounds.sdp.model import build_model
from sossdp_ray.bounds.sdp.safe import Dual, safe_bound
from sossdp_ray.certificate import profit_bounds, sdp
from sossdp_ray.certificate.errors import UnsoundError
from sossdp_ray.certificate.frame import Mapped
from sossdp_ray.certificate.points import Points, merge
from sossdp_ray.certificate.ranges import Arrays
from sossdp_ray.certificate.retired.profit_bounds import Leaves, highest_profit_bound
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.bound_map import BoundMap
from sossdp_ray.problem.errors import ImpossibleBoundError
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.shrinking import Shrunk, shrink
from tests import exact, oracle
from tests.certificates import packed


def arrays(**named):
    data = packed({f"{name}.npy": np.asarray(array) for name, array in named.items()})
    return Arrays(zipfile.ZipFile(io.BytesIO(data)), 1 << 20)


def below(value):
    """The greatest float that is no more than a rational."""
    return float(value) if Fraction(float(value)) <= value else np.nextafter(float(value), -np.inf)


@given(oracle.seeds, st.sampled_from([(0, 1), (1e13, 1), (0, 1e-161)]))
def test_merging_never_lifts_a_bound_too_far(seed, place):
    rng, (far, unit) = np.random.default_rng(seed), place
    points, weights = np.append(0.0, far + unit * rng.random(6))[:, None], np.ones(7)
    groups, labels = np.array([0, 1, 1, 1, 2, 2, 2]), np.array([0, 1, 1])
    truth = exact.cost(points, weights, labels[groups])
    shrunk = shrink(Instance(points, weights, NO_PAIRS, 2), groups)
    for_means = exact.cost(shrunk.instance.points, shrunk.instance.weights, labels)
    assert Fraction(shrunk.bounds.lift(below(for_means))) <= truth
    merger = merge(Points(points, weights, NO_PAIRS), groups)
    for_means = exact.cost(merger.means.coordinates, merger.means.weights, labels)
    assert Fraction(merger.bound(below(for_means))) <= truth


@given(oracle.seeds)
def test_nor_does_the_scatter_alone(seed):
    points, one = np.random.default_rng(seed).normal(size=(9, 2)), np.zeros(9, np.int64)
    truth = exact.cost(points, np.ones(9), one)
    assert Fraction(shrink(Instance(points, np.ones(9), NO_PAIRS, 1), one).bounds.lift(0)) <= truth
    assert Fraction(merge(Points(points, np.ones(9), NO_PAIRS), one).bound(0)) <= truth


@given(oracle.seeds, st.sampled_from([0, 1e9, 1e15]), st.sampled_from([0, 1e-9]))
def test_a_map_never_lifts_a_bound_too_far(seed, far, skew):
    rng, weights, one = np.random.default_rng(seed), np.ones(4), np.zeros(4, np.int64)
    points, origin = rng.normal(size=(4, 2)), far * rng.normal(size=2)
    basis = np.linalg.qr(rng.normal(size=(2, 2)))[0] + skew * rng.normal(size=(2, 2))
    truth = exact.cost(points, weights, one)
    mapped = Mapped.of(Points(points, weights, NO_PAIRS), arrays(origin=origin, basis=basis))
    assert Fraction(mapped.bound(below(exact.cost(mapped.x, weights, one)), 1)) <= truth


@given(oracle.seeds, st.sampled_from([0, 1e7]))
def test_nor_does_the_solvers_frame(seed, far):
    rng, weights, labels = np.random.default_rng(seed), np.ones(4), np.arange(4) // 2
    points = rng.normal(size=(4, 2)) + far * rng.normal(size=2) * labels[:, None]
    frame = Frame.of(Instance(points, weights, NO_PAIRS, 2), 3.0, NO_PAIRS)
    turned = below(exact.cost(frame.turn(points), weights / 4, labels))
    assert Fraction(frame.bounds.lift(turned)) <= exact.cost(points, weights, labels)


@given(oracle.seeds, st.sampled_from([np.float32, np.float64]))
def test_what_a_point_pays_in_a_cell_is_never_rounded_down(seed, precision):
    """After a few halvings, on the solver's block and on the checker's."""
    rng, members = np.random.default_rng(seed), np.arange(30)
    x, y, low, high = rng.normal(size=(30, 1)), rng.normal(size=30), [-2.3], [1.9]
    low, high, origin = np.array(low), np.array(high), np.array([-0.2])
    block, epsilon = np.empty((9, 32), precision), float(np.finfo(precision).eps)
    solvers.fill(block, members, x, np.ones(30), y, origin, low, high, epsilon)
    checked = profit_bounds.new_block(
        np.vstack([x.T, np.ones(30)]), 1, members, members, y, low, high
    )
    for step in range(4):
        middle = (low[0] + high[0]) / 2
        slope, high[0] = middle - high[0], middle
        solvers.narrowed(block, 1, 30, 3 + step, 4 + step, 0, slope, low[0] - origin[0])
        profit_bounds.narrow(checked, 30, 3 + step, 0, slope, low[0])
    at = exact.rational(x[:, 0])
    truth = exact.rational(y) + (at - Fraction(low[0])) * (Fraction(high[0]) - at)
    assert (exact.rational(block[7, :30] + block[2, :30]) >= truth).all()
    assert (exact.rational(checked[6, :30]) >= truth).all()


@given(oracle.seeds)
def test_no_entry_of_an_sdps_costs_is_rounded_up(seed):
    rng, roots = np.random.default_rng(seed), np.arange(1.0, 6)
    points = rng.normal(size=(5, 2))
    squares = np.square(exact.rational(points)[:, None] - exact.rational(points)).sum(axis=2)
    offsets = np.full(5, float(squares[0, 1]) / 2)  # so that the terms of an entry cancel
    truth = (squares - 2 * Fraction(offsets[0])) * exact.rational(np.outer(roots, roots)) / 2
    ours = build_model(Instance(points, roots**2, NO_PAIRS, 2), offsets, 1.0).cost
    weighted, cuts = Points(points, roots**2, NO_PAIRS), np.zeros((5, 5))
    theirs = sdp._costs(weighted, offsets, 1.0, cuts, 1e-14, last_squares=None)
    assert (exact.rational(ours) <= truth).all() and (exact.rational(theirs) <= truth).all()


@given(oracle.seeds, st.sampled_from([1, 1e6, 1e12]))
def test_the_highest_level_that_cholesky_accepts_proves_no_more_than_the_optimum(seed, size):
    """With one cluster the SDP is tight, and a large H leaves its value to rounding."""
    rng, weights = np.random.default_rng(seed), np.ones(4)
    points, offsets = rng.normal(size=(4, 1)), size * rng.normal(size=4)
    offsets -= offsets.mean()
    matrix = (np.square(points - points.T) - offsets - offsets[:, None]) / 2
    u, level = np.full(4, 0.5), -10.0 * size
    image = matrix @ u
    fixed = {"offsets": offsets, "slack": np.full(10, np.inf), "factor": np.empty((4, 0))}
    fixed |= {"stars": np.empty((0, 5), int), "cliques": np.empty((0, 2), int)}
    fixed |= {"star_multipliers": np.empty(0), "clique_multipliers": np.empty(0)}
    fixed |= {"shift": image - (u @ image + level * 1e4) / 2 * u}
    low, high, best = level * 2e4, 0.0, 0.0
    for _ in range(60):
        middle = (low + high) / 2
        try:
            leaf = arrays(scalars=[1.0, 1.0, middle], **fixed)
            low, best = middle, sdp.sdp_bound(Points(points, weights, NO_PAIRS), 1, leaf)
        except UnsoundError:
            high = middle
    truth = exact.cost(points, weights, np.zeros(4, int))
    assert Fraction(best) <= truth
    assert size > 1 or best > truth - 1e-6


@given(oracle.seeds, st.sampled_from([1, 1e6, 1e12]))
def test_nor_does_the_solvers_level(seed, size):
    rng, weights = np.random.default_rng(seed), np.ones(4)
    points, offsets = rng.normal(size=(4, 1)), size * rng.normal(size=4)
    model = build_model(Instance(points, weights, NO_PAIRS, 1), offsets, 1.0)
    dual = Dual(Cuts.none(1), np.full(10, 1e30, np.float32), np.eye(4, 3, dtype=np.float32))
    bound, truth = safe_bound(model, dual, 0).bound, exact.cost(points, weights, np.zeros(4, int))
    assert Fraction(bound) <= truth
    assert size > 1 or bound > truth - 1e-6


@given(oracle.seeds, st.sampled_from([0, 1e3]))
def test_a_version_2_cell_that_is_one_point_has_a_profit_bound_of_at_least_its_profit(seed, spread):
    rng = np.random.default_rng(seed)
    x, w, y = rng.normal(size=(9, 2)), rng.random(9), rng.exponential(3, 9)
    probes = np.array([[0, 0], [spread, spread]]) + rng.normal(size=2)
    margins = exact.rational(y) - np.square(exact.rational(x) - exact.rational(probes[0])).sum(
        axis=1
    )
    profit_bound = highest_profit_bound(
        x, w, y, Leaves(2, probes, np.zeros(2), np.ones(2), np.ones(2))
    )
    assert Fraction(profit_bound) >= exact.rational(w) @ np.maximum(margins, 0)


@pytest.mark.parametrize("method", ["tree", "subsets", "prices"])
def test_a_bound_above_a_known_clustering_is_an_error(method, iris, monkeypatch, cli, tmp_path):
    monkeypatch.setattr(Shrunk, "bounds", BoundMap(scale=3))
    with pytest.raises(ImpossibleBoundError, match="internal error.*nothing is proved"):
        solve(iris, 3, method=method, certificate=tmp_path / "proof")
    assert not (tmp_path / "proof").exists()
    np.savetxt(tmp_path / "data", iris)
    status, out, err = cli("solve", tmp_path / "data", "-k", 3, "--method", method)
    assert (status, out) == (3, "") and "internal error" in err
