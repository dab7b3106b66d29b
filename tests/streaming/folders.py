"""Folders of Parquet files for the tests of streaming."""

import numpy as np
import pyarrow as pa
from pyarrow import parquet


def blobs(n, d, seed=0):
    """Three Gaussians, sorted by their first column."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(n, d)) + rng.normal(size=(3, d))[np.arange(n) % 3] * 4
    return points[np.argsort(points[:, 0])]


def table_of(points, **more):
    return pa.table({f"x{c}": column for c, column in enumerate(points.T)} | more)


def written(folder, table):
    """Write the rows as files of uneven sizes, among empty ones."""
    (folder / "b").mkdir(parents=True)
    ends = [0, 0, len(table) // 50, len(table) // 2, len(table)]
    for name, start, end in zip(["0", "a", "b/1", "c"], ends, ends[1:], strict=False):
        parquet.write_table(table[start:end], folder / f"{name}.parquet", row_group_size=250)
    (folder / "_SUCCESS").write_text("done")
    (folder / "d.parquet").touch()
    return folder


def cost(points, centres, weights=1):
    return np.sum(weights * np.square(points[:, None] - centres).sum(axis=2).min(axis=1))
