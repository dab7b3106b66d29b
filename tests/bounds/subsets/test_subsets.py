import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray import solve, verify
from sossdp_ray.bounds.subsets.choosing import SplitTask
from sossdp_ray.bounds.subsets.parameters import params as subsets_params
from sossdp_ray.bounds.subsets.partition import copies_of, stratified
from sossdp_ray.cli.generating import mixture
from sossdp_ray.problem.arrays import NO_PAIRS, unique_pairs
from sossdp_ray.problem.instance import Instance
from sossdp_ray.system import machine
from tests import oracle


@given(oracle.seeds, st.integers(0, 60), st.integers(0, 20))
def test_a_subset_keeps_the_cannot_links_inside_it(seed, links, size):
    rng = np.random.default_rng(seed)
    pairs = rng.integers(20, size=(links, 2))
    apart = unique_pairs(pairs[pairs[:, 0] != pairs[:, 1]])
    members = rng.permutation(20)[:size]
    subset = Instance(np.zeros((20, 1)), np.ones(20), apart, 3).select(members)
    inside = [pair for pair in apart.tolist() if set(pair) <= set(members.tolist())]
    assert sorted(np.sort(members[subset.apart]).tolist()) == inside


@given(oracle.seeds, st.integers(2, 30), st.sampled_from([0, 0.4, 2, 50]), st.integers(1, 4))
def test_each_points_weights_sum_to_its_own(seed, count, sharing, joined):
    rng = np.random.default_rng(seed)
    instance = Instance(rng.normal(size=(200, 3)), 10 ** rng.uniform(-3, 3, 200), NO_PAIRS, 4)
    copies = copies_of(rng.pareto(1.5, 200), count, sharing)
    split = stratified(instance, rng.integers(4, size=200), count, copies, rng)
    total = np.zeros(200)
    for first in range(0, count, joined):
        parts = list(range(count))[first : first + joined]
        members, weights = split.subset(instance, parts)
        total[members] += weights
        assert len(members) <= split.size(len(parts))
        assert split.shares(instance.weights)[parts].sum() == pytest.approx(weights.sum())
    np.testing.assert_allclose(total, instance.weights, rtol=1e-12)


def test_subsets_that_stall_too_low_are_hurried_and_then_joined(monkeypatch):
    monkeypatch.setattr(subsets_params, "smallest_subset", 60)
    monkeypatch.setattr(subsets_params, "winning_loss", 2.0)  # so that the smallest are taken
    result = solve(
        oracle.uniform(1200, d=4),
        3,
        gap=0.05,
        cuts=False,
        method="subsets",
        workers=1,
        node_limit=22,
    )
    sizes, rounds = np.array([(record.size, record.rounds) for record in result.node_log]).T
    assert sizes[:20].max() < 70 < sizes[20:].min()
    assert rounds[4:20].mean() < rounds[:4].mean()


@oracle.often_tight(0.8)
@given(case=oracle.cases(), nodes=st.sampled_from([None, 1, 2]), is_sketched=st.booleans())
def test_the_subset_bound_is_never_above_the_enumerated_optimum(tight, case, nodes, is_sketched):
    with mock.patch.object(
        subsets_params,
        "sketch_beyond_points",
        0 if is_sketched else subsets_params.sketch_beyond_points,
    ):
        result = solve(case.points, case.k, **case.options, method="subsets", node_limit=nodes)
    oracle.check_result(result, case)
    tight(result.lower_bound, case.optimum if result.nodes else 0)


@pytest.mark.parametrize(("k", "published"), [(2, 152.348), (3, 78.8514), (4, 57.2285)])
def test_nor_above_the_published_one(iris, k, published):
    result = solve(iris, k, method="subsets", node_limit=2)
    assert result.method == "subsets"
    assert 0.97 * published < result.lower_bound <= published * (1 + 1e-5)


@pytest.mark.slow
def test_large_wide_data_goes_to_subsets_by_itself():
    values = np.random.default_rng(0).lognormal(size=3000)
    result = solve(np.outer(values, np.full(144, 1 / 12)), 3, gap=3e-3)
    assert (result.status, result.method) == ("optimal", "subsets")
    assert result.lower_bound <= oracle.line_optimum(values, 3) <= result.objective * (1 + 1e-9)
    assert max(record.size for record in result.node_log) < 1500


def test_a_sketch_bounds_large_data_early_and_stands_until_it_is_beaten(tmp_path):
    values = np.random.default_rng(0).normal(size=4200)
    points, proof = np.outer(values, np.full(9, 1 / 3)), tmp_path / "proof"
    options = {"gap": 1e-3, "checkpoint": tmp_path / "state", "certificate": proof}
    solve(points, 3, **options, method="subsets", node_limit=4)
    sketch = solve(points, 3, **options, method="subsets", node_limit=6)
    assert [(record.kind, record.rounds) for record in sketch.node_log] == [("subset", 1)] * 10
    assert 0.7 * sketch.objective < sketch.lower_bound <= oracle.line_optimum(values, 3)
    assert verify(proof, points).lower_bound == pytest.approx(sketch.lower_bound, rel=1e-9)
    later = solve(points, 3, **options, method="subsets", node_limit=1)
    assert later.node_log[-1].rounds > 1
    assert later.lower_bound > sketch.lower_bound


def test_weights_and_constraints_work_on_subsets():
    rng, points = np.random.default_rng(0), mixture(4000, 3, 0.5, 1)
    pairs = rng.permutation(4000)[:12].reshape(-1, 2)
    options = {
        "weights": rng.integers(0, 4, 4000),
        "must_link": pairs[:3],
        "cannot_link": pairs[3:],
    }
    result = solve(points, 3, **options, gap=0.1, method="subsets")
    assert (result.status, result.method) == ("optimal", "subsets")
    assert len(oracle.keeping(result.labels[None], pairs[:3], pairs[3:])) == 1


def test_unsolved_subsets_count_as_nothing():
    result = solve(mixture(100_000, 5, 0.5, 0), 5, node_limit=4, gap=0.05, method="subsets")
    assert (result.status, len(result.labels)) == ("node_limit", 100_000)
    assert result.lower_bound == pytest.approx(
        sum(record.lower_bound for record in result.node_log)
    )
    assert 0 < result.lower_bound < 0.1 * result.objective


def test_subsets_grow_while_they_fall_short(monkeypatch):
    monkeypatch.setattr(subsets_params, "smallest_subset", 6)
    monkeypatch.setattr(subsets_params, "points_per_cluster", 1)
    result = solve(oracle.uniform(160), 4, method="subsets")
    assert len({round(math.log2(record.size)) for record in result.node_log}) >= 3
    assert (np.diff([row.lower_bound for row in result.history]) >= 0).all()


def test_with_no_room_for_a_stronger_bound_it_says_so(monkeypatch):
    monkeypatch.setattr(machine, "largest_node", lambda memory: 50)
    result = solve(oracle.uniform(400, d=5), 3)
    assert (result.status, result.method) == ("memory_limit", "subsets")
    assert "GB of memory" in result.verdict()
    assert max(record.size for record in result.node_log) <= 50
    assert 0.8 * result.objective < result.lower_bound


@pytest.mark.slow
def test_a_large_k_in_many_columns_gets_a_bound_before_the_root_can_give_one():
    values = np.random.default_rng(0).normal(size=1800)
    result = solve(np.outer(values, np.full(144, 1 / 12)), 60, node_limit=3)
    assert [(record.kind, record.rounds) for record in result.node_log] == [("subset", 1)] * 3
    assert 0 < result.lower_bound <= oracle.line_optimum(values, 60)


def test_a_draft_tightens_a_loose_sketch_and_resumes(tmp_path):
    points, proof = np.random.default_rng(0).lognormal(size=(2010, 9)), tmp_path / "proof"
    options = {"method": "subsets", "checkpoint": tmp_path / "state", "certificate": proof}
    sketch = solve(points, 4, **options, node_limit=5)
    solve(points, 4, **options, node_limit=1)
    draft = solve(points, 4, **options, node_limit=1)
    assert [record.rounds > 1 for record in draft.node_log] == [False] * 5 + [True] * 2
    assert {record.size for record in draft.node_log} == {each.size for each in sketch.node_log}
    assert sketch.lower_bound < draft.lower_bound
    assert verify(proof, points).lower_bound == pytest.approx(draft.lower_bound, rel=1e-9)


def test_a_draft_proves_a_loose_gap_with_no_other_split(monkeypatch):
    monkeypatch.setattr(SplitTask, "_go_on", None)
    points = np.random.default_rng(0).normal(size=(2400, 9)) * [2, *[1] * 8]
    sketch = solve(points, 2, method="subsets", gap=0.008, node_limit=6)
    assert 0.008 < sketch.gap < 2 * subsets_params.draft_gap
    assert solve(points, 2, method="subsets", gap=0.008).status == "optimal"


def test_a_sketch_cut_to_part_of_a_round_proves_a_certified_bound(monkeypatch, tmp_path):
    points = np.random.default_rng(0).normal(size=(2400, 9))
    whole = solve(points, 3, method="subsets", gap=0.2)
    monkeypatch.setattr(subsets_params, "sketch_work", 1e-3)
    short = solve(points, 3, method="subsets", gap=0.2, certificate=tmp_path / "proof")
    assert 0.8 * whole.objective <= short.lower_bound != whole.lower_bound
    checked = verify(tmp_path / "proof", points)
    assert checked.lower_bound == pytest.approx(short.lower_bound, rel=1e-9)
