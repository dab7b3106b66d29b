"""Graphs as people have them: in Python, in files, and too large for the SDP."""

import csv
import gzip
import json
from unittest import mock

import networkx as nx
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy import sparse

from sossdp_ray import Outliers, Sizes, solve, solve_graph, solving, verify
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.graphs import read_graph
from sossdp_ray.system import machine
from sossdp_ray.system.stopping import StoppedError

# Two triangles and a bridge: each has the volume 13 or 7, and one edge of weight 1 leaves it.
EDGES = [("a", "b", 2), ("a", "c", 2), ("b", "c", 2), ("c", "d", 1)]
EDGES += [("d", "e", 1), ("d", "f", 1), ("e", "f", 1)]
OPTIMUM = 1 / 13 + 1 / 7


def bridged(kind=nx.Graph):
    graph = kind()
    graph.add_weighted_edges_from(EDGES)
    return graph


def lines(pattern, edges=EDGES):
    return "".join(pattern.format(*edge) + "\n" for edge in edges)


@pytest.mark.parametrize("convert", [lambda g: g, nx.to_numpy_array, nx.to_scipy_sparse_array])
def test_each_kind_of_graph_gives_the_same_cut(convert, tmp_path):
    result = solve_graph(convert(bridged()), 2, certificate=tmp_path / "proof")
    assert (result.labels.tolist(), result.objective) == (
        [0, 0, 0, 1, 1, 1],
        pytest.approx(OPTIMUM),
    )
    assert verify(tmp_path / "proof", bridged()).criterion == result.criterion == "normalized cut"


@pytest.mark.parametrize("other", ["A", "a.", "\N{FULLWIDTH LATIN SMALL LETTER A}", "g"])
def test_names_that_look_alike_stay_apart_with_a_warning(other, tmp_path):
    (path := tmp_path / "edges").write_text(lines("{},{},{}", [*EDGES, (other, "b", 1)]))
    graph = read_graph(str(path), Reading())
    assert len(graph.network.names) == 7
    assert any("look alike" in note for note in graph.notes) == (other != "g")


def test_what_is_ignored_or_added_up_is_said():
    graph = bridged(nx.MultiDiGraph)
    graph.add_weighted_edges_from([("a", "a", 9), ("c", "d", 1), ("b", "a", 1)])
    graph.add_node("alone")
    with pytest.warns(RuntimeWarning) as heard:
        result = solve_graph(graph, 2)
    for word in ("directed", "repeated", "greater counts", "self-loops", "isolated"):
        assert sum(word in str(each.message) for each in heard) == 1
    assert result.objective == pytest.approx(2 / 14 + 2 / 8)
    assert (result.status, result.labels.tolist()) == ("optimal", [0, 0, 0, 1, 1, 1, 0])


def test_more_components_than_clusters_cut_nothing(tmp_path):
    graph = nx.disjoint_union_all([nx.cycle_graph(n) for n in (3, 200, 5, 4)])
    with pytest.warns(RuntimeWarning, match="4 components"):
        result = solve_graph(graph, 3, certificate=tmp_path / "proof")
    assert (result.status, result.objective, len(set(result.labels))) == ("optimal", 0, 3)
    assert verify(tmp_path / "proof", graph).gap == 0


def test_clusters_that_barely_touch_are_proved(tmp_path):
    graph = nx.ring_of_cliques(3, 8)
    for one, other in graph.edges:
        graph[one][other]["weight"] = 1.0 if one // 8 == other // 8 else 1e-14
    result = solve_graph(graph, 3, node_limit=5, certificate=tmp_path / "proof")
    assert result.status == "optimal"
    assert 0.9999 <= verify(tmp_path / "proof", graph).lower_bound / (6e-14 / 56) <= 1


@pytest.mark.parametrize(
    ("graph", "options", "cause"),
    [
        ([[0, 1], [2, 0]], {}, r"not symmetric.*\(0, 1\)"),
        ([[0, -1], [-1, 0]], {}, r"edge \(0, 1\).*negative"),
        ([[0, np.nan], [np.nan, 0]], {}, "is nan"),
        ([[0, 1, 1]], {}, "square"),
        (np.zeros((3, 3)), {}, "no edge"),
        (np.pad(1 - np.eye(2), (0, 1)), {"k": 3}, "vertices that have an edge, 2"),
        (np.pad(1 - np.eye(2), (0, 1)), {"size_max": 2}, "vertex 2 is isolated"),
        (1 - np.eye(3), {"objective": "min"}, "normalized or ratio"),
        (1 - np.eye(3), {"constraints": [Outliers(1)]}, "Outliers cannot be kept"),
        (1 - np.eye(3), {"constraints": [Sizes(max=[1, 2])]}, "Sizes that differ"),
        (np.ones((3, 3)), {"weights": [1, 2, 3]}, "solve_graph cannot take `weights`"),
    ],
)
def test_a_bad_graph_is_refused(graph, options, cause):
    with pytest.raises(ValueError, match=cause):
        solve_graph(graph, **{"k": 2} | options)


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        (np.eye(3), {"kernel": "gauss"}, "one of rbf"),
        (np.eye(3), {"gamma": 1}, "parameter of a kernel"),
        (np.eye(3), {"kernel": "linear", "gamma": 1}, "has none"),
        (np.eye(3), {"kernel": "rbf", "gamma": -1}, "gamma is -1"),
        (-np.eye(3), {"kernel": "chi2"}, "row 0, column 0"),
        (np.tri(3), {"kernel": "precomputed"}, "not symmetric"),
        (np.ones((3, 2)), {"kernel": "precomputed"}, "square"),
        (np.eye(3) * 1e40, {"kernel": "poly"}, "overflows"),
        (np.eye(3), {"kernel": "rbf", "max_diameter": 2}, "max_diameter cannot be kept"),
        (np.arange(2e5), {"kernel": "rbf"}, "320 GB"),
        (sparse.eye(10**6), {"kernel": "precomputed"}, "GB of memory"),
    ],
)
def test_a_bad_kernel_is_refused(points, options, cause):
    with pytest.raises(ValueError, match=cause):
        solve(points, 2, **options)


@pytest.mark.parametrize("limits", [{}, {"size_min": 900, "size_max": 900}])
def test_a_graph_beyond_the_sdp_gets_a_good_cut_and_no_bound(limits, monkeypatch):
    monkeypatch.setattr(machine, "MAX_NODE_POINTS", 1000)
    result = solve_graph(nx.grid_2d_graph(20, 90), 2, "ratio", **limits, engine="local")
    assert (result.status, result.lower_bound) == ("memory_limit", 0)
    assert result.objective <= 1.06 * 2 * 20 / 900  # a straight cut across the middle
    assert "No useful bound is proved" in result.verdict()


SAVED = {
    "plain": lines("{} {} {}"),
    "header": "Source,Target,Weight\n" + lines("{},{},{}"),
    "other header": "one;other;calls\n" + lines("{};{};{},0"),
    "comments": "# a network\n% of six\n" + lines("{}\t{}\t{}"),
    "frame": ",weight,type,source,target\n" + lines("0,{2},x,{0},{1}"),
    "both ways": lines("{0}, {1}, {2}\n{1}, {0}, {2}"),
    "repeats": lines('"{}" "{}"', EDGES + EDGES[:3]),
    "networkx": "\n".join(nx.generate_edgelist(bridged())),
    "gml": "\n".join(nx.generate_gml(bridged())),
    "gml values": "\n".join(nx.generate_gml(bridged())).replace("weight", "value"),
    "graphml": "\n".join(nx.generate_graphml(bridged())),
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("encode", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_a_file_gives_the_graph_however_it_was_saved(text, encode, tmp_path):
    (tmp_path / "graph").write_bytes(encode(text))
    network = read_graph(str(tmp_path / "graph"), Reading()).network
    assert network.names == list("abcdef")
    assert (network.adjacency == nx.to_numpy_array(bridged())).all()


def test_numbered_vertices_keep_their_numbers(tmp_path):
    banner = "%%MatrixMarket matrix coordinate pattern symmetric\n"
    parquet.write_table(pa.table({"u": [3, 2], "v": [2, 1]}), tmp_path / "parquet")
    texts = [banner + "3 3 2\n2 1\n3 2", "u v\n3 2\n2 1", "3.0e+00 2.0e+00\n2 1"]
    for number, text in enumerate(texts):
        (tmp_path / str(number)).write_text(text)
    for path in tmp_path.iterdir():
        network = read_graph(str(path), Reading()).network
        assert (list(network.names), network.adjacency.sum(axis=1).tolist()) == (
            [1, 2, 3],
            [1, 2, 1],
        )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no edge"),
        ("who,whom\n" + lines("{},{}"), "--header or --no-header"),
        (lines("{},{},{}") + "a,f\n", "line 8"),
        (lines("{},{},{}") + "a,f,-1\n", "line 8 has the weight '-1'"),
        (lines("{},{},{}") + "a,,1\n", "line 8 lacks a vertex"),
        (lines("{} {} {} 1999"), "--columns and --weights"),
        ("graph [ node [", "GML"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 0\n", "square"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause, cli, tmp_path):
    (tmp_path / "graph").write_text(text)
    status, _, errors = cli("cut", tmp_path / "graph", "-k", 2)
    assert status == 2 and cause in errors


def test_the_command_keeps_the_names_as_text(cli, tmp_path):
    graph, links, proof = tmp_path / "graph.csv", tmp_path / "links", tmp_path / "proof"
    graph.write_text(lines("{},{},{}").replace("a", "=<b>").replace("f", "Anne Li"))
    links.write_text("CL,Anne Li,e\n")
    options = ["--constraints", links, "--certificate", proof, "--out", tmp_path / "out"]
    status, output, _ = cli("cut", graph, "-k", 2, "--equal-sizes", "--json", *options)
    clusters = dict(zip(*map(json.loads(output).get, ("vertices", "labels")), strict=True))
    assert (status, sum(clusters.values())) == (0, 3) and clusters["Anne Li"] != clusters["e"]
    with (tmp_path / "out/clusters.csv").open() as file:
        assert list(csv.reader(file))[:2] == [["vertex", "cluster"], ["'=<b>", "0"]]
    report = (tmp_path / "out/report.html").read_text()
    assert 'id="vertices"' in report and "=&lt;b&gt;" in report and "<b>" not in report
    status, output, _ = cli("verify", proof, graph, "--constraints", links)
    assert status == 0 and "6 vertices, k=2, normalized cut, 1 cannot-links" in output


def test_a_kernel_from_the_command_line(cli, tmp_path, iris):
    np.savetxt(data := tmp_path / "iris.txt", iris[::5])
    options = ["--kernel", "rbf", "--gamma", 0.5, "--out", tmp_path / "out", "--json"]
    status, output, _ = cli("solve", data, "-k", 3, *options, "--certificate", tmp_path / "proof")
    expected = solve(iris[::5], 3, kernel="rbf", gamma=0.5).objective
    assert (status, json.loads(output)["objective"]) == (0, pytest.approx(expected))
    assert not (tmp_path / "out/centers.csv").exists()
    assert "kernel rbf, gamma=0.5" in cli("verify", tmp_path / "proof", data)[1]
    assert json.loads(cli("sweep", data, "-k", "2:3", *options)[1])[1][
        "objective"
    ] == pytest.approx(expected)


def test_a_stop_before_the_search_claims_no_bound_where_costs_may_be_negative(monkeypatch):
    monkeypatch.setattr(solving, "reduce", mock.Mock(side_effect=StoppedError))
    result = solve(-np.eye(3), 2, kernel="precomputed", time_limit=0)
    assert (result.labels, result.lower_bound) == (None, -np.inf)


def test_a_checkpoint_is_for_one_objective(tmp_path):
    first = solve_graph(nx.karate_club_graph(), 4, node_limit=1, cuts=False, checkpoint=tmp_path)
    again = solve_graph(nx.karate_club_graph(), 4, node_limit=0, checkpoint=tmp_path)
    assert 0 < again.lower_bound == first.lower_bound < 0.999 * first.objective
    with pytest.raises(ValueError, match="another objective"):
        solve_graph(nx.karate_club_graph(), 4, "ratio", checkpoint=tmp_path)
