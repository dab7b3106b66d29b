"""The saved rows as Markdown tables."""

import math
from collections.abc import Callable, Iterable
from statistics import geometric_mean

from benchmarks.case import Row
from benchmarks.replay import WORKERS

Column = Callable[[Row], object]

SLOW_SECONDS = 2  # the peer is compared on the instances that take it this long
LONG_SECONDS = 5  # and certificates on those that take us this long
UNITS = {"tree": "", "subsets": " subsets", "prices": " tasks, by prices"}


def seconds(row: Row) -> float:
    """Of the run without a certificate, where there was one."""
    return float(row.get("plain_seconds") or row["seconds"])


def cell(name: str, style: str = ".3g") -> Column:
    return lambda row: "" if row.get(name) is None else format(row[name], style)


def took(value: float | None) -> str:
    return "" if value is None else f"{value:.2f}" if value < 10 else f"{value:,.0f}"


def table(rows: Iterable[Row], columns: dict[str, Column]) -> str:
    lines = [
        list(columns),
        ["---"] * len(columns),
        *([str(get(row)) for get in columns.values()] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


NAMED: dict[str, Column] = {"data": cell("name", ""), "n": cell("n", ","), "k": cell("k")}
SOLVED: dict[str, Column] = NAMED | {
    "objective": cell("objective", ".6g"),
    "gap": lambda row: (
        f"{row['gap']:.1e}" + ("" if row["status"] == "optimal" else f" ({row['status']})")
    ),
    "nodes": lambda row: f"{row['nodes']:,}" + UNITS[row["method"]],
    "MB": cell("peak_mb", ","),
    "seconds": lambda row: took(seconds(row)),
}
PUBLISHED: dict[str, Column] = {"published seconds": lambda row: took(row.get("published_seconds"))}


def proved(rows: list[Row]) -> str:
    count, times = sum(row["status"] == "optimal" for row in rows), list(map(seconds, rows))
    return (
        f"{count} of {len(rows)} proved, in {took(sum(times))} s in all and at most "
        f"{took(max(times))} s each."
    )


def paper(rows: list[Row]) -> list[str]:
    parts = [proved(rows)]
    ratios = [
        row["peer_seconds"] / seconds(row)
        for row in rows
        if (row.get("peer_seconds") or 0) >= SLOW_SECONDS
    ]
    if ratios:
        parts[0] += (
            f" On the {len(ratios)} that take the peer {SLOW_SECONDS} s or more, the whole "
            "solve is "
            f"{geometric_mean(ratios):.1f} times as fast in geometric mean, and at least "
            f"{min(ratios):.1f} times."
        )

    def peer(row: Row) -> str:
        return ("> " if row.get("peer_closed") is False else "") + took(row.get("peer_seconds"))

    return [*parts, table(rows, SOLVED | {"peer seconds": peer} | PUBLISHED)]


def general(rows: list[Row]) -> list[str]:
    def outcome(solver: str) -> Column:
        time, gap = f"{solver}_seconds", f"{solver}_gap"
        return lambda row: (
            f"gap {row[gap]:.1e} in {took(row[time])} s" if row.get(time) else "no answer"
        )

    return [table(rows, NAMED | {"SCS": outcome("scs"), "Clarabel": outcome("clarabel")})]


def constrained(rows: list[Row]) -> list[str]:
    on_ray: dict[str, Column] = {
        "on Ray": lambda row: f"{row['ray_objective']:.6g}, {row['ray_status']}"
    }
    return [proved(rows), table(rows, SOLVED | on_ray)]


def against_published(rows: list[Row]) -> list[str]:
    return [proved(rows), table(rows, SOLVED | PUBLISHED)]


def heuristic(rows: list[Row]) -> list[str]:
    ratios = [row["objective"] / row["published_bound"] for row in rows]
    names, by = (
        list(dict.fromkeys(row["name"] for row in rows)),
        {(row["name"], row["k"]): row for row in rows},
    )

    def outcome(name: str) -> Column:
        def text(line: Row) -> str:
            row = by[name, line["k"]]
            star = "\\*" * (row["objective"] < row["published_bound"] * (1 - 1e-5))
            return f"{row['objective']:.6g}{star} in {took(seconds(row))} s"

        return text

    matched, beaten = (sum(ratio < 1 + margin for ratio in ratios) for margin in (1e-5, -1e-5))
    summary = (
        f"{proved(rows)} {matched} match or beat the paper's best upper bound, and {beaten} "
        "(\\*) beat it."
    )
    lines = [{"k": k} for k in sorted({row["k"] for row in rows})]
    return [summary, table(lines, {"k": cell("k")} | {name: outcome(name) for name in names})]


def large(rows: list[Row]) -> list[str]:
    race: dict[str, Column] = {
        "peer's gap": cell("peer_gap", ".1e"),
        "peer seconds": lambda row: took(row.get("peer_seconds")),
        "our seconds to that gap": lambda row: took(row.get("seconds_to_peer_gap")),
    }
    return [table(rows, NAMED | {"asked": cell("asked", ".1e")} | SOLVED | race)]


def huge(rows: list[Row]) -> list[str]:
    return [table(rows, NAMED | {"asked": cell("asked", ".0e")} | SOLVED)]


def prices(rows: list[Row]) -> list[str]:
    def outcome(method: str) -> Column:
        return lambda row: f"{row[f'{method}_gap']:.1e} in {took(row[f'{method}_seconds'])} s"

    columns = {method: outcome(method) for method in ("auto", "prices", "subsets")}
    return [table(rows, NAMED | {"asked": cell("asked", ".0e")} | columns)]


def node(rows: list[Row]) -> list[str]:
    power = math.log(
        rows[-1]["iteration_ms"] / rows[0]["iteration_ms"], rows[-1]["n"] / rows[0]["n"]
    )
    columns: dict[str, Column] = {
        "n": cell("n", ","),
        "ms an iteration": cell("iteration_ms"),
        "peak MB": cell("peak_mb", ","),
    }
    columns["32 n² + 500 MB"] = lambda row: f"{32e-6 * row['n'] ** 2 + 500:,.0f}"
    return [
        f"From the first row to the last, an iteration's time grows as n to the power {power:.2f}.",
        table(rows, columns),
    ]


def workers(rows: list[Row]) -> list[str]:
    columns: dict[str, Column] = {
        "solve": cell("name", ""),
        "engine": cell("engine", ""),
        "tasks": cell("nodes"),
        "one worker, s": cell("one_seconds"),
        "two workers, s": cell("two_seconds"),
        "ratio": lambda row: f"{row['one_seconds'] / row['two_seconds']:.2f}",
        "range": lambda row: f"{min(row['ratios']):.2f} to {max(row['ratios']):.2f}",
    }
    return [table(rows, columns)]


def driver(rows: list[Row]) -> list[str]:
    return [table(rows, {"engine": cell("engine", ""), "ms a task": cell("driver_ms", ".2f")})]


def startup(rows: list[Row]) -> list[str]:
    return [
        table(
            rows, {"command": lambda row: f"`{row['command']}`", "seconds": cell("seconds", ".2f")}
        )
    ]


def simulated(rows: list[Row]) -> list[str]:
    def title(row: Row) -> str:
        return f"{row['n']:,} points" if "n" in row else row["name"]

    columns = {f"{count} workers": cell(f"simulated_{count}", ".1f") for count in WORKERS}
    return [table(rows, {"recorded solve": title} | columns)]


def certificates(rows: list[Row]) -> list[str]:
    long = [row for row in rows if seconds(row) >= LONG_SECONDS]
    repeated = [row for row in long if row.get("plain_seconds")]
    summary = (
        f"All {len(rows)} certificates verify, within "
        f"{max(row['verify_error'] for row in rows):.0e} of the solver's bound."
    )
    if repeated:
        ratio = geometric_mean(row["seconds"] / row["plain_seconds"] for row in repeated)
        summary += f" In geometric mean, a solve below takes {ratio:.2f} times as long with one."
    columns: dict[str, Column] = {
        "MB": cell("certificate_mb"),
        "solve with it, s": lambda row: took(row["seconds"]),
        "without, s": lambda row: took(row.get("plain_seconds")),
        "check, s": lambda row: took(row["verify_seconds"]),
        "check / solve": lambda row: f"{row['verify_seconds'] / seconds(row):.2f}",
    }
    return [summary, table(long, NAMED | {"gap": cell("gap", ".1e")} | columns)]


SECTIONS = {
    "paper": ("The paper's instances", paper),
    "general": ("General solvers", general),
    "constrained": ("Constraints", constrained),
    "planar": ("Planar instances, and a large k", against_published),
    "heuristic": ("The paper's heuristic table", heuristic),
    "gaussians": ("The paper's mixtures of Gaussians", against_published),
    "large": ("Large data", large),
    "huge": ("Up to a million points", huge),
    "prices": ("Prices against subsets", prices),
    "node": ("One node", node),
    "startup": ("Whole commands", startup),
    "workers": ("Two workers against one", workers),
    "driver": ("The driver's time", driver),
    "simulated": ("Simulated speed-up", simulated),
    "certificates": ("Certificates", certificates),
}


def page(suites: dict[str, list[Row]]) -> str:
    every = [row for rows in suites.values() for row in rows]
    suites = suites | {
        "simulated": [row for row in every if row.get(f"simulated_{WORKERS[0]}")],
        "certificates": [row for row in every if row.get("verify_seconds")],
    }
    sections = [
        [f"### {title}", *render(suites[name])]
        for name, (title, render) in SECTIONS.items()
        if suites.get(name)
    ]
    return "\n\n".join(part for section in sections for part in section)
