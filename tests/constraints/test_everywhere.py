"""The general constraints on more rows, and through each way into the solver."""

import csv
import json
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from sossdp_ray import (
    Balance,
    Density,
    ExactKMeans,
    FixedCenters,
    Outliers,
    Sizes,
    solve,
    sweep,
    verify,
)
from tests.certificates import agree
from tests.constraints.cases import Case

LINE = np.array([0.0, 1, 2, 10, 11, 12, 100])[:, None]


def towns(n=120):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, 2)) + 5 * rng.integers(2, size=(n, 2))


def zones():
    stops = towns()
    loads = 1 + np.arange(len(stops)) % 4
    given = [Sizes(max=[60, 70, 90, 100], loads=loads), FixedCenters([[0, 0]]), Outliers(4)]
    return Case(stops, 4, np.ones(len(stops)), given)


def test_zones_are_proved_and_keep_their_limits(tmp_path):
    case = zones()
    result = solve(case.points, case.k, **case.options, gap=0.01, certificate=tmp_path / "proof")
    assert (result.status, result.method) == ("optimal", "types")
    assert case.costs(result.labels[None])[0] == pytest.approx(result.objective)
    assert result.centers[0].tolist() == [0, 0] and np.count_nonzero(result.labels == -1) == 4
    agree(verify(tmp_path / "proof", case.points), result)


def test_outliers_and_a_fixed_centre_are_proved_in_many_columns(tmp_path):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(120, 30)) + rng.normal(size=(3, 30))[np.arange(120) % 3]
    points[:5] *= 3
    stored = {"certificate": tmp_path / "proof", "checkpoint": tmp_path / "saved", "gap": 1e-3}
    given = [FixedCenters(points[5:6]), Outliers(5)]
    result = solve(points, 3, constraints=given, **stored)
    assert (result.status, result.method) == ("optimal", "anchors")
    assert np.flatnonzero(result.labels == -1).tolist() == [0, 1, 2, 3, 4]
    agree(verify(tmp_path / "proof", points), solve(points, 3, constraints=given, **stored))


def test_with_all_centres_fixed_it_is_an_assignment_problem():
    points = towns(60)
    sizes = [10, 20, 30]
    result = solve(points, 3, constraints=[FixedCenters(points[:3]), Sizes(sizes, sizes)])
    costs = cdist(points, points[:3].repeat(sizes, axis=0), "sqeuclidean")
    best = costs[linear_sum_assignment(costs)].sum()
    assert result.status == "optimal"
    assert result.lower_bound <= best == pytest.approx(result.objective, rel=1e-4)


@pytest.mark.parametrize(
    "given",
    [[Density(1.2, 3), Outliers(15)], [Balance(np.where(towns()[:, 0] > 1, "east", "west"), 0.2)]],
    ids=["density", "balance"],
)
def test_the_heuristic_keeps_them_on_more_rows(given):
    case = Case(towns(), 5, np.ones(120), given, {"cannot_link": [(0, 1), (2, 3)]})
    result = solve(case.points, case.k, **case.options, node_limit=0)
    assert case.costs(result.labels[None])[0] == pytest.approx(result.objective)


def test_a_checkpoint_resumes_only_under_its_own_constraints(tmp_path):
    case = zones()
    stored = {
        "checkpoint": tmp_path / "saved",
        "certificate": tmp_path / "proof",
        "method": "types",
    }
    first = solve(case.points, 4, **case.options, **stored, node_limit=2)
    again = solve(case.points, 4, **case.options, **stored, node_limit=0)
    assert (again.lower_bound, again.labels.tolist()) == (first.lower_bound, first.labels.tolist())
    further = solve(case.points, 4, **case.options, **stored, node_limit=2)
    assert further.lower_bound >= first.lower_bound > 0
    agree(verify(tmp_path / "proof", case.points), further)
    for other in ([], [*case.constraints[:2], Outliers(5)], [*case.constraints, Density(9, 1)]):
        with pytest.raises(ValueError, match="belongs to a problem with other"):
            solve(case.points, 4, constraints=other, checkpoint=tmp_path / "saved")


def test_a_sweep_scores_the_rows_that_are_kept():
    two, three = sweep(LINE, [2, 3], constraints=[Outliers(1)])
    assert (two.objective, three.objective) == pytest.approx((4, 2.5))
    assert two.indices == pytest.approx(sweep(LINE[:6], [2])[0].indices)


def test_the_estimator_keeps_the_numbers_of_the_clusters():
    model = ExactKMeans(2).fit(LINE, constraints=[FixedCenters([[12.0]]), Outliers(cost=50)])
    model = pickle.loads(pickle.dumps(model))
    assert model.labels_.tolist() == [1, 1, 1, 0, 0, 0, -1]
    assert (model.cluster_centers_.tolist(), model.inertia_) == ([[12], [1]], 57)


def test_sparse_rows_and_initial_labels():
    mine = [0, 0, 0, 1, 1, -1, 1]
    result = solve(sparse.csr_array(LINE), 2, constraints=Outliers(1), initial_labels=mine)
    assert result.objective == 4
    assert result.initial_objective == pytest.approx(2 + 3 * np.var([10, 11, 100]))


def test_one_range_for_all_is_the_released_shorthand(iris, tmp_path):
    listed = solve(iris, 3, constraints=[Sizes(50, 50)], certificate=tmp_path / "proof")
    assert listed.objective == pytest.approx(81.2778, abs=1e-4)
    assert verify(tmp_path / "proof", iris).size_max == 50


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([Sizes(max=[3, 3, 3])], "size_max has 3 numbers, but must have 1, or k=2"),
        ([Sizes(max=[2, 3])], "size_max 2, 3 hold 5, and the rows' total is 7"),
        ([Sizes(max=[2, 3]), Outliers(1)], "without the 1 heaviest is 6"),
        ([Sizes([1, 5], [9, 4])], "size_min of cluster 1 is 5, which is above size_max, 4"),
        ([Sizes()], "give one of those"),
        ([Outliers()], "give a count, or a cost above 0"),
        ([Outliers(-1)], "count of outliers is -1"),
        ([Outliers(1, np.nan)], "cost of an outlier is nan"),
        ([Outliers(1), Outliers(2)], "several Outliers"),
        ([FixedCenters([[0], [1], [2]])], "3 fixed centers, but k is 2"),
        ([FixedCenters([[0, 1]])], r"shape \(1, 2\)"),
        ([FixedCenters([[np.inf]])], "fixed center 0, column 0 is inf"),
        ([Balance(list("aaaaaab"), 0.1)], "group 'b' in each of 2 clusters.* only row 6"),
        ([Balance([*"aaabbb", None], 0.1)], "groups at row 6"),
        ([Balance(list("ab"), 0.1)], "one for each of 7 rows"),
        ([Balance(list("aaabbbb"), 10)], "a share from 0 to 1"),
        ([Density(1, 1)], "row 6 cannot have 1 neighbors within 1"),
        ([Density(1, 2), Outliers(3)], "rows 0, 2, 3, 5, 6 cannot have 2"),
        ([Density(500, 3)], "need 8 rows, and there are 7"),
        (["Outliers"], "one of Outliers, FixedCenters"),
    ],
)
def test_what_plainly_cannot_hold_is_refused_with_the_numbers(given, message):
    with pytest.raises(ValueError, match=message):
        solve(LINE, 2, constraints=given)


@pytest.fixture
def stops(tmp_path):
    rows = zip(LINE[:, 0], [5, 5, 5, 8, 8, 8, 0], ["<b>", "f"] * 3 + ["f"], strict=True)
    with (tmp_path / "stops.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["x", "y", "kind", "crates"], *([*row, 2] for row in rows)])
    return tmp_path / "stops.csv"


def test_a_balanced_column_is_spelt_as_a_categorical_one_may_be(cli, tmp_path):
    members = ["TRUE", "true", "?", "False", "false"]
    rows = "".join(f"{x},{member}\n" for x, member in zip([0, 1, 5, 10, 12], members, strict=True))
    (data := tmp_path / "members.csv").write_text("x,member\n" + rows)
    command = ["solve", data, "-k", 2, "--balance", "member", "--balance-within", 0, "--json"]
    status, _, error = cli(*command)
    assert status == 2 and "line 4" in error and "it has no group" in error
    assert json.loads(cli(*command, "--drop-missing")[1])["labels"] == [0, 1, None, 0, 1]


@pytest.mark.parametrize("depots", ["name,y,x\nMain,8,11\n", "11,8\n", "\ufeffx;y\r\n11;8\r\n"])
def test_the_command_line(cli, stops, depots, tmp_path):
    (tmp_path / "depots.csv").write_text(depots)
    command = ["solve", stops, "-k", 2, "--standardize", "--loads", "crates", "--size-max", "6,7"]
    command += ["--fixed-centers", tmp_path / "depots.csv", "--outliers", 1, "--density", "2,1"]
    command += ["--balance", "kind", "--balance-within", 0.3, "--certificate", tmp_path / "proof"]
    status, printed, _ = cli(*command, "--json", "--out", tmp_path)
    result = json.loads(printed)
    assert (status, result["status"], result["labels"]) == (0, "optimal", [1, 1, 1, 0, 0, 0, -1])
    assert np.ravel(result["centers"]) == pytest.approx([11, 8, 1, 5])
    page = (tmp_path / "report.html").read_text()
    shown = ["6; at most 7", ">fixed<", "outliers</td>", "&lt;b&gt;: 66.7% against 42.9%"]
    assert [text for text in shown if text not in page] == []
    status, printed, _ = cli(
        "verify", tmp_path / "proof", stops, "--labels", tmp_path / "clusters.csv"
    )
    stated = [
        "count 1; cost 0",
        "(11, 8)",
        "max 6, 7; loads from column",
        "groups from column",
        "radius 2",
    ]
    assert (status, [text for text in stated if text not in printed]) == (0, [])
    stops.write_text(stops.read_text().replace("<b>", "f", 1))
    assert "its groups differ" in cli("verify", tmp_path / "proof", stops)[2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--balance", "kind"], "give both"),
        (["--equal-sizes", "--outliers", 1], "--size-min and --size-max"),
        (["--fixed-centers", "wrong.csv"], "wrong.csv: it has the columns y, z"),
    ],
)
def test_the_command_line_names_what_is_wrong(cli, stops, options, message, monkeypatch):
    monkeypatch.chdir(stops.parent)
    (stops.parent / "wrong.csv").write_text("y,z\n1,2\n")
    status, _, errors = cli("solve", stops, "-k", 2, "--columns", "x,y", *options)
    assert status == 2 and message in errors


def test_a_row_with_no_group_is_named_or_dropped(cli, stops):
    stops.write_text(stops.read_text().replace(",f,", ",,", 1))
    command = ["solve", stops, "-k", 2, "--balance", "kind", "--balance-within", 0.4, "--json"]
    assert "line 3, column 3 ('kind'): it has no group" in cli(*command)[2]
    assert json.loads(cli(*command, "--drop-missing")[1])["labels"][1] is None
