"""Any k and any n in few columns: the price bound, and the dynamic programme."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.spatial import KDTree
from sklearn.datasets import load_sample_image
from threadpoolctl import threadpool_limits

import sossdp_ray
from benchmarks.case import Case, Row, measure, measure_all, require, warm_up
from benchmarks.everyday import r_table, saved
from benchmarks.instances import filed, listed
from sossdp_ray.bounds.prices import cover
from sossdp_ray.cli.generating import mixture

SEEDED = 10**6, 10, 1.0, 0, 12.0  # the ten Gaussians
R_TABLES = (("nlme", "Glucose2", 3), ("MASS", "Pima.tr2", 6), ("Ecdat", "Catsup", 10))


def large_k(options: Namespace) -> Iterator[Row]:
    entries = listed(options.data / "planar/published_times_large.csv")
    settings = {"gap": 1e-3, "method": options.method}
    cases = [filed(options, f"planar/{each['file']}", each["k"], **settings) for each in entries]
    for row, entry in zip(measure_all(cases), entries, strict=True):
        yield row | {"published_seconds": float(entry["column_generation_seconds"])}


def shapes(options: Namespace) -> Iterator[Row]:
    entries = listed(options.data / "shapes/upper_bounds.csv")
    settings = {"gap": 1e-3, "method": options.method}
    cases = [filed(options, f"shapes/{each['file']}", each["k"], **settings) for each in entries]
    for row, entry in zip(measure_all(cases), entries, strict=True):
        bound = float(entry["upper_bound"])
        require(row["lower_bound"] <= bound, f"{entry}: the bound is above a known clustering")
        yield row | {"published_bound": bound}


def few_columns(options: Namespace) -> Iterator[Row]:
    settings = {"method": options.method, "time_limit": options.time_limit}
    with tempfile.TemporaryDirectory() as folder:
        pixels = load_sample_image("china.jpg").reshape(-1, 3)
        cases = [
            filed(options, "planar/gr666.txt", 50, gap=1e-4),
            filed(options, "planar/pr299.txt", 8),
            filed(options, "planar/ali535.txt", 8),
            *(saved(folder, name, r_table(package, name), k) for package, name, k in R_TABLES),
            filed(options, "planar/usa13509.txt", 1000, gap=1e-2),
            saved(folder, "china.jpg", pixels, 16, gap=1e-3),
            saved(folder, "china.jpg", pixels, 64, gap=1e-2),
            _linked(folder),
        ]
        yield from measure_all([replace(case, options=case.options | settings) for case in cases])


def _linked(folder: str) -> Case:
    """100,000 points of ten Gaussians, with 25,000 cannot-links that their true clusters keep."""
    rng = np.random.default_rng(0)
    truth = np.arange(10**5) % 10
    points = rng.uniform(-12, 12, (10, 2))[truth] + rng.normal(size=(10**5, 2))
    pairs = rng.integers(10**5, size=(40_000, 2))
    pairs = pairs[truth[pairs[:, 0]] != truth[pairs[:, 1]]][:25_000]
    np.savetxt(path := Path(folder, "links.txt"), pairs, "CL %d %d")
    return replace(saved(folder, "cannot-linked", points, 10, gap=5e-4), constraints=str(path))


def huge(options: Namespace) -> Iterator[Row]:
    for n, gap in ((10**6, 1e-4), (10**7, 1e-3)):
        settings = {"gap": gap, "method": options.method, "time_limit": options.time_limit}
        yield measure(Case("10 Gaussians", 10, drawn=(n, 1.0, 12.0), options=settings))


def line(options: Namespace) -> Iterator[Row]:
    import ckwrap
    import kmeans1d

    values = mixture(*SEEDED)[:, 0].copy()
    with tempfile.TemporaryDirectory() as folder:
        rows = measure_all([saved(folder, "one column", values, k, gap=1e-6) for k in (10, 200)])
    for row in rows:
        for name, peer in (("ckwrap", ckwrap.ckmeans), ("kmeans1d", kmeans1d.cluster)):
            began = time.perf_counter()
            found = peer(values, row["k"])
            row[f"{name}_seconds"] = time.perf_counter() - began
        cost = np.square(KDTree(np.c_[found.centroids]).query(values[:, None])[0]).sum()
        require(row["lower_bound"] <= cost, "the line's bound is above a peer's clustering")
        yield row


def kernel(options: Namespace) -> Iterator[Row]:
    """The cover's walk, beside a float32 product of as many cells and points in as many columns."""
    warm_up()
    walk, rng = cover.walk, np.random.default_rng(0)
    for d, gap in ((2, 1e-3), (5, 1e-2), (7, 3e-2)):
        totals = np.zeros(3)  # pairs, cells, seconds

        def timed(*arguments: object, totals: np.ndarray = totals) -> object:
            began = time.perf_counter()
            found = walk(*arguments)
            totals += found.visits, len(found.stream), time.perf_counter() - began
            return found

        with mock.patch.object(cover, "walk", timed):
            sossdp_ray.solve(
                rng.normal(size=(5000, d)), 8, method="prices", gap=gap, workers=1, time_limit=5
            )
        pairs, cells, seconds = totals
        left, right = (rng.random((n, d), np.float32) for n in (128, int(pairs / cells)))
        out = np.empty((128, len(right)), np.float32)
        with threadpool_limits(1):
            began = time.perf_counter()
            for _ in range(2000):
                np.matmul(left, right.T, out)
        product = 2000 * out.size / (time.perf_counter() - began)
        yield {"d": d, "points": len(right), "walk": pairs / seconds, "product": product}
