"""From a table with text and gaps to a saved model, and from that to new rows' clusters."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.metrics.pairwise import haversine_distances
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from sossdp_ray import grouping, load_model, solve
from sossdp_ray.cli.parser import build_parser
from sossdp_ray.io import batches

MIXED = ["-k", 3, "--standardize", "--impute", "--categorical", "home,floor"]


@pytest.fixture
def customers(tmp_path):
    rng = np.random.default_rng(0)
    kind = np.arange(60) % 3
    frame = pd.DataFrame(
        {
            "name": [f"={number}" for number in range(60)],
            "age": rng.normal(30 + 15 * kind, 4).round(),
            "income": rng.normal(2000 + 900 * (kind == 1), 200).round(2),
            "home": np.array(["rent", "own", "own"])[kind].astype(object),
            "floor": rng.integers(3, size=60),
        }
    )
    frame.loc[[3, 4], "income"] = frame.loc[5, "home"] = None
    frame.to_csv(tmp_path / "customers.csv", index=False)
    return frame


def solved(cli, tmp_path, *options, data="customers.csv"):
    status, output, errors = cli(
        "solve", tmp_path / data, *options, "--out", tmp_path / "out", "--json"
    )
    assert status == 0, errors
    return json.loads(output), errors


def test_mixed_columns_are_prepared_as_scikit_learn_would(cli, tmp_path, customers):
    result, errors = solved(cli, tmp_path, *MIXED, "--certificate", tmp_path / "proof")
    numbers = make_pipeline(SimpleImputer(strategy="median"), StandardScaler())
    texts = make_pipeline(SimpleImputer(strategy="most_frequent"), OneHotEncoder())
    columns = make_column_transformer((numbers, ["age", "income"]), (texts, ["home", "floor"]))
    points = columns.fit_transform(pd.read_csv(tmp_path / "customers.csv"))
    assert result["objective"] == pytest.approx(solve(points, 3).objective, rel=1e-4)
    assert "2 lack income, 1 lack home" in errors and "home=own" in result["columns"]
    assert "imputed" in cli("verify", tmp_path / "proof", tmp_path / "customers.csv")[1]
    assert load_model(tmp_path / "out").predict(customers.dropna()).tolist() == [
        label for row, label in enumerate(result["labels"]) if row not in (3, 4, 5)
    ]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "json", "xlsx", "long.csv", "long.parquet"])
def test_the_solved_rows_get_their_own_labels_from_any_file(
    suffix, cli, tmp_path, customers, monkeypatch
):
    result, _ = solved(cli, tmp_path, *MIXED)
    if "long" in suffix:
        for name, size in {
            "WHOLE_UP_TO": 0,
            "START_BYTES": 600,
            "BATCH_BYTES": 500,
            "BATCH_NUMBERS": 90,
        }.items():
            monkeypatch.setattr(batches, name, size)
    kind = suffix.rpartition(".")[2]
    shuffled = customers[customers.columns[::-1]].assign(floor=customers.floor * 1.0, extra=1)
    shuffled = shuffled.rename(columns={"floor": "FLOOR"})
    getattr(shuffled, f"to_{kind.replace('xlsx', 'excel')}")(new := tmp_path / f"new.{suffix}")
    assert cli("predict", tmp_path / "out", new, "--out", tmp_path / "labelled.parquet")[0] == 0
    labelled = pd.read_parquet(tmp_path / "labelled.parquet")
    assert (labelled.cluster.tolist(), labelled.age.sum()) == (
        result["labels"],
        customers.age.sum(),
    )


def test_predict_says_what_it_does_with_gaps_and_new_categories(cli, tmp_path, customers):
    _, errors = solved(cli, tmp_path, "-k", 3, "--categorical", "home", "--drop-missing")
    assert "2 lack income, 1 lack home; --impute" in errors
    model = json.loads((path := tmp_path / "out/model.json").read_text())
    for cluster in model["clusters"]:
        cluster["name"] = f"=Équipe {cluster['number']}"
    path.write_text(json.dumps(model), encoding="utf-8-sig")
    (new := tmp_path / "new.csv").write_text("age,income,home,floor\n30,2000,boat,1\n45,,own,1\n")
    status, output, errors = cli("predict", tmp_path / "out", new)
    _, first, second = csv.reader(output.splitlines())
    assert (status, first[-1], second[-2:]) == (0, f"'=Équipe {first[-2]}", ["", ""])
    assert "new category in 'home'" in errors and "lack 'income', and get no cluster" in errors
    with pytest.warns(RuntimeWarning):
        assert load_model(path).predict(new).tolist() == [int(first[-2]), -1]
    new.write_text("age,home,floor\n30,own,1\n")
    assert "no column called 'income'" in cli("predict", tmp_path / "out", new)[2]
    new.write_text("age,income,home,floor\n30,2000,own,1\n31,2k5,own,1\n32,2100,own,1\n")
    assert "line 3" in cli("predict", tmp_path / "out", new)[2]
    assert "would replace an input" in cli("predict", tmp_path / "out", new, "--out", new)[2]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[:-9], "not valid JSON"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "upgrade"),
        (lambda text: text.replace('"center": [', '"center": [1,'), "each centre must have"),
        (lambda text: "[]", "not a model"),
    ],
)
def test_a_spoilt_model_is_refused(change, cause, tmp_path):
    text = (Path(__file__).parents[1] / "stored/model/model.json").read_text()
    (tmp_path / "model.json").write_text(change(text))
    with pytest.raises(ValueError, match=cause):
        load_model(tmp_path)


def test_the_stored_model_predicts():
    model = load_model(Path(__file__).parents[1] / "stored/model")
    assert model.predict({"home": ["own", "rent"], "age": [61, 24]}).tolist() == [1, 0]
    assert model.names == ["young", "cluster 1"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--columns", "age,home"], "holds text: --categorical"),
        (["--columns", "age,income"], "--impute"),
        (["--latlon", "income,age", "--drop-missing"], "no latitude"),
        (["--latlon", "age"], "two columns"),
        (["--latlon", "age,floor", "--standardize"], "no column can be scaled"),
    ],
)
def test_a_refusal_names_the_way_on(options, cause, cli, tmp_path, customers):
    assert cause in cli("solve", tmp_path / "customers.csv", "-k", 2, *options)[2]


def test_places_across_the_date_line_and_the_pole(cli, tmp_path):
    places = np.array(
        [[-17, 179.9], [-17, -179.9], [89.9, 0], [89.9, 180], [89.9, 90], [89.9, -90]]
    )
    pd.DataFrame(places[:, ::-1], columns=["lng", "lat"]).to_csv(
        tmp_path / "places.csv", index=False
    )
    options = ["-k", 2, "--latlon", "lat,lng", "--certificate", tmp_path / "proof"]
    result, _ = solved(cli, tmp_path, *options, data="places.csv")
    km = haversine_distances(np.radians(places)) * 6371.0088
    assert result["objective"] == pytest.approx(km[0, 1] ** 2 / 2 + km[2, 3] ** 2, rel=1e-4)
    assert np.abs(result["centers"]).ravel()[:3] == pytest.approx([17, 180, 90], abs=1e-3)
    assert cli("verify", tmp_path / "proof", tmp_path / "places.csv")[0] == 0
    assert load_model(tmp_path / "out").predict({"lat": [-16, 80], "lng": [-170, 5]}).tolist() == [
        0,
        1,
    ]
    statuses = [
        cli("solve", tmp_path / "places.csv", *options, "--max-diameter", km[2, 3] + step)[0]
        for step in (0.001, -0.001)
    ]
    assert statuses == [0, 1]
    assert "--latlon 2,1 measures in km" in cli("solve", tmp_path / "places.csv", "-k", 2)[2]


@pytest.mark.parametrize("processes_from", [99, pytest.param(1, marks=pytest.mark.slow)])
def test_each_group_is_solved_whatever_the_others_do(
    processes_from, cli, tmp_path, customers, monkeypatch
):
    monkeypatch.setattr(grouping, "PROCESSES_FROM", processes_from)
    customers.loc[0, "floor"] = 7
    customers.loc[[1, 2, 6], ["floor", "age"]] = 8
    customers.to_csv(tmp_path / "customers.csv", index=False)
    options = ["--columns", "age", "--group-by", "floor", "--certificate", tmp_path / "proof"]
    result, errors = solved(cli, tmp_path, "-k", 2, *options)
    groups = {group["group"]: group for group in result["groups"]}
    for floor in range(3):
        alone = solve(customers.age[customers.floor == floor], 2).objective
        assert groups[str(floor)]["objective"] == pytest.approx(alone)
    assert "number of points, 1" in groups["7"]["remark"] and "distinct" in groups["8"]["remark"]
    assert "4 of 4 groups" in errors and len(pd.read_csv(tmp_path / "out/groups.csv")) == 5
    labels = pd.read_csv(tmp_path / "out/clusters.csv").cluster.fillna(-1)
    with pytest.warns(RuntimeWarning, match="4 of the rows are in no group"):
        assert load_model(tmp_path / "out").predict(customers).tolist() == labels.tolist()
    assert "group 1" in cli("verify", tmp_path / "proof-group1", tmp_path / "customers.csv")[1]


def test_the_rows_may_be_written_as_parquet_or_left_out(cli, tmp_path, customers):
    result, _ = solved(cli, tmp_path, *MIXED, "--labels-only")
    written = pd.read_csv(tmp_path / "out/clusters.csv").to_dict("list")
    assert written == {"row": list(range(60)), "cluster": result["labels"]}
    solved(cli, tmp_path, *MIXED, "--format", "parquet")
    written = pd.read_parquet(tmp_path / "out/clusters.parquet")
    assert written.income.equals(customers.income) and written.name[0] == "=0"
    assert not (tmp_path / "out/clusters.csv").exists()


def test_every_option_has_help():
    commands = build_parser()._subparsers._group_actions[0].choices
    assert [(name, a.dest) for name, c in commands.items() for a in c._actions if not a.help] == []
