"""The suite that times `--group-by` beside a plain loop over `solve`."""

import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.case import Row, warm_up
from sossdp_ray import solve

GROUPS = 300
ROWS = 200
K = 4


def groups(options: Namespace) -> Iterator[Row]:
    """The command's time includes its start and its reading, and the loop's does not."""
    warm_up()
    rng = np.random.default_rng(options.seed)
    centres = 2 * rng.normal(size=(GROUPS, K, 4))
    tables = [rng.choice(own, ROWS) + rng.normal(size=(ROWS, 4)) for own in centres]
    began = time.perf_counter()
    for points in tables:
        solve(points, K)
    loop_seconds = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "rows.npy")
        np.save(path, np.column_stack([np.vstack(tables), np.arange(GROUPS).repeat(ROWS)]))
        words = ["solve", str(path), "-k", str(K), "--group-by", "5"]
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "sossdp_ray", *words], check=True, capture_output=True
        )
        yield {"loop_seconds": loop_seconds, "seconds": time.perf_counter() - began}
