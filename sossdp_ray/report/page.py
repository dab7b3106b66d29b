"""report.html: one file, with no script and nothing to fetch."""

from collections.abc import Sequence
from html import escape

from sossdp_ray.io.dataset import WARNING, Dataset
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.constraints.base import Constraint
from sossdp_ray.problem.constraints.fixed_centers import FixedCenters
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.report import figures
from sossdp_ray.report.charts import colour
from sossdp_ray.report.console import suggestions, sweep_rows
from sossdp_ray.report.profiles import Profile, profiles
from sossdp_ray.result import Result

STYLE = """
:root { color-scheme: light dark; }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 46rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin-top: 2rem; }
#verdict { font-size: 1.2rem; border-left: 4px solid #0072b2; padding-left: .8rem; }
.warning { border-left: 4px solid #d55e00; padding-left: .8rem; }
.table { overflow-x: auto; margin-bottom: 1rem; }
td { vertical-align: top; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .15rem 1rem .15rem 0; border-bottom: 1px solid #8884; }
li { overflow-wrap: anywhere; }
figure { margin: 0; }
figcaption, ul { opacity: .75; font-size: .9rem; }
"""
CHART_STYLE = """
svg[role=img] { width: 100%; height: auto; }
svg[role=img] text { fill: currentColor !important; }
"""
TRAITS = "What sets it apart (its mean, against that of all)"
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def solve_page(
    source: str,
    result: Result,
    dataset: Dataset,
    constraints: list[str],
    rules: Sequence[Constraint] = (),
) -> str:
    """`constraints` are the `rules` in words."""
    clusters = ""
    if result.labels is not None:
        columns = [
            each for rule in rules for each in rule.described(result.labels, result.k).items()
        ]
        rows = _profile_table(profiles(dataset, result.labels, result.k), result, dict(columns))
        picture = _scatter(result.labels, result.centers, dataset, rules)
        clusters = f"<h2>{picture.title}</h2>{rows}{figure(picture)}"
    return result_page(source, result, dataset.notes, constraints, clusters)


def result_page(
    source: str, result: Result, notes: list[str], constraints: list[str], clusters: str
) -> str:
    """`clusters` is the HTML of the section that shows them."""
    verdict, *others = result.sentences()
    body = f'<p id="verdict">{escape(verdict)}</p>{_paragraphs(others)}{_listed(constraints)}'
    body += "".join(f'<p class="warning">{escape(note)}</p>' for note in notes if WARNING in note)
    facts = "".join(
        f"<tr><th>{name}</th><td>{escape(value)}</td></tr>" for name, value in result.facts()
    )
    body += f"{clusters}<h2>The proof</h2><table>{facts}</table>"
    pictures = [each for each in (figures.gap(result), figures.tree(result)) if each]
    remarks = [note for note in notes if WARNING not in note]
    return _page(f"{source}, k={result.k}", body, remarks, pictures)


def cluster_name(label: int, k: int) -> str:
    """Return it as HTML, beside a dot of its colour. The label k is that of the outliers."""
    dot = f'<span style="color:{colour(label if label < k else OUTLIER)}">&#9679;</span>'
    return f"{dot} {label if label < k else 'outliers'}"


def _scatter(
    labels: Indices, centers: Floats | None, dataset: Dataset, rules: Sequence[Constraint]
) -> figures.Figure:
    points = dataset.points
    centers = points[:0] if centers is None else centers
    if points.shape[1] <= 2:
        points = dataset.in_file_units(points)
        centers = dataset.in_file_units(centers)
    fixed = sum(len(rule.centers) for rule in rules if isinstance(rule, FixedCenters))
    return figures.clusters(points, labels, centers, dataset.names, fixed)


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


def table(name: str, heading: list[str], rows: list[list[str]]) -> str:
    """The cells are HTML."""
    lines = ["".join(f"<th>{cell}</th>" for cell in heading)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="table"><table id="{name}">{body}</table></div>'


def _listed(constraints: list[str]) -> str:
    return _paragraphs([f"The constraints: {', '.join(constraints)}."] if constraints else [])


def sweep_page(source: str, results: list[Result], notes: list[str], constraints: list[str]) -> str:
    body = _listed(constraints) + _sweep_table(results)
    return _page(f"{source}: choosing k", body, notes, [figures.elbow(results)])


def sweep_fragment(results: list[Result]) -> str:
    """The table and the elbow, for a notebook."""
    return (
        f'<style>{CHART_STYLE}</style>{_sweep_table(results)}<div style="max-width:40rem">'
        f"{figure(figures.elbow(results))}</div>"
    )


def _sweep_table(results: list[Result]) -> str:
    heading, *rows = (list(map(escape, row)) for row in sweep_rows(results))
    return table("sweep", heading, rows) + _paragraphs([" ".join(suggestions(results))])


def _paragraphs(texts: list[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def figure(picture: figures.Figure) -> str:
    return (
        f'<figure id="{picture.id}">{picture.svg}<figcaption>'
        f"{escape(picture.caption)}</figcaption></figure>"
    )


def _page(title: str, body: str, notes: list[str], pictures: list[figures.Figure]) -> str:
    sections = "".join(f"<h2>{each.title}</h2>{figure(each)}" for each in pictures)
    remarks = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>'
        f"<style>{STYLE}{CHART_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>{body}{sections}<h2>The data</h2><ul>{remarks}</ul>"
        "</body></html>\n"
    )
