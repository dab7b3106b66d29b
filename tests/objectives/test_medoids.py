"""k-medoids against enumeration, and what its checker makes of proofs, honest or not."""

import json
import math
from fractions import Fraction
from itertools import combinations
from unittest import mock

import numpy as np
import pytest
from hypothesis import settings
from scipy.spatial.distance import pdist, squareform
from sklearn.metrics.pairwise import haversine_distances
from sklearn.utils.estimator_checks import parametrize_with_checks

from sossdp_ray import (
    ExactKMedoids,
    Outliers,
    Sizes,
    UnsoundError,
    load_model,
    solve_medoids,
    sweep,
    verify,
)
from sossdp_ray.bounds.medoids.heuristic import SwapSearch
from sossdp_ray.bounds.medoids.parameters import params
from sossdp_ray.bounds.medoids.pricing import Pricer
from tests.certificates import agree, leaves, mangled, packed, unpacked

METRICS = [
    "sqeuclidean",
    "euclidean",
    "cityblock",
    "cosine",
    "seuclidean",
    "mahalanobis",
    "precomputed",
]
HARD = np.random.default_rng(6).random((22, 22))  # far from a metric, so its tree branches


def cost(matrix, medoids, weights=1, count=0, penalty=0):
    own = weights * matrix[:, list(medoids)].min(axis=1)
    savings = np.sort(np.maximum(own - weights * penalty, 0))[::-1]
    return own.sum() - savings[:count].sum()


def optimum(matrix, k, fixed=(), **options):
    sets = (each for each in combinations(range(len(matrix)), k) if set(fixed) <= set(each))
    return min(cost(matrix, each, **options) for each in sets)


@pytest.fixture
def proof(tmp_path):
    return tmp_path / "proof"


@pytest.mark.parametrize("metric", METRICS)
def test_the_optimum_is_proved(metric, proof):
    for seed in range(max(settings().max_examples // 6, 4)):
        rng = np.random.default_rng(seed)
        n, k = int(rng.integers(6, 13)), int(rng.integers(1, 5))
        data = rng.random((n, n)) if metric == "precomputed" else rng.normal(size=(n, 3))
        matrix = data if metric == "precomputed" else squareform(pdist(data, metric))
        weights = rng.choice([0, 1, 2.5], n) + np.eye(n)[0] if seed % 2 else np.ones(n)
        fixed = rng.permutation(n)[: min(seed % 3, k)]
        count, penalty = [(0, 0), (2, 0), (1, 0.1), (None, 0.3)][seed % 4]
        given = {
            "weights": weights,
            "fixed_medoids": fixed,
            "constraints": Outliers(count, penalty),
        }
        result = solve_medoids(data, k, metric, **given, certificate=proof)
        options = {"weights": weights, "count": count, "penalty": penalty}
        best = optimum(matrix, k, fixed, **options)
        assert (
            result.status == "optimal" and result.medoids[: len(fixed)].tolist() == fixed.tolist()
        )
        own = np.where(
            result.labels < 0, penalty, matrix[np.arange(n), result.medoids[result.labels]]
        )
        assert (
            result.objective
            == pytest.approx(weights @ own)
            == cost(matrix, result.medoids, **options)
        )
        assert 0.9999 * best - 1e-15 <= result.lower_bound <= best + 1e-15
        agree(verify(proof, data), result)


def test_the_tree_alone_finds_it_across_a_resume(proof, tmp_path, monkeypatch):
    monkeypatch.setattr(SwapSearch, "create", lambda *_: None)
    monkeypatch.setattr(params, "rounds_per_rounding", 10**6)
    options = {"checkpoint": tmp_path / "saved", "certificate": proof}
    first = solve_medoids(HARD, 4, "precomputed", node_limit=2, **options)
    agree(verify(proof, HARD), first)
    result = solve_medoids(HARD, 4, "precomputed", **options)
    assert (first.status, result.status) == ("node_limit", "optimal")
    assert (
        first.lower_bound
        < result.lower_bound
        <= optimum(HARD, 4)
        == pytest.approx(result.objective)
    )
    agree(verify(proof, HARD), result)


def test_screening_candidates_proves_the_same(proof, monkeypatch):
    points = np.random.default_rng(0).normal(size=(600, 2))
    whole = solve_medoids(points, 3, gap=0.01)
    for name, value in {"screened_from": 1e-5, "screen_work": 3e-5, "first_entries": 2e4}.items():
        monkeypatch.setattr(params, name, value)
    screen = mock.create_autospec(Pricer._screened_profits, side_effect=Pricer._screened_profits)
    monkeypatch.setattr(Pricer, "_screened_profits", screen)
    result = solve_medoids(points, 3, gap=0.01, certificate=proof)
    assert screen.called
    assert result.status == "optimal" and result.lower_bound <= whole.objective
    agree(verify(proof, points), result)


def test_no_single_swap_improves_the_heuristic_s_medoids():
    points = np.random.default_rng(0).normal(size=(80, 2))
    matrix = squareform(pdist(points))
    found = solve_medoids(points, 6, "euclidean", method="heuristic")
    swaps = ([*np.delete(found.medoids, out), row] for out in range(6) for row in range(80))
    assert min(cost(matrix, each) for each in swaps) == pytest.approx(found.objective)


def test_equal_rows_each_keep_their_cluster():
    result = solve_medoids(np.zeros((3, 2)), 3)
    assert (result.status, result.labels.tolist(), result.objective) == ("optimal", [0, 1, 2], 0)


def test_no_altered_proof_passes_the_optimum(proof):
    best = optimum(HARD, 4, count=1)
    solve_medoids(HARD, 4, "precomputed", constraints=Outliers(1), certificate=proof)
    honest = unpacked(proof)
    # With a poor clustering, only the proof itself stands between a forger and a false bound.
    honest |= {"medoids.npy": np.arange(4), "labels.npy": HARD[:, :4].argmax(axis=1)}
    accepted = 0
    for seed in range(2 * settings().max_examples):
        rng = np.random.default_rng(seed)
        proof.write_bytes(packed(honest))
        parts = unpacked(proof)
        for leaf in leaves(parts):
            leaf["prices.npy"] = leaf["prices.npy"] * rng.choice([1, 1.05, 1.5], 22)
        parts["closed.npy"] = np.append(
            np.setdiff1d(rng.permutation(22)[:12], parts["pivots.npy"]), parts["closed.npy"]
        )
        parts["closed_counts.npy"][0] += len(parts["closed.npy"]) - len(honest["closed.npy"])
        parts = (
            mangled(parts, rng)
            | {"weights.npy": np.ones(22), "outliers.npy": honest["outliers.npy"]}
            if seed % 2
            else parts
        )
        proof.write_bytes(packed(parts))
        try:
            checked = verify(proof, HARD)
            assert checked.lower_bound <= best or checked.criterion != "k-medoids"
            accepted += 1
        except ValueError:
            pass
    assert accepted


def test_a_proof_that_closes_the_best_medoid_still_counts_it(proof):
    worst = HARD.sum(axis=0).argmax()
    solve_medoids(HARD, 1, "precomputed", certificate=proof)
    only_the_worst = {
        "medoids.npy": np.array([worst]),
        "first_children.npy": np.array([1, -1, -1]),
        "pivots.npy": np.array([worst]),
        "closed.npy": np.delete(np.arange(22), worst),
        "closed_counts.npy": np.array([21]),
        "witnessed.npy": np.array([0, 1]),
        "leaves/0.npz": {"prices.npy": np.ones(22)},
        "leaves/1.npz": {"prices.npy": np.ones(22)},
    }
    proof.write_bytes(packed(unpacked(proof) | only_the_worst))
    assert verify(proof, HARD).lower_bound == pytest.approx(optimum(HARD, 1))


@pytest.mark.parametrize(
    ("forged", "fault"),
    [
        ({"medoids.npy": np.array([5, 5])}, "not k different"),
        ({"medoids.npy": np.array([0, 1])}, "lack a fixed"),
        ({"labels.npy": np.full(22, -1)}, "too many outliers"),
    ],
)
def test_a_clustering_that_breaks_the_problem_is_refused(forged, fault, proof):
    solve_medoids(HARD, 2, "precomputed", fixed_medoids=[5], certificate=proof)
    proof.write_bytes(packed(unpacked(proof) | forged))
    with pytest.raises(UnsoundError, match=fault):
        verify(proof, HARD)


def test_rounding_never_raises_a_bound(proof):
    for seed in range(12):
        matrix = np.random.default_rng(seed).random((9, 9))
        result = solve_medoids(matrix, 1, "precomputed", fixed_medoids=[0], certificate=proof)
        exact = sum(map(Fraction, matrix[:, 0]))
        assert 0.999 * exact < max(result.lower_bound, verify(proof, matrix).lower_bound) <= exact


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([[0, 1], [math.nan, 0]], {"metric": "precomputed"}, "NaN at row 1, column 0"),
        ([[0, -1], [1, 0]], {"metric": "precomputed"}, "row 0, column 1 is -1"),
        ([[0, 1, 2], [1, 0, 2]], {"metric": "precomputed"}, "square"),
        ([[0, 1], [1, 0], [0, 0]], {"metric": "cosine"}, "nan for rows 0 and 2"),
        (np.eye(3), {"metric": "nearness"}, "one of SciPy's"),
        ([[48.9, 2.4], [51.5, -0.1]], {"metric": "great_circle"}, "comes with --latlon"),
        (np.eye(3), {"fixed_medoids": [3]}, "names row 3"),
        (np.eye(3), {"fixed_medoids": [0, 1]}, "2 rows, but k is 1"),
        (np.eye(3), {"constraints": [Sizes(max=3)]}, "Sizes cannot be kept"),
        (np.eye(3), {"must_link": [(0, 1)]}, "cannot take `must_link`"),
    ],
)
def test_bad_input_is_named(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_medoids(data, 1, **options)


def test_a_sweep_of_medoids(iris):
    matrix = squareform(pdist(iris[::10], "cityblock"))
    results = sweep(iris[::10], [2, 3], metric="cityblock")
    assert [each.objective for each in results] == pytest.approx(
        [optimum(matrix, k) for k in (2, 3)]
    )
    assert 0 < results[0].indices["silhouette"] < 1


def test_depots_on_the_earth_from_the_command_line(cli, tmp_path, proof):
    places = np.random.default_rng(0).uniform([-80, -180], [80, 180], (9, 2))
    rows = [f"town{at},{lat},{lon}" for at, (lat, lon) in enumerate(places)]
    (data := tmp_path / "towns.csv").write_text("\n".join(["name,lat,lon", "lost,,", *rows]))
    options = ["--medoids", "--latlon", "lat,lon", "--fixed-medoids", 3, "--drop-missing", "--json"]
    status, output, _ = cli(
        "solve", data, "-k", 3, *options, "--out", tmp_path / "out", "--certificate", proof
    )
    result = json.loads(output)
    km = haversine_distances(np.radians(places)) * 6371.0088
    assert (status, result["objective"]) == (0, pytest.approx(optimum(km, 3, [2])))
    assert (result["medoids"][0], result["centers"][0]) == (3, pytest.approx(places[2]))
    predicted = load_model(tmp_path / "out").predict({"lat": places[:, 0], "lon": places[:, 1]})
    assert predicted.tolist() == result["labels"][1:]
    assert "<td>town2</td>" in (tmp_path / "out/report.html").read_text()
    assert "metric great_circle" in cli("verify", proof, data)[1]


@parametrize_with_checks([ExactKMedoids(n_clusters=2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
