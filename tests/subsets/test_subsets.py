import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans

from sossdp_ray import solve, verify
from sossdp_ray.cli.generating import mixture
from sossdp_ray.model.instance import NO_PAIRS, Instance, spread, unique_pairs
from sossdp_ray.subsets import passes, search
from sossdp_ray.subsets.choosing import SplitTask
from sossdp_ray.subsets.partition import copies_of, stratified
from sossdp_ray.subsets.rivals import Rivals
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


@given(oracle.seeds, st.integers(2, 90), st.sampled_from([0, 2]), st.sampled_from([1e-90, 1, 1e90]))
def test_an_improved_partition_holds_the_same_pieces(seed, count, sharing, scale):
    rng = np.random.default_rng(seed)
    weights, labels = 10 ** rng.uniform(-3, 3, 300) * (rng.random(300) > 0.1), np.arange(300) % 3
    instance = Instance(scale * rng.normal(size=(300, 2)), weights, NO_PAIRS, 3)
    split = stratified(
        instance, labels, count, copies_of(rng.pareto(1.5, 300), count, sharing), rng
    )
    rivals = Rivals(instance, labels, spread(instance.points, weights, labels))
    improved, total = rivals.improved(split, 0.5, rng), np.zeros(300)
    for part in range(count):
        members, shares = improved.subset(instance, [part])
        total[members] += shares
    np.testing.assert_allclose(total, weights, rtol=1e-12)
    assert np.array_equal(improved.starts, split.starts)


def test_improving_a_partition_more_than_halves_its_loss():
    rng, points = np.random.default_rng(0), oracle.uniform(1500, d=3)
    instance, best = (
        Instance(points, np.ones(1500), NO_PAIRS, 3),
        KMeans(3, n_init=30, random_state=0),
    )
    labels = best.fit_predict(points).astype(np.int64)
    cost = oracle.cost(points, labels)

    def loss(split):
        parts = (split.subset(instance, [part])[0] for part in range(10))
        return 1 - sum(best.fit(points[members]).inertia_ for members in parts) / cost

    split = stratified(instance, labels, 10, np.ones(1500, np.int64), rng)
    rivals = Rivals(instance, labels, spread(points, instance.weights, labels))
    assert loss(rivals.improved(split, loss(split), rng)) < loss(split) / 2


def test_subsets_that_stall_too_low_are_hurried_and_then_joined(monkeypatch):
    monkeypatch.setattr(search, "SMALLEST_SUBSET", 60)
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
    with mock.patch.object(search, "SKETCH_FROM", 0 if is_sketched else search.SKETCH_FROM):
        result = solve(case.points, case.k, **case.options, method="subsets", node_limit=nodes)
    oracle.check_result(result, case)
    tight(result.lower_bound, case.optimum if result.nodes else 0)


@pytest.mark.parametrize(("k", "published"), [(2, 152.348), (3, 78.8514), (4, 57.2285)])
def test_nor_above_the_published_one(iris, k, published):
    result = solve(iris, k, method="subsets", node_limit=2)
    assert result.method == "subsets"
    assert 0.97 * published < result.lower_bound <= published * (1 + 1e-5)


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
    monkeypatch.setattr(search, "SMALLEST_SUBSET", 6)
    monkeypatch.setattr(search, "POINTS_PER_CLUSTER", 1)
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


def test_subsets_that_pause_take_turns_and_reach_the_same_bound(iris, tmp_path, monkeypatch):
    options = {"method": "subsets", "node_limit": 2, "workers": 1}
    straight, finish, order = solve(iris, 4, **options), passes.Pass.finish, []

    def noted(self, finished, target):
        order.append((self.key(finished.proved.task), finished.is_paused))
        return finish(self, finished, target)

    monkeypatch.setattr(passes.Pass, "finish", noted)
    monkeypatch.setattr(passes, "FIRST_PAUSE", 0.0)
    monkeypatch.setattr(passes, "LEAST_PAUSE", 1e-3)
    paused = solve(iris, 4, **options, certificate=tmp_path / "proof")
    assert order[:4] == [(0, True), (1, True)] * 2
    assert paused.lower_bound == pytest.approx(straight.lower_bound, rel=1e-3)
    assert paused.lower_bound <= 57.2285
    assert verify(tmp_path / "proof", iris).lower_bound == pytest.approx(paused.lower_bound)


def test_a_draft_proves_a_loose_gap_with_no_other_split(monkeypatch):
    monkeypatch.setattr(SplitTask, "_go_on", None)
    points = np.random.default_rng(0).normal(size=(2400, 9)) * [2, *[1] * 8]
    sketch = solve(points, 2, method="subsets", gap=0.008, node_limit=6)
    assert 0.008 < sketch.gap < 2 * passes.DRAFT_GAP
    assert solve(points, 2, method="subsets", gap=0.008).status == "optimal"


def test_a_sketch_cut_to_part_of_a_round_proves_a_certified_bound(monkeypatch, tmp_path):
    points = np.random.default_rng(0).normal(size=(2400, 9))
    whole = solve(points, 3, method="subsets", gap=0.2)
    monkeypatch.setattr("sossdp_ray.subsets.passes.SKETCH_WORK", 1e-3)
    short = solve(points, 3, method="subsets", gap=0.2, certificate=tmp_path / "proof")
    assert 0.8 * whole.objective <= short.lower_bound != whole.lower_bound
    checked = verify(tmp_path / "proof", points)
    assert checked.lower_bound == pytest.approx(short.lower_bound, rel=1e-9)
