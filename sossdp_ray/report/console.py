"""Progress, notices and summaries as text."""

import contextlib
import math
import threading
import time
from typing import TextIO

from sossdp_ray.report.indices import HIGHER_IS_BETTER, suggested_k
from sossdp_ray.result import Result
from sossdp_ray.search.records import Progress
from sossdp_ray.system.places import without_secrets

BAR_WIDTH = 30  # characters
WEAK_SILHOUETTE = 0.25  # below this, Kaufman and Rousseeuw see no substantial structure
LIVE_SECONDS = 0.1  # between updates of the one line in a terminal
LOG_SECONDS = 2.0  # between lines anywhere else


class Console:
    """Writes to a stream that may be a terminal, a log, or a pipe that has closed."""

    def __init__(self, stream: TextIO, names_k: bool = False) -> None:
        self.stream = stream
        self.names_k = names_k
        self._is_live = stream.isatty()
        self._shown = -math.inf
        self._lock = threading.Lock()

    def progress(self, update: Progress) -> None:
        pause = LIVE_SECONDS if self._is_live else LOG_SECONDS
        if update.is_last or time.monotonic() - self._shown >= pause:
            self._shown = time.monotonic()
            line = f"k={update.k}  " * self.names_k + update.line()
            self._write(line, is_passing=not update.is_last)

    def bar(self, done: int, total: int, things: str) -> None:
        pause = LIVE_SECONDS if self._is_live else LOG_SECONDS
        if done == total or time.monotonic() - self._shown >= pause:
            self._shown = time.monotonic()
            filled = "#" * (BAR_WIDTH * done // total)
            self._write(f"[{filled:<{BAR_WIDTH}}] {done:,} of {total:,} {things}", done < total)

    def notice(self, text: str) -> None:
        self._write(printable(text), is_passing=False)

    def _write(self, line: str, is_passing: bool) -> None:
        start, end = ("\r\x1b[K", "" if is_passing else "\n") if self._is_live else ("", "\n")
        with self._lock, contextlib.suppress(OSError):
            self.stream.write(start + line + end)
            self.stream.flush()


def printable(text: str) -> str:
    """One line, in which a name from a file cannot steer the terminal, and no URI has a secret."""
    text = without_secrets(text)
    return "".join(c if c.isprintable() else " " if c.isspace() else repr(c)[1:-1] for c in text)


def summary(result: Result) -> str:
    lines = [f"{name:<13}{value}" for name, value in result.facts()]
    return "\n".join([*lines, *result.sentences()])


def sweep_rows(results: list[Result]) -> list[list[str]]:
    """A heading, and a row for each k."""
    shared = ("status", "objective", "lower bound", "gap")
    rows = [["k", *shared, *map(title_of, HIGHER_IS_BETTER)]]
    for result in results:
        facts = dict(result.facts())
        scores = (result.indices.get(name, math.nan) for name in HIGHER_IS_BETTER)
        cells = [facts.get(name, "") for name in shared]
        rows.append(
            [str(result.k), *cells, *(f"{s:.4g}" if math.isfinite(s) else "" for s in scores)]
        )
    return rows


def suggestions(results: list[Result]) -> list[str]:
    """Return sentences on which k the scores prefer, and on how far to trust them."""
    suggested = suggested_k(results)
    sentences = [f"{title_of(name)} suggests k={k}." for name, k in suggested.items()]
    if len(set(suggested.values())) > 1:
        sentences.append("The scores disagree, so choose k by how useful its clusters are.")
    silhouettes = (result.indices.get("silhouette", math.nan) for result in results)
    best = max(filter(math.isfinite, silhouettes), default=1.0)
    if best < WEAK_SILHOUETTE:
        sentences.append(
            f"The structure is weak: the best silhouette is only {best:.2f}. These clusters divide "
            "the rows, but are not well separated."
        )
    return sentences


def sweep_summary(results: list[Result]) -> str:
    return "\n".join([aligned(sweep_rows(results)), *suggestions(results)])


def aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def title_of(index: str) -> str:
    return index.replace("_", "-").title()
