"""The report, in a real browser."""

import csv

import numpy as np
import pytest

from sossdp_ray import solve, sweep
from sossdp_ray.cli.generating import mixture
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
