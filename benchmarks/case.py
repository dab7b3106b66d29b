"""Solve one instance in a process of its own, check the answer, and print its figures as JSON."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import sossdp_ray
from sossdp_ray.cli.generating import mixture

Row = dict[str, Any]

REPEAT_SECONDS = (5, 100)  # a solve in this range is run again with no certificate


@dataclass(frozen=True)
class Case:
    name: str
    k: int
    file: str | None = None
    drawn: tuple[int, float, float | None] | None = None  # n, sigma and reach of a mixture
    constraints: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    certify: bool = True
    replay: bool = False

    def points(self) -> Any:
        if self.drawn:
            return mixture(self.drawn[0], self.k, self.drawn[1], 0, self.drawn[2])
        return np.loadtxt(str(self.file), skiprows=1, ndmin=2)

    def links(self) -> dict[str, Any]:
        lines = np.loadtxt(self.constraints, str) if self.constraints else np.empty((0, 3), str)
        kinds = {"must_link": "ML", "cannot_link": "CL"}
        return {name: lines[lines[:, 0] == kind, 1:].astype(int) for name, kind in kinds.items()}


def measure(case: Case) -> Row:
    row = json.loads(
        subprocess.check_output([sys.executable, "-m", __name__, json.dumps(asdict(case))])
    )
    print(row, file=sys.stderr, flush=True)
    return dict(row)


def require(condition: object, fault: str) -> None:
    if not condition:
        raise SystemExit(f"WRONG ANSWER: {fault}")


def warm_up() -> None:
    """Load the compiled kernels, which the peers also leave out of their times."""
    for method in ("tree", "prices"):
        sossdp_ray.solve(mixture(60, 3, 2, 0), 3, engine="local", method=method)
    sossdp_ray.solve(
        np.tile(mixture(60, 3, 2, 0), 30), 3, engine="local", method="subsets", cannot_link=[(0, 1)]
    )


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


def _run(case: Case) -> Row:
    points, options = case.points(), case.options | case.links()
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "proof") if case.certify else None
        result = sossdp_ray.solve(points, case.k, **options, certificate=proof)
        row = {"name": case.name, "n": result.n, "k": case.k, "status": str(result.status)}
        row |= {
            name: getattr(result, name)
            for name in ("objective", "lower_bound", "gap", "method", "nodes", "seconds")
        }
        row["peak_mb"] = peak_megabytes()
        _check(case, points, result)
        if proof:
            import sossdp_ray.proof.checking as _  # noqa: F401  # so that importing is not timed

            began = time.perf_counter()
            checked = sossdp_ray.verify(proof, points)
            row |= {
                "verify_seconds": time.perf_counter() - began,
                "certificate_mb": proof.stat().st_size / 1e6,
            }
            row["verify_error"] = abs(checked.lower_bound / result.lower_bound - 1)
            require(row["verify_error"] <= 1e-6, "the certificate proves another bound")
    if (
        proof
        and REPEAT_SECONDS[0] <= result.seconds <= REPEAT_SECONDS[1]
        and result.status == "optimal"
    ):
        row["plain_seconds"] = sossdp_ray.solve(points, case.k, **options).seconds
    if case.replay and all(record.kind == "subset" for record in result.node_log):
        from benchmarks.replay import speed_ups

        row |= speed_ups(points, case.k, case.options, result)
    return row


if __name__ == "__main__":
    print(json.dumps(_run(Case(**json.loads(sys.argv[1])))))
