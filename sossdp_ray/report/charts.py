"""The look of the report's charts, which Matplotlib draws as inline SVG."""

import colorsys
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

BLUE = "#0072b2"
ORANGE = "#d55e00"
GREY = "#8a8f98"  # legible on a light page and on a dark one
PALETTE = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", ORANGE, "#7f3c8d", "#a5aa38")
GOLDEN_TURN = 0.382  # of the colour wheel, between the clusters beyond the palette
LONGEST_LABEL = 70
STYLE = {
    "svg.fonttype": "none",  # so that text stays text
    "text.parse_math": False,  # a column's name may hold dollar signs
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": GREY,
    "grid.alpha": 0.2,
    "xtick.color": GREY,
    "ytick.color": GREY,
}


def colour(cluster: int) -> str:
    if cluster < 0:  # an outlier
        return GREY
    if cluster < len(PALETTE):
        return PALETTE[cluster]
    return to_hex(colorsys.hls_to_rgb(cluster * GOLDEN_TURN % 1, 0.45, 0.55))


@dataclass
class Chart:
    axes: Axes
    svg: str = ""  # once it is drawn


@contextmanager
def chart(description: str, x_label: str, y_label: str) -> Iterator[Chart]:
    """Yield a chart to draw on, whatever style the user has set. After the block it has its SVG."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser has its own fonts
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(STYLE)  # type: ignore[arg-type]
        figure = Figure(figsize=(6.4, 4), layout="constrained")
        axes = figure.add_subplot(xlabel=x_label[:LONGEST_LABEL], ylabel=y_label[:LONGEST_LABEL])
        drawn = Chart(axes)
        yield drawn
        file = io.StringIO()
        unwanted = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(file, format="svg", transparent=True, metadata=unwanted)
    element = file.getvalue().partition("<svg")[2]
    drawn.svg = f'<svg role="img" aria-label="{escape(description)}"{element}'
