"""Small charts as inline SVG. All text passes through `escape`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

WIDTH = 640
HEIGHT = 400
LEFT = 78
RIGHT = 20
TOP = 14
BOTTOM = 48
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8a8f98"
PALETTE = (BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", ORANGE, "#7f3c8d", "#a5aa38")

Point = tuple[float, float]


def colour(cluster: int) -> str:
    return (
        PALETTE[cluster] if cluster < len(PALETTE) else f"hsl({cluster * 137.5 % 360:.0f} 55% 45%)"
    )


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    is_whole: bool = False
    is_reversed: bool = False
    is_logarithm: bool = False  # of a share, to the base 10

    @classmethod
    def around(cls, title: str, values: Iterable[float], is_whole: bool = False) -> "Axis":
        finite = [value for value in values if math.isfinite(value)] or [0.0]
        low = min(finite)
        high = max(finite)
        margin = (
            max(0.04 * (high - low), 1e-12 * abs(high)) if high > low else abs(high) / 20 or 1.0
        )
        return cls(title, low - margin, high + margin, is_whole)

    def share(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return 1 - share if self.is_reversed else share

    def ticks(self) -> list[tuple[float, str]]:
        rough = max((self.high - self.low) / 6, 1 if self.is_whole else 0)
        power = 10.0 ** math.floor(math.log10(rough))
        step = power * next(factor for factor in (1, 2, 5, 10) if power * factor >= rough)
        digits = 2 + max(0, math.floor(math.log10(max(abs(self.low), abs(self.high), step) / step)))
        steps = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        if self.is_logarithm:
            return [(n * step, f"{100 * 10.0 ** (n * step):g}%") for n in steps]
        return [(n * step, f"{n * step:.{max(digits, 6)}g}") for n in steps]


class Chart:
    def __init__(self, description: str, x: Axis, y: Axis, has_x_ticks: bool = True) -> None:
        self.description = description
        self.x = x
        self.y = y
        self.parts: list[str] = []
        bottom = HEIGHT - BOTTOM
        for value, text in x.ticks() if has_x_ticks else []:
            at = self._at((value, y.low))[0]
            self.parts.append(f'<path class="grid" d="M{at} {TOP}V{bottom}"/>')
            self.text(at, bottom + 16, text)
        for value, text in y.ticks():
            at = self._at((x.low, value))[1]
            self.parts.append(f'<path class="grid" d="M{LEFT} {at}H{WIDTH - RIGHT}"/>')
            self.text(LEFT - 6, at + 4, text, 'text-anchor="end"')
        self.text((LEFT + WIDTH - RIGHT) / 2, HEIGHT - 8, x.title)
        self.text(-(TOP + bottom) / 2, 12, y.title, 'text-anchor="middle" transform="rotate(-90)"')

    def text(self, x: float, y: float, content: str, style: str = 'text-anchor="middle"') -> None:
        self.parts.append(f'<text x="{x}" y="{y}" {style}>{escape(content[:70])}</text>')

    def line(self, points: Sequence[Point], stroke: str, width: float = 2) -> None:
        self.parts.append(
            f'<polyline points="{self._path(points)}" fill="none" stroke="{stroke}" '
            f'stroke-width="{width}"/>'
        )

    def area(self, points: Sequence[Point], fill: str) -> None:
        self.parts.append(
            f'<polygon class="band" points="{self._path(points)}" fill="{fill}" opacity=".25"/>'
        )

    def dot(self, point: Point, fill: str, radius: float, kind: str, title: str = "") -> None:
        x, y = self._at(point)
        tip = f"<title>{escape(title)}</title>" if title else ""
        self.parts.append(
            f'<circle class="{kind}" cx="{x}" cy="{y}" r="{radius}" fill="{fill}">{tip}</circle>'
        )

    def svg(self) -> str:
        label = escape(self.description)
        return (
            f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{label}">'
            f"{''.join(self.parts)}</svg>"
        )

    def _at(self, point: Point) -> Point:
        x = LEFT + self.x.share(point[0]) * (WIDTH - LEFT - RIGHT)
        return round(x, 1), round(
            HEIGHT - BOTTOM - self.y.share(point[1]) * (HEIGHT - TOP - BOTTOM), 1
        )

    def _path(self, points: Sequence[Point]) -> str:
        return " ".join("{},{}".format(*self._at(point)) for point in points)
