"""Limits on size, capacity, diameter and split, against enumeration and an integer solver."""

import contextlib
import io
import json
import math
import re
from unittest import mock

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist, pdist

from sossdp_ray import ExactKMeans, UnsoundError, solve, sweep, verify
from sossdp_ray.certificate import sizes as checked
from sossdp_ray.heuristics.transport import transported
from sossdp_ray.problem.arrays import NO_PAIRS, components
from sossdp_ray.problem.constraints.min_split import MinSplit
from sossdp_ray.problem.far_pairs import FarPairs
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from tests import oracle
from tests.certificates import agree, leaves, mangled, packed, unpacked

TRIES = settings().max_examples
LIMITED = st.builds(oracle.limited, oracle.cases(must=1, cannot=2), oracle.seeds)


@pytest.mark.parametrize("method", ["auto", "tree", "prices", "subsets"])
@oracle.often_tight(0.5)
@settings(max_examples=TRIES // 2)
@given(case=LIMITED)
def test_against_enumeration(tight, method, case, tmp_path_factory):
    path, is_whole = tmp_path_factory.mktemp("limits") / "proof", method == "auto"
    options = {"method": method, "node_limit": None if is_whole else 4, "certificate": path}
    try:
        result = solve(case.points, case.k, **case.options, **options)
    except ValueError:
        assert case.optimum == math.inf
        return
    oracle.check_result(result, case)
    agree(verify(path, case.points), result)
    assert not is_whole or result.status in ("optimal", "infeasible")
    tight(result.lower_bound, case.optimum if result.nodes else 0)


def test_iris_in_three_fifties(iris, tmp_path):
    for method in ("tree", "prices"):
        result = solve(iris, 3, size_min=50, size_max=50, method=method, certificate=tmp_path / "c")
        assert (result.status, np.bincount(result.labels).tolist()) == ("optimal", [50] * 3)
        assert result.objective == pytest.approx(81.2778, rel=1e-6)
        agree(verify(tmp_path / "c", iris), result)


@pytest.mark.parametrize("method", ["tree", "prices"])
def test_a_capacity_enters_the_bound(method, tmp_path):
    rng = np.random.default_rng(0)
    points, loads = rng.lognormal(size=(80, 2)), rng.integers(1, 9, 80)
    limits = {"loads": loads, "size_max": 0.35 * loads.sum(), "certificate": tmp_path / "proof"}
    result = solve(points, 3, **limits, method=method, gap=0.02)
    assert result.status == "optimal" and result.lower_bound > 1.2 * solve(points, 3).objective
    agree(verify(tmp_path / "proof", points), result)


def test_prices_keep_limits_on_the_widest_axes_of_many(tmp_path):
    rng = np.random.default_rng(0)
    points = (rng.lognormal(size=(10, 12)) / 2.0 ** np.arange(12)) @ rng.normal(size=(12, 20))
    options = {"method": "prices", "checkpoint": tmp_path, "certificate": tmp_path / "proof"}
    for _ in range(2):
        result = solve(points, 2, size_max=5, **options, gap=1e-6, node_limit=1)
        agree(verify(tmp_path / "proof", points), result)
    assert unpacked(tmp_path / "proof")["basis.npy"].shape[1] < 12
    free, best = oracle.optimum(points, 2), oracle.optimum(points, 2, size_max=5)
    assert 1.05 * free < result.lower_bound <= best


def test_prices_prove_equal_sizes_with_minor_axes_left_free(tmp_path):
    rng = np.random.default_rng(1)
    points = rng.lognormal(size=(12, 12)) * np.append([1, 1], np.full(10, 0.03))
    options = {"method": "prices", "certificate": tmp_path / "proof"}
    result, best = solve(points, 2, size_max=6, **options), oracle.optimum(points, 2, size_max=6)
    assert result.status == "optimal" and result.lower_bound <= best
    agree(verify(tmp_path / "proof", points), result)
    assert all(leaf["boxed.npy"] < 8 for leaf in leaves(unpacked(tmp_path / "proof")))


def test_prices_do_not_let_an_outlier_be_a_cluster_of_its_own():
    points = np.append(np.random.default_rng(0).normal(size=(119, 2)), [[60, 0]], axis=0)
    result = solve(points, 12, size_max=10, method="prices", gap=0.01, node_limit=1)
    assert result.status == "optimal"


def test_clarabel_agrees(iris):
    limits = {"size_min": 6, "size_max": 7, "node_limit": 1}
    ours, theirs = (solve(iris[:95:5], 3, **limits, backend=name) for name in ("admm", "clarabel"))
    assert theirs.lower_bound == pytest.approx(ours.lower_bound, rel=2e-3)


def test_a_limit_parts_equal_rows():
    assert solve([0, 0, 0, 0, 9], 2, size_max=3).objective == pytest.approx(40.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size_max": 2}, "k=2 clusters of size_max 2 hold 4, and the rows' total is 5"),
        ({"size_min": 3}, "k=2 clusters of size_min 3 need 6, and the rows' total is 5"),
        ({"size_min": 2, "size_max": 1}, "size_min is 2, which is above size_max, 1"),
        ({"size_max": 7, "loads": [1, 8, 1, 1, 1]}, "row 1 has the load 8, above size_max, 7"),
        ({"size_max": 3, "min_split": 1.5}, "row 0, with the 3 that must .* has the load 4"),
        ({"max_diameter": 2, "must_link": [(0, 3)]}, "rows 0 and 3 .* are 3 apart"),
        ({"min_split": 1.5, "cannot_link": [(0, 2)]}, "min_split 1.5, by the chain 0 - 1 - 2"),
        ({"loads": [1] * 5}, "loads count towards size_min and size_max"),
        ({"size_max": 9, "loads": [1, -1, 1, 1, 1]}, "loads at row 1 is -1"),
        ({"max_diameter": math.nan}, "max_diameter is nan"),
        ({"size_max": 3, "method": "line"}, "cannot keep"),
    ],
)
def test_limits_that_plainly_cannot_hold(options, message):
    with pytest.raises(ValueError, match=message):
        solve([0, 1, 2, 3, 9], 2, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"size_max": 67, "loads": np.full(100, 2)},
        {"size_max": 34.5, "loads": np.r_[np.full(4, 17.6), np.full(96, 0.1)]},
        {"max_diameter": 0.5},
        {"min_split": 0.5},
    ],
)
def test_other_impossible_ones_are_proved_so(options, tmp_path):
    points = oracle.uniform(100)
    assert solve(points, 3, **options, certificate=tmp_path / "proof").status == "infeasible"
    assert verify(tmp_path / "proof", points).lower_bound == math.inf


@given(oracle.seeds)
def test_counting_never_calls_a_feasible_packing_impossible(seed):
    rng = np.random.default_rng(seed)
    k, loads = rng.integers(2, 5), rng.integers(0, 9, 7) + rng.choice([0, 0.5]) + np.eye(7)[0]
    weights, labels = rng.uniform(0.1, 3, 7), rng.permutation(7) % k
    held, masses = np.bincount(labels, loads), np.bincount(labels, weights)
    assume(held.max() < loads.sum())  # or the limits cannot bind
    sizes = LinearLimit.tightened(loads, held.min(), held.max(), k)
    assert sizes.allows(labels, k) and not sizes.is_impossible(k)
    assert not checked.Sizes(loads, sizes.low, sizes.high).are_impossible(k)
    least, most = sizes.weight_range(weights, k)
    assert least <= masses.min() and masses.max() <= most < weights.sum() + 1e-6

    too_low = 0.99 * max(loads.sum() / k, loads.max())
    assert LinearLimit(loads, 0.0, too_low).is_impossible(k)
    assert checked.Sizes(loads, 0.0, too_low).are_impossible(k)


@pytest.mark.parametrize("unit", [1, 0.3])
@pytest.mark.parametrize("first", [1e4, 1e8, 1e15, 1e25])
def test_a_least_load_holds_beside_a_load_that_dwarfs_it(first, unit, tmp_path):
    points, loads = np.array([[0.0], [1], [2], [3], [4], [100]]), np.append(first, np.full(5, unit))
    options = {"loads": loads, "certificate": tmp_path / "proof"}
    result = solve(points, 2, size_min=2.5 * unit, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(5005))
    agree(verify(tmp_path / "proof", points), result)

    parts = unpacked(tmp_path / "proof") | {"labels.npy": np.array([0, 0, 0, 0, 0, 1])}
    (tmp_path / "forged").write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="too small"):
        verify(tmp_path / "forged", points)

    assert solve(points, 2, size_min=5.5 * unit, **options).status == "infeasible"
    assert verify(tmp_path / "proof", points).lower_bound == math.inf


def test_a_greatest_load_is_kept_to_the_last_unit(tmp_path):
    points = np.array([[0.0], [1], [2], [3], [4], [100]])
    limits = {"loads": np.append(1e15, np.ones(5)), "size_max": 1e15 + 1}
    result = solve(points, 2, **limits, certificate=tmp_path / "proof")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(oracle.optimum(points, 2, **limits))
    agree(verify(tmp_path / "proof", points), result)


@settings(max_examples=TRIES // 3)
@given(oracle.seeds, st.sampled_from(["tree", "prices"]))
def test_loads_of_any_sizes_against_enumeration(tmp_path_factory, seed, method):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("loads") / "proof"
    loads = np.round(10 ** rng.uniform(0, 1, 7), rng.choice([0, 9]))
    loads[: rng.integers(1, 3)] *= 10 ** rng.integers(4, 14)
    case, nodes = oracle.random_case(seed, 7, 3), 9 if method == "prices" else None
    case.limits = {"loads": loads, "size_min": rng.uniform(0.15, 0.45) * loads[2:].sum()}
    result = solve(
        case.points, 3, **case.options, method=method, node_limit=nodes, certificate=path
    )
    oracle.check_result(result, case)
    assert method == "prices" or result.status in ("optimal", "infeasible")
    assert result.lower_bound * (1 - 1e-6) <= verify(path, case.points).lower_bound <= case.optimum


@given(oracle.seeds)
def test_the_transport_is_as_cheap_as_a_linear_programmes(seed):
    rng = np.random.default_rng(seed)
    (n, k), low, high = (30, 4), rng.integers(0, 8), rng.integers(8, 12)
    squares, weights = rng.integers(9, size=(n, k)) + 2.0 * np.arange(k), rng.uniform(0, 2, n)
    instance = Instance(
        squares, weights, NO_PAIRS, k, LinearLimit.tightened(np.ones(n), low, high, k)
    )
    labels = transported(instance, squares, rng.normal(size=k) if seed % 2 else None)[0]
    costs, counts = squares * weights[:, None], np.tile(np.eye(k), n)
    limits = np.vstack([counts, -counts]), np.repeat([high, -low], k)
    best = linprog(costs.ravel(), *limits, np.eye(n).repeat(k, axis=1), np.ones(n)).fun
    assert instance.allows(labels) and costs[np.arange(n), labels].sum() == pytest.approx(best)


@given(oracle.seeds, st.sampled_from([2, 16]), st.floats(0.001, 0.1), st.sampled_from([0, 1e7]))
def test_a_split_joins_what_single_linkage_does(seed, d, quantile, outlier):
    points = oracle.uniform(60, seed, d)
    points[0] += outlier
    limit = 1.0001 * np.quantile(pdist(points), quantile)
    theirs = connected_components(cdist(points, points) < limit)[1]
    with mock.patch("sossdp_ray.problem.constraints.min_split.BLOCK_ROWS", 16):
        links = MinSplit(points, limit).links
    assert components(60, links).tolist() == theirs.tolist()
    assert len(links) == 60 - len(set(theirs))


@given(oracle.seeds, st.sampled_from([1, 3, 30]), st.sampled_from([0, 1e7]))
def test_a_diameter_is_broken_by_just_the_rows_that_have_a_far_partner(seed, d, origin):
    rng = np.random.default_rng(seed)
    points, labels = origin + rng.lognormal(size=(1500, d)), (rng.random(1500) < 0.1).astype(int)
    farthest = np.where(labels[:, None] == labels, cdist(points, points), 0).max(axis=1)
    limit = 1.000001 * np.quantile(farthest, rng.choice([0.5, 0.99, 1]))
    pairs = np.concatenate([NO_PAIRS, *FarPairs(points, np.arange(1500), limit).breaches(labels)])
    assert sorted(pairs[:, 0]) == np.flatnonzero(farthest > limit).tolist()


def test_the_heuristic_keeps_limits_on_large_data():
    rng = np.random.default_rng(0)
    points, loads = rng.normal(size=(6000, 2)), rng.lognormal(size=6000)
    capacity = 1.02 * loads.sum() / 6
    result = solve(points, 6, loads=loads, size_max=capacity, node_limit=0)
    assert np.bincount(result.labels, loads).max() <= capacity

    free = solve(points, 6, node_limit=0).labels
    limit = 0.97 * max(pdist(points[free == c]).max() for c in range(6))
    labels = solve(points, 6, max_diameter=limit, node_limit=0).labels
    assert max(pdist(points[labels == c]).max() for c in range(6)) <= limit


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tree", "prices"])
def test_no_altered_certificate_exceeds_the_optimum_under_its_own_limits(method, tmp_path):
    rng, path, strong = np.random.default_rng(0), tmp_path / "proof", 0
    points, loads = rng.lognormal(size=(8, 2)), rng.integers(1, 4, 8) + 0.5
    limits = {"loads": loads, "size_min": 0.44 * loads.sum(), "size_max": 0.54 * loads.sum()}
    solve(points, 2, **limits, method=method, node_limit=5, certificate=path)
    honest, free = path.read_bytes(), oracle.optimum(points, 2)
    for _ in range(2 * max(TRIES, 30)):
        parts = unpacked(io.BytesIO(honest)) | {"labels.npy": np.empty(0, int)}
        holder = rng.choice([parts, *filter(None, leaves(parts))])
        reals = [n for n, part in holder.items() if getattr(part, "dtype", None) == np.float64]
        name = rng.choice(reals)
        holder[name] = holder[name] * rng.choice(
            [0, 0.7, 0.97, 1, 1.03, 1.5, 1e9], holder[name].shape
        )
        if rng.random() < 0.3:  # the proof of tighter limits, passed off for these
            parts["limits.npy"] = parts["limits.npy"] * [rng.uniform(0, 1), rng.uniform(1, 2), 1, 1]
        path.write_bytes(packed(mangled(parts, rng) if rng.random() < 0.2 else parts))
        with contextlib.suppress(ValueError):
            proved = verify(path, points)
            stated = {name: getattr(proved, name) for name in (*limits, "max_diameter")}
            stated = {name: value for name, value in stated.items() if value is not None}
            best = oracle.optimum(points, proved.k, proved.weights, **stated)
            assert proved.lower_bound <= best * (1 + 1e-12)
            strong += proved.lower_bound > free
    assert strong


@pytest.mark.parametrize(
    ("limits", "fault"),
    [
        ([40, np.inf, np.inf, 0], "too small"),
        ([0, 61, np.inf, 0], "too large"),
        ([0, np.inf, 2, 0], "too wide"),
        ([0, np.inf, np.inf, 0.5], "too near"),
    ],
)
def test_the_checker_holds_the_labels_to_the_limits(iris, limits, fault, tmp_path):
    solve(iris, 3, certificate=tmp_path / "proof")
    added = {"limits.npy": np.array(limits), "loads.npy": np.ones(150), "near_links.npy": NO_PAIRS}
    (tmp_path / "proof").write_bytes(packed(unpacked(tmp_path / "proof") | added))
    with pytest.raises(UnsoundError, match=fault):
        verify(tmp_path / "proof", iris)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["tree", "prices"])
def test_a_checkpoint_resumes_only_under_its_own_limits(iris, method, tmp_path):
    options = {"method": method, "checkpoint": tmp_path, "certificate": tmp_path / "proof"}
    first = solve(iris, 3, size_max=52, **options, gap=0.05)
    for other in ({}, {"size_max": 53}, {"size_max": 52, "min_split": 0.1}):
        with pytest.raises(ValueError, match="other limits"):
            solve(iris, 3, **other, **options)
    last = solve(iris, 3, size_max=52, **options, gap=1e-3)
    assert last.status == "optimal" and last.lower_bound >= first.lower_bound
    agree(verify(tmp_path / "proof", iris), last)


def test_the_command_and_verify_state_them(cli, tmp_path):
    (tmp_path / "stops.csv").write_text("x,crates\n0,3\n1,3\n2,3\n9,1\n")
    solving = ["solve", tmp_path / "stops.csv", "-k", 2, "--json", "--certificate", tmp_path / "c"]
    result = json.loads(cli(*solving, "--loads", "crates", "--size-max", 6, "--max-diameter", 8)[1])
    assert (result["columns"], result["labels"]) == (["x"], [0, 0, 1, 1])
    out = cli("verify", tmp_path / "c", tmp_path / "stops.csv")[1]
    assert "size max     6\nmax diameter 8\nloads        from column 2 ('crates')" in out
    assert json.loads(cli(*solving, "--columns", "x", "--equal-sizes")[1])["labels"] == [0, 0, 1, 1]


def test_the_verdict_and_the_report_say_what_the_proof_is_under(cli, tmp_path):
    (tmp_path / "stops.csv").write_text("x,crates\n0,3\n1,3\n2,3\n9,1\n")
    solving = ["solve", tmp_path / "stops.csv", "-k", 2, "--loads", "crates", "--size-max", 6]
    _, out, notices = cli(*solving, "--out", tmp_path)
    assert "into 2 clusters that keeps the constraints is" in out
    assert "constraints: size max 6" in notices
    page = (tmp_path / "report.html").read_text()
    assert "The constraints: size max 6." in page
    assert re.findall(r"%\)</td><td>(\d+); at most 6<", page) == ["6", "4"]
    assert "that keeps" in solve([0, 1, 2, 9], 2, must_link=[(2, 3)]).verdict()
    assert "that keeps" not in solve([0, 1, 2, 9], 2).verdict()


def test_a_sweep_and_the_estimator(iris):
    assert [np.bincount(r.labels).max() for r in sweep(iris, [2, 3], size_max=75)] == [75, 62]
    loads = np.arange(150) % 3
    model = ExactKMeans(3, size_max=52, gap=0.01).fit(iris, loads=loads, cannot_link=[(60, 61)])
    assert np.bincount(model.labels_, loads).max() <= 52
    assert model.labels_[60] != model.labels_[61]
    with pytest.raises(ValueError, match="can keep all the constraints"):
        ExactKMeans(3, max_diameter=1).fit(iris)
