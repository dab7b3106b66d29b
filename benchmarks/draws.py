"""Four random draws of tables, solved by this version and by another, or with other parameters.

This is how to see whether a mechanism pays: switch it off by `--set`, and compare.
"""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from benchmarks.case import Case, Row, gap_after, measure_all, seconds_until
from benchmarks.everyday import drawn_tables

LARGE_KS = (12, 16, 20, 30, 50)
LONG_ROWS = 10_000
MOST_LIMITED_ROWS = 3000
SIZE_MARGIN = 0.2  # by which a cluster's size may differ from the mean
LIMITED_GAP = 5e-3
EARLY_SECONDS = 5
LEAST_SECONDS = 0.05  # is added to each time, so that the noise of the quickest does not decide


def _with_size_limits(seed: int, folder: str) -> Iterator[Case]:
    for case in drawn_tables(seed, folder):
        if (rows := len(case.points())) <= MOST_LIMITED_ROWS:
            least = int((1 - SIZE_MARGIN) * rows / case.k)
            most = int((1 + SIZE_MARGIN) * rows / case.k) + 1
            yield replace(case, options={"size_min": least, "size_max": most, "gap": LIMITED_GAP})


KINDS = {
    "everyday": drawn_tables,
    "large_k": lambda seed, folder: drawn_tables(seed + 1, folder, ks=LARGE_KS),
    "long": lambda seed, folder: drawn_tables(seed + 2, folder, least_rows=LONG_ROWS),
    "size_limits": lambda seed, folder: _with_size_limits(seed + 3, folder),
}


def draws(options: Namespace) -> Iterator[Row]:
    """The other side is `--before`, or this version with the parameters of `--set`."""
    limit = {"time_limit": options.draw_seconds}
    with tempfile.TemporaryDirectory() as folder:
        drawn = [
            (kind, replace(case, options=case.options | limit, certify=False))
            for kind in options.kinds
            for case in islice(
                KINDS[kind](options.seed, tempfile.mkdtemp(dir=folder)), options.tables
            )
        ]
        cases = [case for _, case in drawn]
        ours = measure_all(cases)
        others = measure_all([replace(c, overrides=options.set) for c in cases], options.before)
    for (kind, _), row, other in zip(drawn, ours, others, strict=True):
        gap = min(max(row["gap"], other["gap"]), 1.0) * (1 + 1e-9)
        are_both_proved = row["status"] == other["status"] == "optimal"
        own, theirs = (
            each["seconds"] if are_both_proved else seconds_until(each, gap) or each["seconds"]
            for each in (row, other)
        )
        yield row | {
            "kind": kind,
            "other_status": other["status"],
            "other_gap": other["gap"],
            "early_gap": gap_after(row, EARLY_SECONDS),
            "other_early_gap": gap_after(other, EARLY_SECONDS),
            "time_ratio": (own + LEAST_SECONDS) / (theirs + LEAST_SECONDS),
        }


def summary(rows: list[Row]) -> str:
    """Return a table of each draw, with the other side's figures in brackets.

    Where a side ends open, times are to the gap that both reach.
    """
    lines = [
        "| Draw | Tables | Proved | Worst gap | Worst at 5 s | Time over the other's |",
        "| --- " * 6 + "|",
    ]
    for kind in dict.fromkeys(row["kind"] for row in rows):
        own = [row for row in rows if row["kind"] == kind]
        proved = sum(row["status"] == "optimal" for row in own)
        by_other = sum(row["other_status"] == "optimal" for row in own)
        ratio = np.exp(np.mean(np.log([row["time_ratio"] for row in own])))
        worst, early = (
            f"{max(row[name] for row in own):.1%} ({max(row[f'other_{name}'] for row in own):.1%})"
            for name in ("gap", "early_gap")
        )
        counts = f"{len(own)} | {proved} ({by_other})"
        lines.append(f"| {kind} | {counts} | {worst} | {early} | {ratio:.2f} |")
    return "\n".join(lines)
