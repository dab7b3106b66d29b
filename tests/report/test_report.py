"""The report, in a real browser."""

import csv
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from sossdp_ray import solve, solve_medoids, sweep, write_report
from sossdp_ray.cli.generating import mixture
from sossdp_ray.report import figures
from sossdp_ray.report.page import solve_page
from tests.bounds.prices.test_prices import two_rings
from tests.browser import chromium_page
from tests.io.test_files import read, saved

NASTY = "</text></svg><img src=x onerror=alert(1)> $\\frac$ 数"


@pytest.fixture
def page():
    with chromium_page() as opened:
        trouble = []
        opened.on("console", lambda message: trouble.append(message.text))
        opened.on(
            "request",
            lambda request: request.is_navigation_request() or trouble.append(request.url),
        )
        yield opened
        assert trouble == []


@pytest.mark.slow
def test_the_report_shows_clusters_bounds_and_tree(cli, page, tmp_path, iris):
    data = tmp_path / "<b>&amp;.csv"
    with data.open("w", newline="") as file:
        csv.writer(file).writerows([[NASTY, "y"], *iris[:, 2:]])
    cli("solve", data, "-k", 3, "--no-cuts", "--node-limit", 7, "--out", tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    assert page.inner_text("h1") == "<b>&amp;.csv, k=3"
    assert page.locator("h2").first.inner_text() == "The clusters"
    assert not page.locator("#bounds").is_visible()
    page.click("summary")
    assert page.inner_text("details tr:has-text('gap') td").endswith("%")
    assert page.inner_text("#verdict").startswith(
        "No clustering of these 150 points into 3 clusters is more than"
    )
    assert page.locator("#clusters [id^=points-] use").count() == 150
    assert len({dot.get_attribute("style") for dot in page.locator("#centres use").all()}) == 3
    assert page.locator("#gaps path").count() == 1
    assert {"100%", "10%"} <= set(page.locator("#bounds text").all_text_contents())
    assert page.locator("#profiles tr").count() == 4
    assert page.locator("#nodes use").count() == 7
    assert NASTY in page.locator("#clusters text").all_text_contents()
    assert page.locator("img, script, b").count() == 0
    assert all(chart.bounding_box()["height"] > 300 for chart in page.locator("svg").all())
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.slow
def test_the_sweep_report_has_an_elbow_with_its_band(cli, page, tmp_path, iris):
    np.savetxt(tmp_path / "iris.txt", iris)
    cli("sweep", tmp_path / "iris.txt", "-k", "2:4", "--gap", 0.05, "--out", tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    assert (page.locator("#objectives use").count(), page.locator("#band").count()) == (3, 1)
    assert "Silhouette suggests k=2" in page.inner_text("body")


@pytest.mark.parametrize(
    ("points", "k", "options"),
    [
        (np.ones((1, 3)), 1, {}),
        (np.arange(5.0)[:, None] * 1e-9 + 1, 5, {}),
        (np.eye(4), 1, {"cannot_link": [(0, 1)]}),
        (mixture(5000, 12, 0.1, 0), 12, {"node_limit": 2}),
        (mixture(5000, 3, 0.1, 0), 3, {"method": "prices"}),
        (mixture(5000, 3, 0.1, 0), 3, {"method": "prices", "node_limit": 0}),
        (two_rings(1), 5, {"method": "prices"}),
        (np.arange(9.0)[:, None], 3, {}),
        (np.eye(4) * 1e100, 2, {"time_limit": 0}),
    ],
)
def test_every_kind_of_result_has_a_page(points, k, options):
    result = solve(points, k, **options)
    text = solve_page("data", result, read(saved(lambda file: np.save(file, points))), [])
    assert result.verdict() in text
    assert "nan" not in text


def test_the_report_leads_with_what_sets_each_cluster_apart(cli, tmp_path):
    rows = "<i>Ann,20,50\nBo,22,51\nCy,24,49\nDi,70,50\nEd,74,50\n"
    (tmp_path / "people.csv").write_text("name,age,shoe\n" + rows)
    cli(
        "solve",
        tmp_path / "people.csv",
        "-k",
        2,
        "--columns",
        "age",
        "--standardize",
        "--out",
        tmp_path,
    )
    text = (tmp_path / "report.html").read_text()
    assert "<td>3&nbsp;(60%)</td><td>low age: 22 against 42</td><td>Bo<br>" in text
    assert "high age: 72 against 42" in text and "&lt;i&gt;Ann" in text
    assert 'id="tree"' not in text


def test_results_show_in_a_notebook(iris):
    results = sweep(iris, [3, 2])
    assert [result.k for result in results] == [3, 2]
    assert "<td>78.8514</td>" in results[0]._repr_html_()
    assert "<svg" in results._repr_html_()


@pytest.mark.slow
def test_a_map_has_north_up_and_equal_scales_across_the_date_line(cli, page, tmp_path):
    (tmp_path / "places.csv").write_text("lat,lon\n59.5,179\n59.5,-179\n60.5,179\n")
    cli("solve", tmp_path / "places.csv", "-k", 3, "--latlon", "lat,lon", "--out", tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    corner, east, north = (page.locator(f"#points-{c} use").bounding_box() for c in range(3))
    assert east["x"] - corner["x"] == pytest.approx(corner["y"] - north["y"], rel=0.01)
    assert north["y"] < corner["y"] == pytest.approx(east["y"])


def test_python_writes_the_report_with_curves_and_the_other_columns(tmp_path):
    hours = [f"h{hour}" for hour in range(8)]
    is_late = np.arange(20) % 2
    days = np.sin(np.arange(8) / 3 + 2 * is_late[:, None]) + np.linspace(0, 0.1, 20)[:, None]
    frame = pd.DataFrame(days, columns=hours).assign(cost=5.0 + is_late, kind=["<a>", "b"] * 10)
    write_report(solve(days, 2), frame, tmp_path / "report.html", columns=hours)
    text = (tmp_path / "report.html").read_text()
    assert "<em>cost</em></td><td>5.5</td><td>5</td><td>6</td>" in text
    assert "<td>&lt;a&gt; (100%)</td><td>b (100%)</td>" in text and 'id="curve-1"' in text
    with pytest.raises(ValueError, match="19 rows"):
        write_report(solve(days, 2), frame[1:], tmp_path / "report.html")


def test_a_report_from_python_draws_medoids_and_not_means(tmp_path, monkeypatch):
    drawing = mock.Mock(wraps=figures.clusters)
    monkeypatch.setattr(figures, "clusters", drawing)
    points = np.array([[0.5, 0], [1.5, 0], [5.5, 0], [40.5, 3]])
    write_report(solve_medoids(points, 2, "cityblock"), 10 * points, tmp_path / "report.html")
    assert drawing.call_args.args[2].tolist() == [[15, 0], [405, 30]]


def test_a_sweep_says_when_there_is_little_to_find(tmp_path):
    noise = np.random.default_rng(0).normal(size=(60, 8))
    write_report(sweep(noise, [2, 5], gap=0.2), noise, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "The scores disagree" in text and "The structure is weak" in text
