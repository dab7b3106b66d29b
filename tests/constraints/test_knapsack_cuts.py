"""The price bound on a far clump that has a few more rows than may be left out."""

import numpy as np
import pytest

from sossdp_ray import FixedCenters, Outliers, UnsoundError, solve, verify
from sossdp_ray.bounds.types.parameters import params
from tests.certificates import leaves, packed, unpacked
from tests.constraints.cases import Case
from tests.constraints.test_against_enumeration import SEEDS, solved


def clumped(seed):
    """Some have uneven weights, a fixed centre, a cost for outliers or a must-link."""
    rng = np.random.default_rng(seed)
    places = np.repeat([[6.0, 0], [0, 1], [0, -1]], [2 + seed % 3 // 2, 3, 4], axis=0)
    points = places + 0.2 * rng.normal(size=places.shape)
    weights = rng.uniform(0.7, 1.5, len(points)) if seed % 2 else np.ones(len(points))
    case = Case(points, 2, weights, [Outliers(1 + seed % 3 // 2, rng.choice([0, 0.2]))])
    if seed % 3 == 1:
        case.constraints.append(FixedCenters(places[-1:]))
    if seed % 4 == 3:
        case.keywords["must_link"] = [[0, 1], [4, 5]]
    return case


def has_cuts(proof):
    return any(len(leaf["knapsacks.npy"]) for leaf in leaves(unpacked(proof)))


def test_they_are_valid_and_raise_the_root(monkeypatch, tmp_path):
    proof = tmp_path / "proof"
    gains = []
    for case in map(clumped, range(SEEDS + 5)):
        with_cuts = solved(case, proof, method="types", node_limit=1)
        if has_cuts(proof):
            with monkeypatch.context() as patch:
                patch.setattr(params, "most_knapsacks", 0)
                without = solved(case, proof, method="types", node_limit=1)
            gains.append((with_cuts.lower_bound - without.lower_bound) / case.optimum())
    assert sum(gain > 0.02 for gain in gains) >= 3


def test_the_checker_refuses_a_cut_on_rows_that_may_all_be_left_out(tmp_path):
    proof = tmp_path / "proof"
    case = clumped(0)
    solve(case.points, case.k, **case.options, method="types", node_limit=1, certificate=proof)
    assert has_cuts(proof)
    parts = unpacked(proof)
    leaves(parts)[0]["knapsacks.npy"][0] = np.arange(9) == 0
    proof.write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="knapsack cut may be left out"):
        verify(proof, case.points)
