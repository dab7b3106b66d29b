"""Kernels and cuts on small cases. A bound above a clustering's cost raises, before any clamp."""

import math

import numpy as np
import pytest
from hypothesis import settings

from sossdp_ray import solve, verify
from sossdp_ray.heuristics.opening import Opening
from sossdp_ray.problem.objectives import kernels
from sossdp_ray.search.contract import Candidate
from tests.objectives.cases import CUTS, KERNELS, KINDS, random_case

SEEDS = range(max(settings().max_examples // 20, 1))


def check(case, proof, **options):
    result = case.solve(certificate=proof, **options)
    checked = verify(proof, case.data)
    optimum = case.optimum()
    if math.isinf(optimum):
        assert (result.status, checked.lower_bound) == ("infeasible", math.inf)
        return result
    assert (result.status, result.centers, len(set(result.labels))) == ("optimal", None, case.k)
    assert len(case.allowed(result.labels[None]))
    for proved in (result, checked):
        assert proved.objective == pytest.approx(case.costs(result.labels[None])[0], rel=1e-9)
        assert -1.01e-4 <= (proved.lower_bound - optimum) / abs(optimum) <= 1e-12
    return result


@pytest.mark.parametrize("constraint", [None, "links", "sizes", "loads"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_proved(kind, constraint, tmp_path):
    for seed in SEEDS:
        check(random_case(seed, kind, constraint), tmp_path / "proof")


@pytest.mark.parametrize("kind", [*CUTS, "rbf", "precomputed"])
def test_the_tree_alone_finds_it_from_a_bad_start(kind, tmp_path, monkeypatch):
    def dealt(self, instance, seed):
        return Candidate.of(instance, np.arange(len(instance)) % instance.k)

    monkeypatch.setattr(Opening, "best", dealt)
    monkeypatch.setattr("sossdp_ray.heuristics.hints.FactorHint.follow", lambda *_: None)
    monkeypatch.setattr("sossdp_ray.heuristics.search.HeuristicSearch.create", lambda *_: None)
    results = [
        check(random_case(s, kind, n=6, k=3), tmp_path / "proof", cuts=False) for s in (0, 1)
    ]
    assert max(result.nodes for result in results) > 3


def test_an_indefinite_kernel_may_cost_less_than_nothing(tmp_path):
    case = random_case(0, "precomputed", n=8, k=2)
    case.data -= 9 * np.eye(8)
    assert check(case, tmp_path / "proof", checkpoint=tmp_path / "saved").objective < 0
    assert case.solve(node_limit=0).lower_bound <= case.optimum()
    assert case.solve(checkpoint=tmp_path / "saved", node_limit=0).status == "optimal"


@pytest.mark.parametrize("kind", KERNELS)
def test_a_kernel_that_is_computed_in_blocks_gives_the_same(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "TABULATED_UP_TO", 0)
    monkeypatch.setattr(
        kernels, "row_blocks", lambda n, _: [slice(i, i + 2) for i in range(0, n, 2)]
    )
    check(random_case(1, kind, "links", n=9, k=3), tmp_path / "proof")


def test_subsets_bound_a_kernel_closely(tmp_path):
    points = np.random.default_rng(0).normal(size=(500, 2)) + np.arange(500)[:, None] % 2 * 3
    options = {"kernel": "rbf", "must_link": [(0, 1), (2, 4)], "gap": 0.02}
    parts = solve(points, 2, **options, method="subsets", certificate=tmp_path / "proof")
    assert parts.status == "optimal" and max(node.size for node in parts.node_log) < 400
    assert verify(tmp_path / "proof", points).lower_bound == pytest.approx(parts.lower_bound)


def test_the_linear_kernel_is_k_means_far_from_the_origin_too(iris):
    result = solve(iris[::3] + 1e6, 3, kernel="linear")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(solve(iris[::3], 3).objective, rel=1e-8)


def test_a_weightless_row_joins_the_nearest_cluster(tmp_path):
    points = np.array([[0.0], [1], [9], [10], [11], [2]])
    result = solve(
        points, 2, kernel="rbf", gamma=0.1, weights=[1, 1, 0, 1, 1, 0], certificate=tmp_path / "p"
    )
    assert (result.status, result.labels.tolist()) == ("optimal", [0, 0, 1, 1, 1, 0])
    assert verify(tmp_path / "p", points).objective == pytest.approx(2 * (1 - np.exp(-0.1)))
