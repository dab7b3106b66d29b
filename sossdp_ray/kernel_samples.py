"""For each set of kernels, a small piece of work that calls them with the types that solves use.

The sets that a first solve waits for are called directly, so that none waits for another.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from sossdp_ray.api import solve, solve_medoids, verify
from sossdp_ray.bounds.lattice.corners import Lattice
from sossdp_ray.bounds.prices import dual as duals
from sossdp_ray.bounds.prices.cover import WHOLE, CoverGoal, cover_segment
from sossdp_ray.bounds.prices.fitting import DualIterate, Fit
from sossdp_ray.bounds.prices.frame import Mapped
from sossdp_ray.bounds.prices.lbfgs import start_ascent
from sossdp_ray.bounds.prices.neighbours import NO_LISTS, Blocks
from sossdp_ray.bounds.prices.pricing import NO_CELLS
from sossdp_ray.bounds.prices.rules import BoxRules
from sossdp_ray.bounds.sdp import dense, ritz
from sossdp_ray.heuristics.kmeans import KMeans
from sossdp_ray.heuristics.limited import local_search
from sossdp_ray.heuristics.relocation import drawn_from
from sossdp_ray.heuristics.starts import multi_start
from sossdp_ray.problem.arrays import NO_PAIRS, Floats
from sossdp_ray.problem.constraints.outliers import Outliers
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.objectives.cuts import Cut
from sossdp_ray.streaming.reader import Block
from sossdp_ray.streaming.survey import digest_of
from sossdp_ray.system.kernel_sets import KernelSet
from sossdp_ray.system.threads import ONE_THREAD, ThreadPool

K = 3


def _points(n: int, d: int) -> Floats:
    return np.random.default_rng(0).random((n, d))


def _mapped(n: int, d: int) -> Mapped:
    return Mapped(_points(n, d), np.full(n, 1 / n), pair_count=0, k=K)


def _solve(points: Any, method: str, node_limit: int = 3, **options: Any) -> None:
    solve(points, K, method=method, node_limit=node_limit, engine="local", **options)


def _solve_and_verify(points: Floats, method: str, **options: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "proof")
        _solve(points, method, certificate=proof, **options)
        verify(proof, points)


def _heuristic() -> None:
    search = KMeans(Instance(_points(60, 3), np.ones(60), NO_PAIRS, K), np.random.default_rng(0))
    found = multi_start(search, trials=3)
    assert found is not None  # there is no constraint to fail on
    search.relocated(search.from_labels(found.labels), work=1e-4)
    drawn_from(search.points, search.weights, K, 0)


def _smoothed_dual() -> None:
    """On no points at all."""
    none = np.empty(0)
    dual = duals.SmoothedDual(
        weights=none,
        k=K,
        temperature=1.0,
        widths=none,
        anchors=none,
        pulls=none,
        pairs=NO_PAIRS,
        pair_squares=np.empty((0, 2, 1), np.float32),
        inside=np.empty((0, 1)),
        signs=none,
        counts=none,
        rule_anchors=none,
        rule_pulls=none,
    )
    shard = duals.Shard(Blocks(_points(0, 2), none, np.zeros(1, np.int64)), NO_LISTS)
    masses = duals.Masses(last=np.zeros(1), mean=np.zeros(1))
    duals.ascend(dual, shard, start_ascent(none, none, steps=0), masses)
    duals.marginal_centres(dual, shard, none, _points(1, 2), masses.last, _points(0, 2))


def _price_fit(n: int = 5000, d: int = 2, threads: ThreadPool = ONE_THREAD) -> None:
    mapped = _mapped(n, d)
    means = mapped.points[:K]
    start = DualIterate.first(mapped, means)
    fit = Fit(mapped, BoxRules.none(d), means, start, np.random.default_rng(0), threads)
    fit.round(NO_CELLS, is_thorough=False)
    fit.iterate()


def _cover(slack: float) -> None:
    """The `slack` decides the precision."""
    mapped = _mapped(60, 3)
    goal = CoverGoal.of(mapped, level=1.0, shifts=np.empty(0), slack=slack)
    cover_segment(mapped, BoxRules.none(3), goal, np.ones(60), WHOLE, 0.01, False, np.zeros(1))


def _eigenvectors() -> None:
    n = 20
    matrix = (_points(n, n) @ _points(n, n).T).astype(np.float32)
    u = np.full((n, 1), n**-0.5, np.float32)
    basis = ritz.orthonormal(ritz.beside(_points(n, K).astype(np.float32), u), u)
    values = ritz.ritz_values(matrix, u, basis, ONE_THREAD)[::-1].copy()
    kept, _ = ritz.kept_values(values, ritz.capped_simplex(values, 1.0), K, 0.0)
    ritz.factored(basis, u, kept[:K], 1.0)
    dense.eigenvalues(matrix.copy(), u)
    dense.eigenpairs(matrix.astype(np.float64))
    dense.Spectrum.of(matrix, u)


def _sdp() -> None:
    _solve(_points(60, 3), "tree")
    _solve(_points(500, 3), "subsets", gap=0.01, node_limit=1)


def _cover_checker() -> None:
    _solve_and_verify(_points(5000, 2), "prices", gap=1e-3)


def _constraints() -> None:
    _solve(_points(20, 2), "tree", cannot_link=[(0, 1)])
    for limits in ({"size_max": 14}, {"size_max": 7.5, "loads": _points(1, 40)[0]}):
        for method in ("tree", "prices"):
            _solve(_points(40, 2) ** 2, method, **limits)
    _solve(_points(12, 2) + np.arange(12)[:, None] // 6 * 9, "tree", size_max=4)
    _solve(np.vstack([_points(59, 2), [1e3, 0]]), "tree", size_max=20)


def _lattice() -> None:
    Lattice.of(_points(9, 2), np.ones(9), exponent=-2)
    digest_of(Block(_points(9, 2), np.ones(9), np.arange(9)))


def _pair_moves() -> None:
    n = 300
    ring = sparse.csr_array(np.roll(np.eye(n), 1, axis=0))
    cut = Cut.of("ratio", ring + ring.T)
    instance = Instance(_points(n, 1), np.ones(n), NO_PAIRS, K, pair_costs=cut)
    local_search(instance, np.random.default_rng(0)).seeded()


def _medoids() -> None:
    for metric in ("sqeuclidean", "cityblock"):  # whose profits have a kernel each
        solve_medoids(_points(200, 9), 9, metric, node_limit=2, engine="local")


def _others() -> None:
    _solve(_points(1300, 50), "tree", gap=0.2)
    _solve_and_verify(_points(60, 3), "prices", gap=1e-5)
    _solve_and_verify(_points(40, 2) ** 2, "prices", size_max=14)
    _solve_and_verify(_points(50, 1), "line")
    _solve(sparse.csr_array(_points(9, 2000)), "auto", node_limit=0)


SAMPLES: dict[KernelSet, Callable[[], object]] = {
    KernelSet.HEURISTIC: _heuristic,
    KernelSet.SMOOTHED_DUAL: _smoothed_dual,
    KernelSet.PRICE_FIT: _price_fit,
    KernelSet.COVER: lambda: _cover(slack=0.1),
    KernelSet.EIGENVECTORS: _eigenvectors,
    KernelSet.SDP: _sdp,
    KernelSet.COVER_CHECKER: _cover_checker,
    KernelSet.FLOAT64_COVER: lambda: _cover(slack=1e-12),
    KernelSet.CONSTRAINTS: _constraints,
    KernelSet.THREADED_FIT: lambda: _price_fit(n=3000, d=20, threads=ThreadPool(2)),
    KernelSet.LATTICE: _lattice,
    KernelSet.LINE: lambda: _solve(_points(50, 1), "line"),
    KernelSet.TYPES: lambda: _solve(_points(50, 2), "types", 1, constraints=Outliers(2)),
    KernelSet.PAIR_MOVES: _pair_moves,
    KernelSet.MEDOIDS: _medoids,
    KernelSet.OTHERS: _others,
}
