"""The suites that solve instances. Each takes the options, and yields rows."""

import csv
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks import peers, published
from benchmarks.case import Case, Row, measure, measure_all, require

DIGITS = 1e-5  # published optima have six
CONSTRAINED_K = {"accent": 6, "ecoli": 8, "glass": 6, "iris": 3, "seeds": 3}
LARGE = (  # file, k, gap, seconds allowed
    ("paper/rice.txt", 2, 1e-3, 10),
    ("large/pulsar.txt", 2, 1e-3, 60),
    ("large/frogs.txt", 4, 3e-3, 300),
    ("large/facebook.txt", 3, 5e-3, 300),
    ("large/electric.txt", 3, 1.5e-2, 600),
)
PEER_SECONDS = 60  # a root bound that needs longer is counted as taking this long
CVXPY_POINTS, CVXPY_SECONDS = 214, 20


def filed(options: Namespace, file: str, k: int | str, **settings: float | str) -> Case:
    name = Path(file).name.partition(".")[0]
    return Case(
        name,
        int(k),
        str(options.data / file),
        options={"time_limit": options.time_limit, **settings},
    )


def listed(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def paper(options: Namespace) -> Iterator[Row]:
    entries = listed(options.data / "paper/optima.csv")
    cases = [filed(options, f"paper/{entry['file']}", entry["k"]) for entry in entries]
    rows = measure_all(cases)
    if options.before:
        for row, old in zip(rows, measure_all(cases, options.before), strict=True):
            row["before_seconds"] = old["seconds"]
    for row, entry in zip(rows, entries, strict=True):
        optimum = float(entry["optimum"])
        require(
            row["lower_bound"] <= optimum * (1 + DIGITS), f"{entry}: the bound is above the optimum"
        )
        is_near = row["objective"] * (1 - float(entry["gap"])) <= optimum * (1 + DIGITS)
        require(
            is_near or row["status"] != "optimal", f"{entry}: the objective is not within the gap"
        )
        row.update(optimum=optimum, published_seconds=float(entry["paper_seconds"]))
    if options.peer:
        asked = [
            [
                options.data / "paper" / e["file"],
                e["k"],
                e["optimum"],
                "--gap",
                e["gap"],
                "--seconds",
                PEER_SECONDS,
            ]
            for e in entries
        ]
        answers = peers.run_all(options.peer, asked[::-1], options.peers_at_once, PEER_SECONDS + 8)[
            ::-1
        ]
        for row, entry, answer in zip(rows, entries, answers, strict=True):
            row["peer_closed"] = answer.get("gap", 1) <= float(entry["gap"])
            row["peer_seconds"] = min(answer.get("seconds", PEER_SECONDS), PEER_SECONDS)
    yield from rows


def general(options: Namespace) -> Iterator[Row]:
    """cvxpy on the first k of each of the smallest data sets."""
    small = [e for e in listed(options.data / "paper/optima.csv") if int(e["n"]) <= CVXPY_POINTS]
    for entry in {e["file"]: e for e in small[::-1]}.values():
        asked = [
            [s, options.data / "paper" / entry["file"], entry["k"], entry["optimum"]]
            for s in ("SCS", "CLARABEL")
        ]
        command = f"{shlex.quote(sys.executable)} -m benchmarks.peers"
        answers = peers.run_all(command, asked, options.peers_at_once, CVXPY_SECONDS)
        row = {"name": entry["file"].partition(".")[0], "n": int(entry["n"]), "k": int(entry["k"])}
        for solver, answer in zip(("scs", "clarabel"), answers, strict=True):
            row |= {f"{solver}_{name}": value for name, value in answer.items()}
        yield row


def constrained(options: Namespace) -> Iterator[Row]:
    for path in sorted((options.data / "constrained").glob("*.txt")):
        data = path.name.partition("_")[0]
        case = replace(
            filed(options, f"paper/{data}.txt", CONSTRAINED_K[data]),
            name=path.stem,
            constraints=str(path),
        )
        row = measure(case)
        on_ray = measure(replace(case, options=case.options | {"engine": "ray"}, certify=False))
        agree = max(row["lower_bound"], on_ray["lower_bound"]) <= min(
            row["objective"], on_ray["objective"]
        )
        require(agree, f"{path.name}: the engines disagree")
        yield row | {f"ray_{name}": on_ray[name] for name in ("status", "objective", "seconds")}


def planar(options: Namespace) -> Iterator[Row]:
    entries = listed(options.data / "planar/published_times.csv")
    rows = measure_all([filed(options, f"planar/{each['file']}", each["k"]) for each in entries])
    for row, entry in zip(rows, entries, strict=True):
        best = min(float(entry[name]) for name in ("sos_sdp_seconds", "column_generation_seconds"))
        yield row | {"published_seconds": best}


def heuristic(options: Namespace) -> Iterator[Row]:
    for name, line in published.HEURISTIC_TABLE.items():
        bounds = dict(enumerate(map(float, line.split()), 2))
        for row in measure_all([filed(options, f"paper/{name}.txt", k) for k in bounds]):
            bound = bounds[row["k"]]
            require(row["lower_bound"] <= bound * (1 + DIGITS), f"{name}: a bound is too high")
            yield row | {"published_bound": bound}


def gaussians(options: Namespace) -> Iterator[Row]:
    limit = {"time_limit": options.time_limit}
    for n, times in published.GAUSSIAN_SECONDS.items():
        cases = [
            Case(f"sigma {sigma}", k, drawn=(n, sigma, None), options=limit)
            for k, sigma in published.GAUSSIAN_SHAPES
        ]
        for row, seconds in zip(measure_all(cases), times, strict=True):
            yield row | {"published_seconds": seconds}


def large(options: Namespace) -> Iterator[Row]:
    asked = [[options.data / file, k] for file, k, *_ in LARGE]
    command, at_once = options.subset_peer, options.peers_at_once
    answers = (
        peers.run_all(command, asked[::-1], at_once, 900)[::-1] if command else [{}] * len(LARGE)
    )
    for (file, k, gap, seconds), answer in zip(LARGE, answers, strict=True):
        limit = min(seconds, options.time_limit)
        row = measure(filed(options, file, k, gap=gap, time_limit=limit)) | {"asked": gap}
        if answer:
            race = measure(
                replace(
                    filed(options, file, k, gap=answer["gap"], time_limit=answer["seconds"]),
                    certify=False,
                )
            )
            row |= {"peer_gap": answer["gap"], "peer_seconds": answer["seconds"]}
            row |= {"seconds_to_peer_gap": race["seconds"]} if race["status"] == "optimal" else {}
        yield row
