"""The report of a cut: the graph coloured by cluster, and what each cluster holds."""

from html import escape

import networkx
import numpy as np
from matplotlib.collections import LineCollection
from scipy.sparse import triu

from sossdp_ray.heuristics.contraction import Level
from sossdp_ray.problem.arrays import NO_PAIRS, Indices
from sossdp_ray.problem.objectives.graphs import Network
from sossdp_ray.report import markup, page
from sossdp_ray.report.charts import GREY, chart, colour
from sossdp_ray.report.figures import Figure
from sossdp_ray.result import Result

MOST_DOTS = 450  # from 500, networkx changes to a slower layout
MOST_LINES = 3000  # the heaviest edges, so that the page stays small
MOST_NAMED = 60  # vertices in the picture
EXAMPLES = 5  # for each cluster


def cut_page(
    source: str, result: Result, network: Network, notes: list[str], constraints: list[str]
) -> str:
    clusters = ""
    if result.labels is not None:
        picture = drawing(network, result.labels)
        table = _cluster_table(network, result.labels, result.k)
        clusters = f"<h2>{picture.title}</h2>{table}{markup.figure(picture)}"
    return page.result_page(source, result, notes, constraints, clusters)


def drawing(network: Network, labels: Indices) -> Figure:
    """Return the graph in a force-directed layout. A large one is first contracted."""
    n = len(labels)
    level, labels = _drawable(network, labels)
    graph = networkx.from_scipy_sparse_array(level.adjacency > 0)
    places = np.array(list(networkx.spring_layout(graph, seed=0, iterations=150).values()))
    edges = triu(level.adjacency).tocoo()
    drawn = np.argsort(-edges.data, kind="stable")[:MOST_LINES]
    lines = np.stack([places[edges.row[drawn]], places[edges.col[drawn]]], axis=1)
    with chart("The graph, coloured by cluster", "", "") as picture:
        axes = picture.axes
        axes.set_axis_off()
        axes.add_collection(LineCollection(list(lines), colors=GREY, linewidths=0.5, alpha=0.4))
        sizes = np.sqrt(level.weights / level.weights.mean()) * min(60, 6000 / len(level))
        colours = [colour(label) for label in labels]
        x, y = places.T
        axes.scatter(x, y, s=sizes, c=colours, linewidths=0, zorder=3, gid="vertices")
        if n <= MOST_NAMED:
            for name, place in zip(network.names, places, strict=True):
                axes.annotate(str(name)[:20], place, (4, 4), textcoords="offset points", size=7)
    caption = "Vertices that are joined are drawn near each other."
    if len(level) < n:
        caption += f" The {len(level)} dots stand for groups of neighbours among {n:,} vertices."
    if len(drawn) < edges.nnz:
        caption += f" The {len(drawn):,} heaviest of {edges.nnz:,} edges are drawn."
    return Figure("clusters", "The clusters", picture.svg, caption)


def _drawable(network: Network, labels: Indices) -> tuple[Level, Indices]:
    """Return a graph of few groups, each weighted by its size, and the cluster of each."""
    level = Level(network.adjacency, np.ones(len(labels)), NO_PAIRS, None)
    rng = np.random.default_rng(0)
    while len(level) > MOST_DOTS:
        groups = level.groups(labels, 0, rng)
        if groups.max() + 1 == len(level):  # many components or clusters: the largest are drawn
            kept = np.argsort(-level.weights, kind="stable")[:MOST_DOTS]
            part = Level(level.adjacency[kept][:, kept], level.weights[kept], NO_PAIRS, None)
            return part, labels[kept]
        level = level.contracted(groups)
        labels = labels[np.unique(groups, return_index=True)[1]]
    return level, labels


def _cluster_table(network: Network, labels: Indices, k: int) -> str:
    degrees = network.adjacency.sum(axis=1)
    edges = network.adjacency.tocoo()
    is_cut = labels[edges.row] != labels[edges.col]
    leaving = np.bincount(labels[edges.row[is_cut]], edges.data[is_cut], k)
    rows = []
    for label in range(k):
        members = np.flatnonzero(labels == label)
        hubs = members[np.argsort(-degrees[members], kind="stable")[:EXAMPLES]]
        rows.append(
            [
                markup.cluster_name(label, k),
                f"{len(members):,}",
                f"{degrees[members].sum():,.6g}",
                f"{leaving[label]:,.6g}",
                escape(", ".join(str(network.names[hub])[:40] for hub in hubs.tolist())),
            ]
        )
    heading = ["Cluster", "Vertices", "Volume", "Edges that leave", "Best connected"]
    return markup.table("profiles", heading, rows)
