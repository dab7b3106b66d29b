"""The parts of a report's HTML. A page is one file, with no script and nothing to fetch."""

from html import escape

from sossdp_ray.io.dataset import WARNING
from sossdp_ray.problem.leaving_out import OUTLIER
from sossdp_ray.report.charts import colour
from sossdp_ray.report.figures import Figure

STYLE = """
:root { color-scheme: light dark; }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 46rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin-top: 2rem; }
#verdict { font-size: 1.2rem; border-left: 4px solid #0072b2; padding-left: .8rem; }
p { overflow-wrap: anywhere; }
.warning { border-left: 4px solid #d55e00; padding-left: .8rem; }
.table { overflow-x: auto; margin-bottom: 1rem; }
td { vertical-align: top; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .15rem 1rem .15rem 0; border-bottom: 1px solid #8884; }
li { overflow-wrap: anywhere; }
figure { margin: 0; }
details { margin-top: 2rem; }
summary { cursor: pointer; font-weight: bold; }
#columns td, #sweep td { white-space: nowrap; }
figcaption, ul { opacity: .75; font-size: .9rem; }
"""
CHART_STYLE = """
svg[role=img] { width: 100%; height: auto; }
svg[role=img] text { fill: currentColor !important; }
@media (max-width: 30rem) { svg[role=img] text { font-size: 13px !important; } }
"""
POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def cluster_name(label: int, k: int) -> str:
    """Return it as HTML, beside a dot of its colour. The label k is that of the outliers."""
    dot = f'<span style="color:{colour(label if label < k else OUTLIER)}">&#9679;</span>'
    return f"{dot} {label if label < k else 'outliers'}"


def table(name: str, heading: list[str], rows: list[list[str]]) -> str:
    """The cells are HTML."""
    lines = ["".join(f"<th>{cell}</th>" for cell in heading)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="table"><table id="{name}">{body}</table></div>'


def paragraphs(texts: list[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def figure(picture: Figure) -> str:
    return (
        f'<figure id="{picture.id}">{picture.svg}<figcaption>'
        f"{escape(picture.caption)}</figcaption></figure>"
    )


def section(picture: Figure) -> str:
    return f"<h2>{picture.title}</h2>{figure(picture)}"


def folded(title: str, body: str) -> str:
    return f"<details><summary>{title}</summary>{body}</details>"


def document(title: str, body: str, notes: list[str], details: str = "") -> str:
    """Of the `notes` on the data, the warnings go first and the others last."""
    warnings = "".join(
        f'<p class="warning">{escape(note)}</p>' for note in notes if WARNING in note
    )
    remarks = "".join(f"<li>{escape(note)}</li>" for note in notes if WARNING not in note)
    data = f"<h2>The data</h2><ul>{remarks}</ul>" if remarks else ""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>'
        f"<style>{STYLE}{CHART_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>{warnings}{body}{data}{details}</body></html>\n"
    )
