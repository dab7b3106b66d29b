"""The suites for streamed data. They write their files to a temporary folder."""

import json
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
from pyarrow import parquet

import sossdp_ray
from benchmarks.case import Row, require, warm_up
from sossdp_ray.streaming.assignment import assigned
from sossdp_ray.system import machine

K = 10
FILE_NUMBERS = 10_000_000
IN_MEMORY = """
import sys, numpy as np, sossdp_ray
points = np.load(sys.argv[1])
sossdp_ray.solve(points[:5000], 10, gap=0.1)
result = sossdp_ray.solve(points, 10, time_limit=300)
print(result.seconds, result.gap)
"""


def _centres(seed: int, d: int) -> Any:
    """Unit Gaussians around these overlap: their nearest neighbours are two to five apart."""
    return np.random.default_rng(seed).normal(size=(K, d)) * {2: 4.0, 5: 1.5, 64: 0.4}[d]


def write_mixture(folder: Path, n: int, d: int, seed: int) -> None:
    """In float32. The files are sorted by component, and each by its first column."""
    centres = _centres(seed, d)
    rows = FILE_NUMBERS // d

    def write(first: int) -> None:
        positions = np.arange(first, min(first + rows, n))
        noise = np.random.default_rng([seed, first]).standard_normal(
            (len(positions), d), np.float32
        )
        points = (centres[positions * K // n] + noise).astype(np.float32)
        points = points[np.argsort(points[:, 0])]
        table = pa.table({f"x{c}": points[:, c] for c in range(d)})
        parquet.write_table(table, folder / f"{first:012}.parquet", use_dictionary=False)

    folder.mkdir()
    with ThreadPoolExecutor(machine.cores()) as pool:
        list(pool.map(write, range(0, n, rows)))


def _plain_pass(folder: Path, centres: Any) -> float:
    """Return the seconds to read the rows and assign them, on threads and with no Ray."""

    def cost(path: Path) -> float:
        columns = parquet.read_table(path, use_threads=False).columns
        return assigned(np.column_stack(columns).astype(float), centres)[1].sum()

    began = time.perf_counter()
    with ThreadPoolExecutor(machine.cores()) as pool:
        list(pool.map(cost, folder.iterdir()))
    return time.perf_counter() - began


def _watched(*arguments: object) -> Row:
    """Run the command, and return its result, its whole time, and its processes' peak memory."""
    command = [sys.executable, "-m", "sossdp_ray", *map(str, arguments), "--json"]
    began = time.perf_counter()
    driver = worker = 0
    with psutil.Popen(command, stdout=subprocess.PIPE) as process:
        output = ThreadPoolExecutor(1).submit(process.stdout.read)
        while not output.done():
            with suppress(psutil.Error):
                driver = max(driver, process.memory_info().rss)
                worker = max([worker, *(c.memory_info().rss for c in process.children(True))])
            time.sleep(0.25)
    measures = {"driver_mb": driver // 10**6, "worker_mb": worker // 10**6}
    return json.loads(output.result()) | measures | {"seconds": time.perf_counter() - began}


def _streamed(n: int, d: int, gap: float, engines: list[str], seed: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, proof = Path(scratch, "rows"), Path(scratch, "proof")
        write_mixture(folder, n, d, seed)
        for engine in engines:
            options = ["-k", K, "--gap", gap, "--time-limit", 900, "--engine", engine]
            result = _watched("solve", folder, "--stream", *options, "--certificate", proof)
            fields = ("n", "d", "status", "gap", "method", "seconds", "driver_mb", "worker_mb")
            row = {"engine": engine} | {name: result[name] for name in fields}
            row["pass_seconds"] = _plain_pass(folder, np.array(result["centers"]))
            row["proof_mb"] = proof.stat().st_size / 1e6
            began = time.perf_counter()
            checked = sossdp_ray.verify(proof, folder)
            row["check_seconds"] = time.perf_counter() - began
            require(
                np.isclose(checked.lower_bound, result["lower_bound"], rtol=1e-4), "bounds differ"
            )
            print(row, file=sys.stderr, flush=True)
            yield row


def streamed_planar(options: Namespace) -> Iterator[Row]:
    warm_up()
    for n in (10**7, 10**8):
        yield from _streamed(n, 2, 1e-3, ["local", "ray"], options.seed)


def streamed_billion(options: Namespace) -> Iterator[Row]:
    """It needs 8 GB of disk."""
    warm_up()
    yield from _streamed(10**9, 2, 1e-3, ["ray"], options.seed)


def streamed_shards(options: Namespace) -> Iterator[Row]:
    warm_up()
    yield from _streamed(10**7, 5, 0.01, ["ray"], options.seed)
    yield from _streamed(2 * 10**6, 64, 0.05, ["ray"], options.seed)


def lattice_in_memory(options: Namespace) -> Iterator[Row]:
    """Ten million planar rows, by this version and by the one `--before`."""
    warm_up()
    rng = np.random.default_rng(options.seed)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "points.npy")
        np.save(path, rng.choice(_centres(options.seed, 2), 10**7) + rng.normal(size=(10**7, 2)))
        for version in filter(None, [Path(__file__).parents[1], options.before]):
            command = [sys.executable, "-c", IN_MEMORY, str(path)]
            output = subprocess.run(command, cwd=version, capture_output=True, check=True).stdout
            seconds, gap = map(float, output.split())
            yield {"version": version.name, "seconds": seconds, "gap": gap}
