"""What a new installation waits for: a first solve, one with a time limit, and all the kernels."""

import json
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.case import Row

ROOT = Path(__file__).parents[1]


def _timed(checkout: Path, words: list[str]) -> Row:
    """Run a command on a copy of the package that has no kernels."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}
        began = time.perf_counter()
        printed = subprocess.check_output(
            [sys.executable, "-P", "-m", "sossdp_ray", *words],
            env=os.environ | cache | {"PYTHONPATH": str(checkout)},
            stderr=subprocess.DEVNULL,
        )
        seconds = time.perf_counter() - began
        for process in psutil.process_iter(["environ"]):  # those that still compile for it
            if (process.info["environ"] or {}).get("NUMBA_CACHE_DIR") == folder:
                process.kill()
    return {"seconds": seconds, "gap": json.loads(printed)["gap"] if "--json" in words else None}


def first_run(options: Namespace) -> Iterator[Row]:
    rng = np.random.default_rng(1)
    points = rng.normal(size=(5000, 5)) + rng.uniform(-2.5, 2.5, (5, 5))[rng.integers(5, size=5000)]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(data := Path(folder, "mixture.txt"), points)
        solve = ["solve", str(data), "-k", "5", "--json"]
        commands = {
            "5,000 × 5 with k=5": solve,
            "the same with --time-limit 5": [*solve, "--time-limit", "5"],
            "wine with k=3": ["solve", str(options.data / "paper/wine.txt"), "-k", "3", "--json"],
            "sossdp compile": ["compile"],
        }
        for name, words in commands.items():
            row = {"command": name, **_timed(ROOT, words)}
            if options.before and "--time-limit" not in words:
                row["before_seconds"] = _timed(options.before, words)["seconds"]
            print(row, file=sys.stderr, flush=True)
            yield row


def summary(rows: list[Row]) -> str:
    lines = [
        "| With no kernel compiled | Seconds | Gap | The other's seconds |",
        "| --- " * 4 + "|",
    ]
    for row in rows:
        gap = "" if row["gap"] is None else f"{row['gap']:.2%}"
        before = f"{row['before_seconds']:.1f}" if row.get("before_seconds") else ""
        lines.append(f"| {row['command']} | {row['seconds']:.1f} | {gap} | {before} |")
    return "\n".join(lines)
