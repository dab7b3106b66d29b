"""What the reports of a solve, a sweep and several groups say."""

from collections.abc import Sequence
from html import escape

import numpy as np

from sossdp_ray.io import earth
from sossdp_ray.io.dataset import Dataset
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.fixed_centers import FixedCenters
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.report import figures
from sossdp_ray.report.columns import column_profiles, forms_series
from sossdp_ray.report.console import suggestions, sweep_rows
from sossdp_ray.report.markup import (
    CHART_STYLE,
    cluster_name,
    document,
    figure,
    folded,
    paragraphs,
    section,
    table,
)
from sossdp_ray.report.profiles import Profile, profiles
from sossdp_ray.result import Result
from sossdp_ray.search.records import percent_above

TRAITS = "What sets it apart (its mean, against that of all)"
MOST_PROFILED_CLUSTERS = 40  # in the table of all the columns
COLUMNS_CAPTION = (
    "Numbers are means, and text is the commonest value with its share. Columns in italics were "
    "not clustered."
)


def solve_page(
    source: str,
    result: Result,
    dataset: Dataset,
    constraints: list[str],
    rules: Sequence[Constraint] = (),
) -> str:
    """`constraints` are the `rules` in words."""
    if (labels := result.labels) is None:
        return result_page(source, result, dataset.notes, constraints, "")
    described = dict(each for rule in rules for each in rule.described(labels, result.k).items())
    if result.medoids is not None:
        titles = dataset.row_titles()
        rows = [f"row {row}" for row in dataset.kept[result.medoids]]
        described["Medoid"] = (
            rows if titles is None else list(map(str, titles.take(result.medoids).to_pylist()))
        )
    picture = _scatter(labels, result.centers, dataset, rules)
    clusters = f"<h2>{picture.title}</h2>"
    clusters += _profile_table(profiles(dataset, labels, result.k), result, described)
    clusters += figure(picture)
    sample = dataset.in_file_units(dataset.points[:: 1 + len(labels) // figures.MAX_DOTS])
    if forms_series(dataset.names, sample):
        clusters += section(
            figures.curves(dataset.in_file_units(dataset.points), labels, dataset.names)
        )
    clusters += _column_table(dataset, labels, result.k)
    return result_page(source, result, dataset.notes, constraints, clusters)


def result_page(
    source: str, result: Result, notes: list[str], constraints: list[str], clusters: str
) -> str:
    """`clusters` is the HTML of the sections that show them."""
    verdict, *others = result.sentences()
    body = f'{clusters}<h2>How good this is</h2><p id="verdict">{escape(verdict)}</p>'
    body += paragraphs(others) + _listed(constraints)
    facts = dict(result.facts()) | ({"gap": _gap(result)} if result.has_clustering else {})
    rows = "".join(
        f"<tr><th>{name}</th><td>{escape(value)}</td></tr>" for name, value in facts.items()
    )
    pictures = filter(None, [figures.gap(result), figures.tree(result)])
    details = f"<table>{rows}</table>" + "".join(map(section, pictures))
    return document(f"{source}, k={result.k}", body, notes, folded("The solver's details", details))


def sweep_page(source: str, results: list[Result], notes: list[str], constraints: list[str]) -> str:
    body = _listed(constraints) + _sweep_table(results) + section(figures.elbow(results))
    return document(f"{source}: choosing k", body, notes)


def sweep_fragment(results: list[Result]) -> str:
    """The table and the elbow, for a notebook."""
    return (
        f'<style>{CHART_STYLE}</style>{_sweep_table(results)}<div style="max-width:40rem">'
        f"{figure(figures.elbow(results))}</div>"
    )


def groups_page(
    source: str, summary: list[list[str]], notes: list[str], constraints: list[str]
) -> str:
    """The first row of the `summary` is its heading."""
    heading, *rows = (list(map(escape, row)) for row in summary)
    explanation = "Each group has its own clusters. Its gap is how much better any others could be."
    body = paragraphs([explanation]) + table("groups", heading, rows) + _listed(constraints)
    return document(f"{source}: {len(rows):,} groups", body, notes)


def _gap(result: Result) -> str:
    return percent_above(result.gap) if result.gap else "0%"


def _listed(constraints: list[str]) -> str:
    return paragraphs([f"The constraints: {', '.join(constraints)}."] if constraints else [])


def _scatter(
    labels: Indices, centers: Floats | None, dataset: Dataset, rules: Sequence[Constraint]
) -> figures.Figure:
    points = dataset.points
    names = dataset.names
    centers = points[:0] if centers is None else centers
    fixed = sum(len(rule.centers) for rule in rules if isinstance(rule, FixedCenters))
    if len(names) > 2:
        return figures.clusters(points, labels, centers, names, fixed)
    points = dataset.in_file_units(points)
    centers = dataset.in_file_units(centers)
    places = (0, 1) if dataset.preparation.latlon else earth.named_columns(names)
    if not places or np.abs(points[:, places[0]]).max() > 90:
        return figures.clusters(points, labels, centers, names, fixed)
    east_north = list(places[::-1])
    names = [names[at] for at in east_north]
    return figures.clusters(
        points[:, east_north], labels, centers[:, east_north], names, fixed, is_map=True
    )


def _profile_table(found: list[Profile], result: Result, columns: dict[str, list[str]]) -> str:
    """The `columns` have text for each cluster. One that is empty for every cluster is left out."""
    rows = []
    for label, profile in enumerate(found):
        is_cluster = label < result.k
        rows.append(
            {
                "Cluster": cluster_name(label, result.k),
                "Rows": f"{profile.rows:,}&nbsp;({profile.rows / result.n:.0%})",
                **{
                    name: escape(cells[label]) if is_cluster else ""
                    for name, cells in columns.items()
                },
                TRAITS: "<br>".join(map(escape, profile.traits)) or "near the mean in every column",
                "Typical": "<br>".join(map(escape, profile.examples)),
            }
        )
    heading = [name for name in rows[0] if any(row[name] for row in rows)]
    return table("profiles", heading, [[row[name] for name in heading] for row in rows])


def _column_table(dataset: Dataset, labels: Indices, k: int) -> str:
    labels = np.where(labels == OUTLIER, k, labels)
    count = max(int(labels.max()) + 1, k)
    rows = []
    for profile in column_profiles(dataset, labels, count):
        name = escape(profile.name[:40])
        cells = map(escape, profile.cells[: MOST_PROFILED_CLUSTERS + 1])
        rows.append([name if profile.is_clustered else f"<em>{name}</em>", *cells])
    if not rows:
        return ""
    heading = [
        "Column",
        "All",
        *(cluster_name(c, k) for c in range(min(count, MOST_PROFILED_CLUSTERS))),
    ]
    return f"<h2>Every column</h2>{table('columns', heading, rows)}{paragraphs([COLUMNS_CAPTION])}"


def _sweep_table(results: list[Result]) -> str:
    heading, *rows = (list(map(escape, row)) for row in sweep_rows(results))
    for row, result in zip(rows, results, strict=True):
        row[heading.index("gap")] = _gap(result) if result.has_clustering else ""
    return paragraphs([" ".join(suggestions(results))]) + table("sweep", heading, rows)
