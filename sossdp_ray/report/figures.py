"""The report's pictures. Each function returns a chart and its caption."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.report.charts import BLUE, GREY, ORANGE, chart, colour
from sossdp_ray.result import Result
from sossdp_ray.search.records import NodeRecord

MAX_DOTS = 4000
MAX_NODES = 1500
MAX_NUMBERED = 50  # centres
MAX_TICKS = 8
LEAST_GAP = 1e-10


@dataclass(frozen=True)
class Figure:
    id: str
    title: str
    svg: str
    caption: str


def clusters(
    points: Floats,
    labels: Indices,
    centers: Floats,
    names: list[str],
    fixed: int,
    is_map: bool = False,
) -> Figure:
    """The first `fixed` of the `centers` were given. A map has longitudes and latitudes."""
    drawn = np.sort(np.random.default_rng(0).permutation(len(points))[:MAX_DOTS])
    sample = points[drawn]
    caption = "The large dots are the centres." if len(centers) else "The colours are the clusters."
    caption += " Squares frame the fixed ones." if fixed else ""
    caption += " Grey points are outliers." if labels.min() < 0 else ""
    if points.shape[1] == 1:
        sample = np.column_stack([sample, labels[drawn]])
        names = [*names, "cluster"]
        centers = np.column_stack([centers, np.arange(len(centers))])
    elif points.shape[1] > 2:
        origin = sample.mean(axis=0)
        _, sizes, directions = np.linalg.svd(
            sample[:: 1 + sample.size // 2_000_000] - origin, full_matrices=False
        )
        directions = np.resize(directions, (2, len(origin)))
        names = ["principal component 1", "principal component 2"]
        sample = (sample - origin) @ directions.T
        centers = (centers - origin) @ directions.T
        if sizes[0] > 0:
            shares = np.square(sizes / sizes[0])
            caption += (
                f" This view of {len(origin)} columns holds "
                f"{shares[:2].sum() / shares.sum():.0%} of their variance."
            )
    if is_map:
        sample, centers = _side_by_side(sample, centers)
        caption += " North is up."
    if len(drawn) < len(points):
        caption += f" A random {len(drawn):,} of the {len(points):,} points are drawn."
    with chart("The points, coloured by cluster", names[0], names[1]) as picture:
        axes = picture.axes
        if is_map:
            _scale_as_map(axes, sample[:, 1])
        for label in np.unique(labels[drawn]).tolist():
            x, y = sample[labels[drawn] == label].T
            size = 5 if len(drawn) < 1000 else 3
            axes.plot(x, y, "o", c=colour(label), ms=size, mew=0, alpha=0.7, gid=f"points-{label}")
        colours = [colour(label) for label in range(len(centers))]
        x, y = centers.T
        axes.scatter(x, y, s=110, c=colours, edgecolors="black", zorder=3, gid="centres")
        axes.plot(x[:fixed], y[:fixed], "s", c=GREY, ms=17, mfc="none", mew=2, gid="fixed")
        for label, centre in enumerate(centers[:MAX_NUMBERED]):
            axes.annotate(str(label), centre, (7, 7), textcoords="offset points", weight="bold")
    return Figure("clusters", "The clusters", picture.svg, caption)


def curves(rows: Floats, labels: Indices, names: list[str]) -> Figure:
    """Return each cluster's mean over columns that form a series."""
    steps = np.arange(len(names))
    with chart("Each cluster's mean curve", "", "mean") as picture:
        axes = picture.axes
        for label in np.unique(labels).tolist()[:MAX_NUMBERED]:
            members = rows[labels == label]
            low, high = np.quantile(members[:: 1 + len(members) // MAX_DOTS], [0.1, 0.9], axis=0)
            axes.fill_between(steps, low, high, color=colour(label), alpha=0.12, linewidth=0)
            axes.plot(steps, members.mean(axis=0), c=colour(label), gid=f"curve-{label}")
        shown = steps[:: -(-len(names) // MAX_TICKS)]
        axes.set_xticks(shown, [names[step][:12] for step in shown])
    caption = "A line is a cluster's mean, and its band holds the middle 80% of its rows."
    return Figure("curves", "Their curves", picture.svg, caption)


def _side_by_side(places: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Return both with longitudes that break where the places leave their widest gap."""
    rising = np.sort(places[:, 0] % 360)
    gaps = np.diff(rising, append=rising[0] + 360)
    west = rising[gaps.argmax()] + gaps.max() / 2
    places, centres = places.copy(), centres.copy()
    for each in (places, centres):
        each[:, 0] = (each[:, 0] - west) % 360 + west
    return places, centres


def _scale_as_map(axes: Axes, latitudes: Floats) -> None:
    """A km is as long to the east as to the north, at the middle latitude."""
    middle = np.radians((latitudes.min() + latitudes.max()) / 2)
    axes.set_aspect(1 / max(np.cos(middle), 0.01), adjustable="datalim")
    axes.xaxis.set_major_formatter(lambda east, _: f"{(east + 180) % 360 - 180:.6g}°")
    axes.yaxis.set_major_formatter(lambda north, _: f"{north:.6g}°" if abs(north) <= 90 else "")


def gap(result: Result) -> Figure | None:
    """None if no gap was both proved and above 0."""
    rows = [(row.seconds, row.gap) for row in result.history] + [(result.seconds, result.gap)]
    known = [(at, max(gap, LEAST_GAP)) for at, gap in rows if gap < 1]
    if not known or result.gap == 0:
        return None
    seconds, gaps = np.transpose([(0, 1), *known])
    with chart("The proved gap over time", "seconds", "proved gap") as picture:
        axes = picture.axes
        axes.step(seconds, gaps, where="post", c=BLUE, gid="gaps")
        axes.set_yscale("log")
        axes.set_ylim(0.8 * 10 ** np.floor(np.log10(gaps.min())), 1.25)
        axes.minorticks_off()
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    caption = "By how much a better clustering could still have existed, on a log scale."
    return Figure("bounds", "The gap over time", picture.svg, caption)


def tree(result: Result) -> Figure | None:
    """None unless the search that gave the bound has branched."""
    kind = result.method if result.has_clustering else "feasibility"
    records = {record.node: record for record in result.node_log if record.kind == kind}
    parents = {record.parent for record in records.values()}
    if len(records) < 2 or parents == {-1}:
        return None
    drawn = dict(sorted(records.items())[:MAX_NODES])
    across = _tidy(drawn)
    places = {node: (across[node], record.depth) for node, record in drawn.items()}
    edges = [(places[r.parent], places[node]) for node, r in drawn.items() if r.parent in drawn]
    is_branched = [node in parents or record.branch_i >= 0 for node, record in drawn.items()]
    with chart("The branching tree", "", "depth") as picture:
        axes = picture.axes
        axes.add_collection(LineCollection(edges, colors=GREY, linewidths=1))
        x, y = np.transpose(list(places.values()))
        size = 60 if len(drawn) < 100 else 15
        axes.scatter(x, y, s=size, c=np.where(is_branched, ORANGE, BLUE), zorder=3, gid="nodes")
        axes.set_xticks([])
        axes.invert_yaxis()
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    caption = (
        "Orange nodes were branched: the left child joins a pair of rows, and the right one "
        "parts them."
    )
    if kind in ("prices", "lattice", "types"):
        caption = (
            "Orange nodes were branched on the number of centres in a box: the left child has at "
            "most so many there, and the right one more."
        )
    if kind == "medoids":
        caption = "Orange nodes were branched on a row, which is a medoid in the left child alone."
    if len(drawn) < len(records):
        caption += f" The first {len(drawn):,} of {len(records):,} nodes are drawn."
    return Figure("tree", "The tree", picture.svg, caption)


def elbow(results: list[Result]) -> Figure:
    solved = sorted((result for result in results if result.labels is not None), key=lambda r: r.k)
    ks = [result.k for result in solved]
    upper = [result.objective for result in solved]
    lower = [result.lower_bound for result in solved]
    with chart("The optimum for each k", "k", "sum of squares") as picture:
        axes = picture.axes
        axes.fill_between(ks, lower, upper, color=BLUE, alpha=0.25, gid="band")
        axes.plot(ks, lower, c=BLUE, linewidth=1)
        axes.plot(ks, upper, "o-", c=ORANGE, gid="objectives")
        axes.set_ylim(bottom=0)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    caption = (
        "Each optimum lies in the blue band under the line. Where it is proved, the band is "
        "too thin to see."
    )
    return Figure("elbow", "The elbow", picture.svg, caption)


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
