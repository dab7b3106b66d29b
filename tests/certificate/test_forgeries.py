"""Whatever the checker accepts is true in exact arithmetic, and what the solver writes passes."""

import io
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import settings

from sossdp_ray import Outliers, UnsoundError, solve, verify
from sossdp_ray.certificate import checking
from tests import exact, oracle
from tests.certificate import forger
from tests.certificates import mangled, packed, streams, unpacked

TRIES = settings().max_examples


def test_each_kind_of_proof_has_a_forger():
    assert forger.FORGERS.keys() >= checking.METHODS.keys()


@pytest.mark.parametrize("method", forger.FORGERS)
def test_no_forgery_proves_more_than_the_exact_optimum(method, tmp_path):
    strong = 0
    for seed in range(10 * TRIES):
        rng = np.random.default_rng(seed)
        try:
            with np.errstate(all="ignore"):
                points, weights, k = forger.problem(rng)
                parts = forger.certificate(rng, method, points, weights, k)
            (tmp_path / "proof").write_bytes(packed(parts))
            bound = verify(tmp_path / "proof", points).lower_bound
        except ValueError:  # refused, or the forger's own arithmetic failed
            continue
        outliers = int(parts.get("outliers.npy", [0])[0])
        best = exact.optimum(points, weights, k, outliers) if bound else 0
        assert Fraction(bound) <= best, f"seed {seed}"
        strong += 2 * bound > best
    assert strong >= TRIES // 30  # or the forger would be no threat


@pytest.mark.parametrize("method", checking.METHODS)
@oracle.often_tight(0.1)
def test_honest_proofs_verify_at_any_magnitude(tight, method, tmp_path):
    outliers = int(method in checking.KNOW_OUTLIERS)
    for seed in range(TRIES // (5 if outliers else 2)):
        rng = np.random.default_rng(seed)
        points, weights = rng.normal(size=(7, rng.integers(1, 4))), np.ones(7)
        points = points[:, : 1 if method == "line" else None]
        points[0] *= 10 ** rng.choice([0, 0, rng.uniform(0, 40)])
        points *= 10 ** rng.uniform(-105, 65)
        uneven = rng.choice([0, 1, 7])
        weights[:uneven] = 10 ** rng.uniform(-30, 30, uneven)
        options = {"method": method, "node_limit": rng.choice([0, 1, 9]), "weights": weights}
        options["constraints"] = [Outliers(1)] * outliers
        result = solve(points, 3, **options, certificate=tmp_path / "proof")
        bound = verify(tmp_path / "proof", points).lower_bound
        assert result.lower_bound * (1 - 1e-3) <= bound, f"seed {seed}"
        best = exact.optimum(points, weights, 3, outliers)
        assert Fraction(max(bound, result.lower_bound)) <= best
        if result.nodes and (method != "spectral" or points.shape[1] >= 3):  # else it proves 0
            tight(bound, float(best))


@pytest.mark.parametrize("method", ["tree", "subsets"])
def test_one_weight_may_be_1e24_times_the_rest(iris, method, tmp_path):
    weights = np.append(1e24, np.ones(39))
    solve(
        iris[::3][:40], 3, weights=weights, method=method, node_limit=3, certificate=tmp_path / "c"
    )
    assert verify(tmp_path / "c", iris[::3][:40]).weights[0] == 1e24


def test_a_price_search_with_no_cover_verifies_on_large_coordinates(iris, tmp_path):
    solve(iris * 1e40, 3, method="prices", node_limit=0, certificate=tmp_path / "proof")
    assert verify(tmp_path / "proof", iris * 1e40).lower_bound == 0


def test_a_subset_too_light_to_divide_by_is_refused(tmp_path):
    points = oracle.uniform(40)
    solve(points, 2, method="subsets", node_limit=2, certificate=tmp_path / "proof")
    parts = unpacked(tmp_path / "proof")
    parts["subset_weights.npy"][0] = 1e-250
    (tmp_path / "proof").write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="subset_weights holds 1e-250, outside 1e-45"):
        verify(tmp_path / "proof", points)


@pytest.mark.parametrize("method", sorted(checking.METHODS.keys() - checking.KNOW_OUTLIERS))
def test_a_mangled_certificate_is_refused_or_still_true(method, tmp_path):
    points, rng = oracle.uniform(9, d=1), np.random.default_rng(0)
    np.savetxt(tmp_path / "data", points)
    solve(points, 2, method=method, node_limit=9, certificate=tmp_path / "proof")
    honest, refused = (tmp_path / "proof").read_bytes(), 0
    for _ in range(3 * TRIES):
        parts = unpacked(io.BytesIO(honest))
        (tmp_path / "proof").write_bytes(packed(mangled(parts, rng)))
        try:
            checked = verify(tmp_path / "proof", tmp_path / "data")
        except ValueError:
            refused += 1
        else:
            assert checked.lower_bound <= oracle.optimum(points, checked.k, checked.weights)
    assert refused > TRIES


def test_prices_that_claim_far_more_than_their_cells_show_are_refused(tmp_path):
    """The optimum is 0.52, and each child of the root claims about 5."""
    points = np.array([[0.0, 0.0], [0.2, 1.0], [9.0, 100.0]])
    solve(points, 2, method="prices", certificate=tmp_path / "proof")
    parts = {name: part for name, part in unpacked(tmp_path / "proof").items() if "/" not in name}
    leaf = {"box.npy": np.array([[-1.0, -1.0], [10.0, 101.0]]), "boxed.npy": np.array([1])}
    leaf |= {"prices.npy": np.array([5.0, 0.001, 0.001]), **streams([255] * 4)}
    parts |= {
        "labels.npy": np.empty(0, int),
        "origin.npy": np.zeros(2),
        "basis.npy": np.eye(2),
        "members.npy": np.arange(3),
        "first_children.npy": np.array([1, -1, -1]),
        "boxes.npy": np.array([[[0.099, 0.49], [0.101, 1e20]]]),
        "counts.npy": np.array([1]),
        "witnessed.npy": np.array([1, 2]),
        "leaves/1.npz": leaf | {"levels.npy": np.array([0.0, 0.0])},
        "leaves/2.npz": leaf | {"levels.npy": np.array([5.1, -5.1])},
    }
    (tmp_path / "proof").write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="claim a bound that its cells do not show"):
        verify(tmp_path / "proof", points)
