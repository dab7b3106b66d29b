"""Solve instances in a process of their own, check the answers, and print their figures as JSON.

It runs as a script on the public interface, so that it can measure another checkout too.
"""

import ast
import importlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import sossdp_ray
from sossdp_ray.cli.generating import mixture

Row = dict[str, Any]


@dataclass(frozen=True)
class Case:
    name: str
    k: int
    file: str | None = None
    drawn: tuple[int, float, float | None] | None = None  # n, sigma and reach of a mixture
    constraints: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    certify: bool = True
    overrides: list[str] = field(default_factory=list)  # as in bounds.sdp.sweeps=3

    def points(self) -> Any:
        if self.drawn:
            return mixture(self.drawn[0], self.k, self.drawn[1], 0, self.drawn[2])
        if str(self.file).endswith(".npy"):
            return np.load(str(self.file)).astype(float)
        return np.loadtxt(str(self.file), skiprows=1, ndmin=2)

    def links(self) -> dict[str, Any]:
        lines = np.loadtxt(self.constraints, str) if self.constraints else np.empty((0, 3), str)
        kinds = {"must_link": "ML", "cannot_link": "CL"}
        return {name: lines[lines[:, 0] == kind, 1:].astype(int) for name, kind in kinds.items()}


def measure(case: Case) -> Row:
    return measure_all([case])[0]


def measure_all(cases: list[Case], checkout: Path | None = None) -> list[Row]:
    """In one process, whose peak memory they share."""
    printed = subprocess.check_output(
        [sys.executable, "-P", __file__],
        input=json.dumps([asdict(case) for case in cases]).encode(),
        env=os.environ | {"PYTHONPATH": str(checkout or Path(__file__).parents[1])},
    )
    return [json.loads(line) for line in printed.splitlines()]


def gap_after(row: Row, seconds: float) -> float:
    return min((gap for at, _, gap in row["history"] if at <= seconds), default=1.0)


def seconds_until(row: Row, gap: float) -> float | None:
    return min((at for at, _, proved in row["history"] if proved <= gap), default=None)


def require(condition: object, fault: str) -> None:
    if not condition:
        raise SystemExit(f"WRONG ANSWER: {fault}")


def warm_up() -> None:
    """Load the compiled kernels, which the peers also leave out of their times."""
    subprocess.run([sys.executable, "-P", "-m", "sossdp_ray", "compile"], capture_output=True)
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for method, shape, gap in (
            ("tree", (60, 3), 1e-4),
            ("prices", (60, 3), 1e-4),
            ("prices", (5000, 2), 0.1),
            ("subsets", (1000, 3), 0.01),
            ("auto", (50, 1), 1e-4),
        ):
            points, proof = rng.random(shape), Path(folder, "proof")
            sossdp_ray.solve(points, 3, method=method, gap=gap, node_limit=5, certificate=proof)
            sossdp_ray.verify(proof, points)
    sossdp_ray.solve(rng.random((60, 3)), 3, cannot_link=[(0, 1)], node_limit=1)


def peak_megabytes() -> int:
    if sys.platform != "linux":
        return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    # Linux's ru_maxrss starts from the parent's peak.
    return round(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3)


def _check(case: Case, points: Any, result: sossdp_ray.Result) -> None:
    labels, links = result.labels, case.links()
    cost = sum(points[labels == c].var(axis=0).sum() * (labels == c).sum() for c in range(case.k))
    require(
        np.isclose(cost, result.objective, rtol=1e-9, atol=0),
        "the objective is not the labels' cost",
    )
    require(not np.diff(labels[links["must_link"]]).any(), "a must-link is broken")
    require(np.diff(labels[links["cannot_link"]]).all(), "a cannot-link is broken")
    held = np.bincount(labels, case.options.get("loads"))
    require(held.min() >= case.options.get("size_min", 0), "a cluster is too small")
    require(held.max() <= case.options.get("size_max", np.inf), "a cluster is too large")


def _override(setting: str) -> None:
    """Change a field of the `parameters` module of one of the package's folders."""
    place, _, value = setting.partition("=")
    folder, _, name = place.rpartition(".")
    parameters = importlib.import_module(f"sossdp_ray.{folder}.parameters")
    setattr(parameters.params, name, ast.literal_eval(value))


def _run(case: Case) -> Row:
    for setting in case.overrides:
        _override(setting)
    points, options = case.points(), case.options | case.links()
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "proof") if case.certify else None
        result = sossdp_ray.solve(points, case.k, **options, certificate=proof)
        row = {
            "name": case.name,
            "n": result.n,
            "d": result.d,
            "k": case.k,
            "status": str(result.status),
        }
        row |= {
            name: getattr(result, name)
            for name in ("objective", "lower_bound", "gap", "method", "nodes", "seconds")
        }
        row["peak_mb"] = peak_megabytes()
        row["history"] = [(at.seconds, at.upper_bound, min(at.gap, 1.0)) for at in result.history]
        _check(case, points, result)
        if proof:
            began = time.perf_counter()
            checked = sossdp_ray.verify(proof, points)
            row |= {
                "verify_seconds": time.perf_counter() - began,
                "certificate_mb": proof.stat().st_size / 1e6,
            }
            row["verify_error"] = abs(checked.lower_bound - result.lower_bound) / result.objective
            require(row["verify_error"] <= 1e-6, "the certificate proves another bound")
    return row


if __name__ == "__main__":
    warm_up()
    for fields in json.load(sys.stdin):
        measured = _run(Case(**fields))
        print(json.dumps(measured), flush=True)
        print(measured | {"history": "..."}, file=sys.stderr, flush=True)


def measured(name: str, solve: Callable[..., Any], data: Any, k: int, **options: Any) -> Row:
    """Solve in this process, and check the certificate."""
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "proof")
        result = solve(data, k, certificate=proof, **options)
        checked = sossdp_ray.verify(proof, data)
    is_same = np.isclose(checked.lower_bound, result.lower_bound, rtol=1e-5)
    require(is_same, f"{name}: the certificate proves another bound")
    row = {"name": name, "n": result.n, "d": result.d, "k": k, "status": str(result.status)}
    fields = ("objective", "lower_bound", "gap", "method", "seconds")
    row |= {each: getattr(result, each) for each in fields}
    print(row, file=sys.stderr, flush=True)
    return row
