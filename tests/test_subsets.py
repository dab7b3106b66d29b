import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sossdp_ray import machine, solve
from sossdp_ray.cli.generating import mixture
from sossdp_ray.instance import NO_PAIRS, Instance
from sossdp_ray.search import planning
from sossdp_ray.search.dealing import copies_of, deal
from tests import oracle


@given(oracle.seeds, st.integers(2, 30), st.sampled_from([0, 0.4, 2, 50]), st.integers(1, 4))
def test_each_points_weights_sum_to_its_own(seed, count, sharing, joined):
    rng = np.random.default_rng(seed)
    instance = Instance(rng.normal(size=(200, 3)), 10 ** rng.uniform(-3, 3, 200), NO_PAIRS, 4)
    copies = copies_of(rng.pareto(1.5, 200), count, sharing)
    dealt = deal(instance, rng.integers(4, size=200), count, copies, rng, lambda: False)
    total = np.zeros(200)
    for first in range(0, count, joined):
        hands = list(range(count))[first : first + joined]
        members, weights = dealt.subset(instance, hands)
        total[members] += weights
        assert len(members) <= dealt.size(len(hands))
        assert dealt.shares(instance.weights)[hands].sum() == pytest.approx(weights.sum())
    np.testing.assert_allclose(total, instance.weights, rtol=1e-12)


@given(oracle.cases(), st.sampled_from([1, 2, None]))
def test_the_subset_bound_is_never_above_the_enumerated_optimum(case, nodes):
    oracle.check_result(
        solve(case.points, case.k, **case.options, method="subsets", node_limit=nodes), case
    )


@pytest.mark.parametrize(("k", "published"), [(2, 152.348), (3, 78.8514), (4, 57.2285)])
def test_nor_above_the_published_one(iris, k, published):
    result = solve(iris, k, method="subsets", node_limit=2)
    assert result.method == "subsets"
    assert 0.97 * published < result.lower_bound <= published * (1 + 1e-5)


def test_large_data_goes_to_subsets_by_itself():
    values = np.random.default_rng(0).lognormal(size=3000)
    result = solve(values, 4, gap=3e-3)
    assert (result.status, result.method) == ("optimal", "subsets")
    assert result.lower_bound <= oracle.line_optimum(values, 4) <= result.objective * (1 + 1e-9)
    assert max(record.size for record in result.node_log) < 1500


def test_weights_and_constraints_work_on_subsets():
    rng, points = np.random.default_rng(0), mixture(4000, 3, 0.5, 1)
    pairs = rng.permutation(4000)[:12].reshape(-1, 2)
    options = {
        "weights": rng.integers(0, 4, 4000),
        "must_link": pairs[:3],
        "cannot_link": pairs[3:],
    }
    result = solve(points, 3, **options, gap=0.1)
    assert (result.status, result.method) == ("optimal", "subsets")
    assert len(oracle.keeping(result.labels[None], pairs[:3], pairs[3:])) == 1


def test_unsolved_subsets_count_as_nothing():
    result = solve(mixture(100_000, 5, 0.5, 0), 5, node_limit=4, gap=0.05)
    assert (result.status, len(result.labels)) == ("node_limit", 100_000)
    assert result.lower_bound == pytest.approx(
        sum(record.lower_bound for record in result.node_log)
    )
    assert 0 < result.lower_bound < 0.1 * result.objective


def test_subsets_grow_and_then_give_way_to_the_tree(monkeypatch):
    for name, value in [
        ("SUBSETS_FROM", 0),
        ("QUICK_ROOT", 0),
        ("SMALLEST_SUBSET", 6),
        ("POINTS_PER_CLUSTER", 1),
    ]:
        monkeypatch.setattr(planning, name, value)
    result = solve(oracle.uniform(120), 4)
    kinds = [record.kind for record in result.node_log]
    assert (result.status, result.method) == ("optimal", "tree")
    assert kinds == sorted(kinds) and kinds[0] == "subset"
    assert len({round(math.log2(record.size)) for record in result.node_log}) >= 3
    assert (np.diff([row.lower_bound for row in result.history]) >= 0).all()


def test_with_no_room_for_a_stronger_bound_it_says_so(monkeypatch):
    monkeypatch.setattr(machine, "largest_node", lambda memory: 50)
    result = solve(oracle.uniform(400, d=5), 3)
    assert (result.status, result.method) == ("memory_limit", "subsets")
    assert max(record.size for record in result.node_log) <= 50
    assert 0.8 * result.objective < result.lower_bound
