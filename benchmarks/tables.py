"""The saved rows as Markdown tables."""

import math
from collections.abc import Callable, Iterable
from statistics import geometric_mean, median

from benchmarks import clustering_only, constraints, draws, first_run
from benchmarks.case import Row, gap_after, seconds_until
from benchmarks.replay import WORKERS

Column = Callable[[Row], object]

SLOW_SECONDS = 2  # the peer is compared on the instances that take it this long
LONG_SECONDS = 5  # and certificates on those that take us this long


def seconds(row: Row) -> float:
    return float(row["seconds"])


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


NAMED: dict[str, Column] = {"data": cell("name", ""), "n": cell("n", ","), "k": cell("k", ",")}
SOLVED: dict[str, Column] = NAMED | {
    "objective": cell("objective", ".6g"),
    "gap": lambda row: (
        f"{row['gap']:.1e}" + ("" if row["status"] == "optimal" else f" ({row['status']})")
    ),
    "nodes": cell("nodes", ","),
    "bound by": cell("method", ""),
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

    if old := sum(row.get("before_seconds") or 0 for row in rows):
        parts[0] += f" The other version takes {took(old)} s."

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
    return [table(rows, SOLVED | {"MB": cell("peak_mb", ",")})]


def shapes(rows: list[Row]) -> list[str]:
    matched = sum(row["objective"] <= row["published_bound"] * (1 + 1e-9) for row in rows)
    return [f"{proved(rows)} {matched} match or beat the published cost.", table(rows, SOLVED)]


def limited(rows: list[Row]) -> list[str]:
    def beside(name: str) -> Column:
        return lambda row: f"{row['objective'] / row[name] - 1:+.2%}" if row.get(name) else ""

    def first(row: Row) -> str:
        return took(min(at for at, cost, _ in row["history"] if cost < math.inf))

    columns = {
        "first clustering, s": first,
        "against published labels": beside("published_bound"),
        "against k-means-constrained": beside("peer_objective"),
        "its seconds": cell("peer_seconds"),
    }
    return [proved(rows), table(rows, SOLVED | columns)]


def line(rows: list[Row]) -> list[str]:
    peers = {f"{name}, s": cell(f"{name}_seconds") for name in ("ckwrap", "kmeans1d")}
    return [table(rows, SOLVED | peers)]


def kernel(rows: list[Row]) -> list[str]:
    columns = {"columns": cell("d"), "points in a cell's list": cell("points", ",")}
    rates = {f"{name}, pairs a second": cell(name, ".1e") for name in ("walk", "product")}
    return [table(rows, columns | rates)]


EARLY: dict[str, Column] = {
    "columns": cell("d", ","),
    "gap at 3 s": lambda row: f"{gap_after(row, 3):.1e}",
    "at 5 s": lambda row: f"{gap_after(row, 5):.1e}",
}


def hard(rows: list[Row]) -> list[str]:
    within: dict[str, Column] = {"seconds to 3%": lambda row: took(seconds_until(row, 0.03))}
    return [table(rows, NAMED | EARLY | within | SOLVED)]


def everyday(rows: list[Row]) -> list[str]:
    solved = [row for row in rows if row["status"] == "optimal"]
    lines = [
        f"{len(solved)} of {len(rows)} proved.",
        f"The median solve takes {took(median(map(seconds, rows)))} s.",
        f"{sum(row['gap'] > 0.02 for row in rows)} are left above 2%, and "
        f"{sum(gap_after(row, 5) > 0.15 for row in rows)} are above 15% after 5 s.",
        f"On {sum(bool(row.get('much_quicker')) for row in rows)}, "
        "a forced method is much quicker.",
    ]
    if slow := [row for row in rows if (row.get("before_seconds") or 0) >= SLOW_SECONDS]:
        ratios = (min(row["before_seconds"], 30) / min(seconds(row), 30) for row in slow)
        lines.append(
            f"The other version proves {sum(row['before_status'] == 'optimal' for row in rows)}. "
            f"On the {len(slow)} that take it {SLOW_SECONDS} s or more, this one is "
            f"{geometric_mean(ratios):.1f} times as fast in geometric mean."
        )

    def is_behind(row: Row) -> bool:
        allowed = max(row["ten_starts_seconds"], 1)
        ours = min((cost for at, cost, _ in row["history"] if at <= allowed), default=math.inf)
        return bool(ours > row["ten_starts"] * (1 + 1e-9))

    lines.append(
        f"Ten starts of KMeans are ahead, after their time or 1 s, on {sum(map(is_behind, rows))}."
    )
    for name in ("one_start", "ten_starts"):
        excesses = [row[name] / row["objective"] - 1 for row in solved]
        counts = ", ".join(
            f"over {share:.1%} on {sum(excess > share for excess in excesses)}"
            for share in (1e-3, 1e-2, 5e-2)
        )
        lines.append(
            f"Of those proved, KMeans with {name.replace('_', ' ')} misses by {counts}, "
            f"and by at most {max(excesses):.1%}."
        )
    long = [row for row in rows if seconds(row) >= SLOW_SECONDS]
    others = {"other version, s": cell("before_seconds"), "much quicker": cell("much_quicker", "")}
    return ["\n".join(lines), table(long, NAMED | EARLY | SOLVED | others)]


def transport(rows: list[Row]) -> list[str]:
    columns = {"n": cell("n", ","), "k": cell("k", ","), "seconds": cell("seconds")}
    return [table(rows, columns | {"OR-Tools": cell("peer_seconds")})]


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
        "one worker, s": cell("one"),
        "two workers, s": cell("two"),
        "ratio": lambda row: f"{row['one'] / row['two']:.2f}",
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


def scaling(rows: list[Row]) -> list[str]:
    def speed_up(workers: int) -> Column:
        return lambda row: f"{row['alone'] / row[f'simulated_{workers}']:.0f}"

    columns: dict[str, Column] = {
        "columns": cell("d"),
        "gap": cell("gap", ".1e"),
        "two workers, s": cell("seconds", ".0f"),
        "simulated, s": cell("simulated_2", ".0f"),
    }
    return [table(rows, NAMED | columns | {f"{n} workers": speed_up(n) for n in WORKERS})]


def certificates(rows: list[Row]) -> list[str]:
    long = [row for row in rows if seconds(row) >= LONG_SECONDS]
    summary = (
        f"All {len(rows)} certificates verify, within "
        f"{max(row['verify_error'] for row in rows):.0e} of the solver's bound."
    )
    columns: dict[str, Column] = {
        "MB": cell("certificate_mb"),
        "solve with it, s": lambda row: took(row["seconds"]),
        "check, s": lambda row: took(row["verify_seconds"]),
        "check / solve": lambda row: f"{row['verify_seconds'] / seconds(row):.2f}",
    }
    return [summary, table(long, NAMED | {"gap": cell("gap", ".1e")} | columns)]


def stopping(rows: list[Row]) -> list[str]:
    columns = {"d": cell("d", ","), "seconds": cell("seconds", ".1f"), "gap": cell("gap", ".1%")}
    return [table(rows, NAMED | columns | {"MB": cell("peak_mb", ",")})]


def listing(rows: list[Row]) -> list[str]:
    """Return a table of every field but the bound."""
    names = [name for name in rows[0] if name != "lower_bound"]
    cells = [
        [f"{v:.5g}" if isinstance(v := row[n], float) else str(v) for n in names] for row in rows
    ]
    return ["\n".join(f"| {' | '.join(line)} |" for line in [names, ["---"] * len(names), *cells])]


SECTIONS = {
    "everyday": ("Everyday tables", everyday),
    "draws": ("Four draws, against another version", lambda rows: [draws.summary(rows)]),
    "hard": ("Hard tables, and embeddings", hard),
    "paper": ("The paper's instances", paper),
    "general": ("General solvers", general),
    "constrained": ("Constraints", constrained),
    "planar": ("Planar instances", against_published),
    "heuristic": ("The paper's heuristic table", heuristic),
    "gaussians": ("The paper's mixtures of Gaussians", against_published),
    "large": ("Large data", large),
    "large_k": ("Planar instances with a large k", against_published),
    "shapes": ("Shapes", shapes),
    "few_columns": ("Other data in few columns", lambda rows: [table(rows, SOLVED)]),
    "huge": ("Up to ten million points", huge),
    "line": ("One column", line),
    "kernel": ("The cover's kernel", kernel),
    "balanced": ("Equal sizes", limited),
    "loosely_balanced": ("Sizes within 20% of equal", limited),
    "capacity": ("A capacity", limited),
    "transport": ("One assignment under a greatest size", transport),
    "node": ("One node", node),
    "zones": ("Delivery zones", lambda rows: [constraints.summary(rows)]),
    "outliers": ("With 5% outliers", lambda rows: [constraints.summary(rows)]),
    "fixed_centres": ("With two fixed centres", lambda rows: [constraints.summary(rows)]),
    "class_sizes": ("Exact sizes", lambda rows: [constraints.summary(rows)]),
    "balance": ("Balance", lambda rows: [constraints.summary(rows)]),
    "diameters": ("Least diameters", lambda rows: [constraints.summary(rows)]),
    "graphs": ("Normalized cuts", listing),
    "large_graphs": ("Large graphs", listing),
    "kernels": ("The RBF kernel", listing),
    "long_kernels": ("The RBF kernel on 20,000 rows", listing),
    "streamed_planar": ("Streamed rows in the plane", listing),
    "streamed_billion": ("A billion streamed rows", listing),
    "streamed_shards": ("Streamed rows in more columns", listing),
    "lattice_in_memory": ("Ten million planar rows in memory", listing),
    "or_library": ("k-medoids on OR-Library's graphs", listing),
    "tsplib": ("k-medoids on TSPLIB's points", listing),
    "other_medoids": ("k-medoids of days, and of many rows", listing),
    "swaps": ("k-medoids against FasterPAM", listing),
    "groups": ("One solve for each group", listing),
    "first_run": ("A new installation", lambda rows: [first_run.summary(rows)]),
    "clustering_only": ("The heuristic alone", lambda rows: [clustering_only.summary(rows)]),
    "startup": ("Whole commands", startup),
    "workers": ("Two workers against one", workers),
    "busy": ("One root on two cores", workers),
    "driver": ("The driver's time", driver),
    "scaling": ("Simulated speed-up", scaling),
    "stopping": ("Under a time limit of 3 s", stopping),
    "certificates": ("Certificates", certificates),
}


def page(suites: dict[str, list[Row]]) -> str:
    every = [row for rows in suites.values() for row in rows]
    suites = suites | {
        "certificates": [row for row in every if row.get("verify_seconds")],
    }
    sections = [
        [f"### {title}", *render(suites[name])]
        for name, (title, render) in SECTIONS.items()
        if suites.get(name)
    ]
    return "\n\n".join(part for section in sections for part in section)
