"""The report's pictures. Each function returns a chart and its caption."""

import math
from dataclasses import dataclass

import numpy as np

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.report.svg import BLUE, GREY, ORANGE, Axis, Chart, Point, colour
from sossdp_ray.result import Result
from sossdp_ray.search.records import NodeRecord

MAX_DOTS = 4000
MAX_NODES = 1500
LEAST_GAP = 1e-10


@dataclass(frozen=True)
class Figure:
    id: str
    title: str
    chart: Chart
    caption: str


def clusters(points: Floats, labels: Indices, centers: Floats, names: list[str]) -> Figure:
    drawn = np.sort(np.random.default_rng(0).permutation(len(points))[:MAX_DOTS])
    sample = points[drawn]
    caption = "Rings mark the centres."
    if points.shape[1] == 1:
        sample = np.column_stack([sample, labels[drawn]])
        names = [*names, "cluster"]
        centers = np.column_stack([centers, np.arange(len(centers))])
    elif points.shape[1] > 2:
        origin = sample.mean(axis=0)
        _, sizes, axes = np.linalg.svd(
            sample[:: 1 + sample.size // 2_000_000] - origin, full_matrices=False
        )
        axes = np.resize(axes, (2, len(origin)))
        names = ["principal component 1", "principal component 2"]
        sample = (sample - origin) @ axes.T
        centers = (centers - origin) @ axes.T
        if sizes[0] > 0:
            shares = np.square(sizes / sizes[0])
            caption += (
                f" This view of {len(origin)} columns holds "
                f"{shares[:2].sum() / shares.sum():.0%} of their variance."
            )
    if len(drawn) < len(points):
        caption += f" A random {len(drawn):,} of the {len(points):,} points are drawn."
    x, y = (Axis.around(names[c], [*sample[:, c], *centers[:, c]]) for c in (0, 1))
    chart = Chart("The points, coloured by cluster", x, y)
    for point, label in zip(sample.tolist(), labels[drawn].tolist(), strict=True):
        chart.dot(point, colour(label), 3 if len(drawn) < 1000 else 1.8, "point")
    for label, (centre, size) in enumerate(zip(centers.tolist(), np.bincount(labels), strict=True)):
        chart.dot(centre, colour(label), 7, "centre", f"cluster {label}: {size:,} points")
    return Figure("clusters", "The clusters", chart, caption)


def gap(result: Result) -> Figure | None:
    """None if no gap was both proved and above 0."""
    rows = [(row.seconds, row.gap) for row in result.history] + [(result.seconds, result.gap)]
    known = [(at, math.log10(max(gap, LEAST_GAP))) for at, gap in rows if gap < 1]
    if not known or result.gap == 0:
        return None
    end = max(at for at, _ in known)
    low = math.floor(min(power for _, power in known))
    y = Axis("proved gap", low - 0.1, 0.1, is_whole=True, is_logarithm=True)
    chart = Chart("The proved gap over time", Axis.around("seconds", [0, end]), y)
    chart.line(_steps([(0, 0), *known], end), BLUE)
    caption = "By how much a better clustering could still have existed, on a log scale."
    return Figure("bounds", "The gap over time", chart, caption)


def tree(result: Result) -> Figure | None:
    """None unless the search that gave the bound has branched."""
    kind = result.method if result.labels is not None else "feasibility"
    records = {record.node: record for record in result.node_log if record.kind == kind}
    parents = {record.parent for record in records.values()}
    if len(records) < 2 or parents == {-1}:
        return None
    drawn = dict(sorted(records.items())[:MAX_NODES])
    across = _tidy(drawn)
    deepest = max([1, *(record.depth for record in drawn.values())])
    y = Axis("depth", -0.4, deepest + 0.4, is_whole=True, is_reversed=True)
    chart = Chart("The branching tree", Axis.around("", across.values()), y, has_x_ticks=False)
    for node, record in drawn.items():
        if record.parent in drawn:
            chart.line(
                [(across[record.parent], record.depth - 1), (across[node], record.depth)], GREY, 1
            )
    for node, record in drawn.items():
        branching = ", branched on the centres in a box" if node in parents else ""
        if record.branch_i >= 0:
            branching = f", branched on rows {record.branch_i} and {record.branch_j}"
        title = f"node {node}: {record.size} points, bound {record.lower_bound:.6g}{branching}"
        chart.dot(
            (across[node], record.depth),
            ORANGE if branching else BLUE,
            6 if len(drawn) < 100 else 3,
            "node",
            title,
        )
    caption = (
        "Orange nodes were branched: the left child joins a pair of rows, and the right one "
        "parts them."
    )
    if kind == "prices":
        caption = (
            "Orange nodes were branched on the number of centres in a box: the left child has at "
            "most so many there, and the right one more."
        )
    if len(drawn) < len(records):
        caption += f" The first {len(drawn):,} of {len(records):,} nodes are drawn."
    return Figure("tree", "The tree", chart, caption)


def elbow(results: list[Result]) -> Figure:
    solved = sorted((result for result in results if result.labels is not None), key=lambda r: r.k)
    upper: list[Point] = [(result.k, result.objective) for result in solved]
    lower: list[Point] = [(result.k, result.lower_bound) for result in solved]
    x = Axis.around("k", (k for k, _ in upper), is_whole=True)
    chart = Chart(
        "The optimum for each k", x, Axis.around("sum of squares", [0, *(v for _, v in upper)])
    )
    chart.area(upper + lower[::-1], BLUE)
    chart.line(lower, BLUE, 1)
    chart.line(upper, ORANGE)
    for result, point in zip(solved, upper, strict=True):
        chart.dot(
            point,
            ORANGE,
            4,
            "k",
            f"k={result.k}: {result.lower_bound:.6g} to {result.objective:.6g}",
        )
    caption = (
        "Each optimum lies in the blue band under the line. Where it is proved, the band is "
        "too thin to see."
    )
    return Figure("elbow", "The elbow", chart, caption)


def _steps(points: list[Point], end: float) -> list[Point]:
    known = [point for point in points if math.isfinite(point[1])]
    ends = [seconds for seconds, _ in known[1:]] + [end]
    return [
        corner
        for (start, value), stop in zip(known, ends, strict=False)
        for corner in ((start, value), (stop, value))
    ]


def _tidy(records: dict[int, NodeRecord]) -> dict[int, float]:
    """Places across the page: leaves evenly from left to right, parents above their children."""
    children: dict[int, list[int]] = {}
    for node, record in records.items():
        children.setdefault(record.parent if record.parent in records else -1, []).append(node)
    across: dict[int, float] = {}
    stack = children.get(-1, [])[::-1]
    while stack:
        node = stack.pop()
        if node not in children:
            across[node] = len(across)
        stack += children.get(node, [])[::-1]
    for node in sorted(children.keys() - {-1}, reverse=True):
        across[node] = sum(across[child] for child in children[node]) / len(children[node])
    return across
