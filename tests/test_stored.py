"""What each release stored still opens. tests/stored has a folder for each format version.

Its files were made from points.csv with k=4, the constraints beside it, and a node limit.
"cells" is a price bound that was stopped between the tasks of its cover, and "race" has several
searches. "line" is of the first column alone, and like "spectral" has no constraints.
"limits" and "remainders" have equal sizes in place of the constraints.
"types", "anchors" and "enumeration" are of version 4, with the constraints of GENERAL.
"kernel" and "cut" are of version 5, with the objectives of `with_pair_costs`.
"lattice" is of version 5 too. "streamed" has that, and the first checkpoint of streamed data.
"medoids" is of version 5, with the arguments of `with_medoids`.
"pickles" has the public classes, from points.csv alone.
Never write them again: add a folder when a version changes.
"""

import json
import pickle
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pyarrow import parquet

from sossdp_ray import (
    Balance,
    Density,
    FixedCenters,
    Outliers,
    Sizes,
    Status,
    solve,
    solve_dataset,
    solve_graph,
    solve_medoids,
    verify,
)
from tests.streaming.folders import table_of

STORED = Path(__file__).parent / "stored"
SAMPLES = pytest.mark.parametrize(
    "sample", sorted(str(path.relative_to(STORED)) for path in STORED.glob("v*/*"))
)
GENERAL = [
    Sizes(max=[5, 6, 7, 8]),
    FixedCenters([[0.5, 0.5]]),
    Outliers(2, 0.01),
    Balance(np.arange(24) % 2, 0.3),
    Density(0.6, 1),
]


def stored(sample):
    return STORED / sample, json.loads((STORED / sample / "result.json").read_text())


def test_stored_limits_verify_and_resume(tmp_path):
    folder, result = stored("limits")
    points = np.loadtxt(STORED / "points.csv", delimiter=",")
    checked = verify(folder / "certificate.zip", points)
    assert (checked.size_min, checked.size_max, checked.max_diameter) == (6, 6, 1)
    assert checked.lower_bound == pytest.approx(result["lower_bound"], rel=1e-6)
    shutil.copytree(folder / "checkpoint", tmp_path / "saved")
    limits = {"size_min": 6, "size_max": 6, "max_diameter": 1}
    resumed = solve(points, 4, **limits, checkpoint=tmp_path / "saved", node_limit=0)
    assert resumed.lower_bound == pytest.approx(result["lower_bound"]) != 0


@pytest.mark.parametrize("sample", ["types", "anchors", "enumeration"])
def test_stored_general_constraints_verify_and_resume(sample, tmp_path):
    folder, result = stored(sample)
    points = np.loadtxt(STORED / "points.csv", delimiter=",")[:, :2]
    shutil.copytree(folder / "checkpoint", tmp_path / "saved")
    again = solve(points, 4, constraints=GENERAL, checkpoint=tmp_path / "saved", node_limit=0)
    checked = verify(folder / "certificate.zip", points)
    assert (again.labels.tolist(), len(checked.constraints)) == (result["labels"], 5)
    for proved in (again, checked):
        assert proved.lower_bound == pytest.approx(result["lower_bound"], rel=1e-6) != 0


def with_pair_costs(sample):
    """The data, and what solves it."""
    points = np.loadtxt(STORED / "points.csv", delimiter=",")
    if sample == "kernel":
        return points, partial(solve, points, 4, kernel="rbf")
    graph = 1.0 * (np.abs(points[:, None] - points).max(axis=2) < 0.4) - np.eye(len(points))
    return graph, partial(solve_graph, graph, 4)


@pytest.mark.parametrize("sample", ["kernel", "cut"])
def test_stored_pair_costs_verify_and_resume(sample, tmp_path):
    folder, result = stored(sample)
    data, solving = with_pair_costs(sample)
    shutil.copytree(folder / "checkpoint", tmp_path / "saved")
    again = solving(checkpoint=tmp_path / "saved", node_limit=0)
    for proved in (again, verify(folder / "certificate.zip", data)):
        assert proved.labels.tolist() == result["labels"]
        assert proved.lower_bound == pytest.approx(result["lower_bound"], rel=1e-6) != 0


def as_parquet(folder):
    points = np.loadtxt(STORED / "points.csv", delimiter=",")
    parquet.write_table(table_of(points), folder / "points.parquet")
    return folder / "points.parquet"


def with_medoids(**options):
    points = np.loadtxt(STORED / "points.csv", delimiter=",")
    given = {"fixed_medoids": [0], "constraints": Outliers(2)}
    return solve_medoids(points, 4, "cityblock", **given, **options)


def test_stored_medoids_verify_and_resume(tmp_path):
    folder, result = stored("medoids")
    shutil.copytree(folder / "checkpoint", tmp_path / "saved")
    again = with_medoids(checkpoint=tmp_path / "saved", node_limit=0)
    assert again.medoids.tolist() == result["medoids"]
    for proved in (again, verify(folder / "certificate.zip", STORED / "points.csv")):
        assert proved.lower_bound == pytest.approx(result["lower_bound"], rel=1e-6) != 0


@pytest.mark.parametrize("sample", ["streamed/lattice", "streamed/auto"])
def test_a_stored_stream_verifies_and_resumes(sample, tmp_path):
    folder, result = stored(sample)
    shutil.copytree(folder / "checkpoint", tmp_path / "saved")
    options = {"standardize": True, "gap": 0.1, "node_limit": 0, "engine": "local"}
    again = solve_dataset(rows := as_parquet(tmp_path), 4, checkpoint=tmp_path / "saved", **options)
    for proved in (again, verify(folder / "certificate.zip", rows)):
        assert proved.lower_bound == pytest.approx(result["lower_bound"], rel=1e-6) != 0


def test_stored_remainder_cuts_prove_their_bound():
    folder, result = stored("remainders")
    points = np.loadtxt(STORED / "points.csv", delimiter=",")
    points[:9, 0] += 3  # a group of one and a half clusters
    checked = verify(folder / "certificate.zip", points)
    assert checked.lower_bound == pytest.approx(result["lower_bound"], rel=1e-6) != 0


@pytest.mark.parametrize(("sample", "columns"), [("line", 1), ("spectral", None), ("lattice", 2)])
def test_a_stored_proof_of_one_leaf_verifies_and_resumes(sample, columns, tmp_path):
    folder, result = stored(sample)
    values = np.loadtxt(STORED / "points.csv", delimiter=",")[:, :columns]
    shutil.copytree(folder / "checkpoint", tmp_path / "saved")
    again = solve(values, 4, checkpoint=tmp_path / "saved", node_limit=0)
    for proved in (again, verify(folder / "certificate.zip", values)):
        assert proved.lower_bound == pytest.approx(result["lower_bound"], rel=1e-6) != 0


@SAMPLES
def test_a_stored_certificate_proves_its_bound(sample):
    folder, result = stored(sample)
    checked = verify(folder / "certificate.zip", STORED / "points.csv")
    assert checked.objective == pytest.approx(result["objective"])
    assert checked.lower_bound == pytest.approx(result["lower_bound"])


@SAMPLES
def test_a_stored_checkpoint_resumes_whole(sample, cli, tmp_path):
    folder, result = stored(sample)
    shutil.copytree(folder / "checkpoint", tmp_path / "saved")
    command = [
        "solve",
        STORED / "points.csv",
        "-k",
        4,
        "--constraints",
        STORED / "constraints.txt",
        "--json",
    ]
    command += ["--checkpoint", tmp_path / "saved", "--certificate", tmp_path / "proof"]
    same = json.loads(cli(*command, "--node-limit", 0, "--out", tmp_path)[1])
    assert (same["labels"], same["nodes"]) == (result["labels"], result["nodes"])
    assert same["lower_bound"] == pytest.approx(result["lower_bound"])
    old, new = (parquet.read_table(place / "nodes.parquet") for place in (folder, tmp_path))
    assert new.select(old.column_names).to_pylist() == old.to_pylist()
    assert json.loads(cli(*command)[1])["status"] == "optimal"
    assert verify(tmp_path / "proof", np.loadtxt(STORED / "points.csv", delimiter=",")).gap <= 1e-4


@SAMPLES
def test_a_stored_result_serves_as_initial_labels(sample, cli):
    folder, result = stored(sample)
    judged = json.loads(
        cli("solve", STORED / "points.csv", "--initial-labels", folder / "result.json", "--json")[1]
    )
    assert judged["initial_objective"] == pytest.approx(result["objective"])
    assert result.keys() <= judged.keys()


def unpickled(name):
    return pickle.loads((STORED / "pickles" / f"{name}.pickle").read_bytes())


def test_a_pickled_estimator_predicts_and_fits_again():
    model, points = unpickled("estimator"), np.loadtxt(STORED / "points.csv", delimiter=",")
    labels, inertia = model.labels_.tolist(), model.inertia_
    assert model.predict(points).tolist() == labels
    assert model.fit(points).labels_.tolist() == labels
    assert model.inertia_ == pytest.approx(inertia)


def test_pickled_results_are_whole():
    result, sweep = unpickled("result"), unpickled("sweep")
    assert result.status is Status.OPTIMAL and result.to_dict()["k"] == 4
    assert result.node_log[0].kind == "tree" and result.history[-1].gap <= 1e-4
    assert [each.k for each in sweep] == [2, 3, 4] and "<svg" in sweep._repr_html_()
    assert sweep[2].objective == pytest.approx(result.objective)
    assert unpickled("verification").lower_bound == pytest.approx(result.lower_bound)
    assert b"sossdp_ray.problem" not in pickle.dumps(sweep)  # so that the solver's files may move
