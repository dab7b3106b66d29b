import contextlib
import io
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sossdp_ray import UnsoundError, solve, verify
from tests import oracle
from tests.bounds.prices.test_prices import two_rings
from tests.certificates import agree, leaves, packed, replaced, streams, unpacked
from tests.test_awkward_data import GROTZSCH


@given(
    oracle.cases(),
    st.sampled_from(["tree", "subsets", "prices"]),
    st.booleans(),
    st.sampled_from([30, 0, 1, 3]),
)
@settings(max_examples=2 * settings().max_examples)
def test_the_checker_reaches_the_solvers_bound(case, method, cuts, nodes):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof")
        result = solve(
            case.points,
            case.k,
            **case.options,
            method=method,
            cuts=cuts,
            node_limit=nodes,
            certificate=path,
        )
        checked = verify(path, case.points)
        assert list(Path(folder).iterdir()) == [path]
    if method == "prices":  # beside a far outlier, the solver's wider margins show
        assert result.lower_bound * (1 - 1e-6) <= checked.lower_bound
    else:
        agree(checked, result)
    assert checked.lower_bound <= case.optimum * (1 + 1e-12)


def damage(parts, rng):
    """Change one thing in the proof. The problem it is about stays as it is."""
    holder = rng.choice([parts, *leaves(parts), *leaves(parts)])
    fixed = ("manifest.json", "weights.npy", "must_link.npy", "cannot_link.npy")
    if not (names := [name for name in holder if name not in fixed]):
        return
    name, way = rng.choice(names), rng.integers(6)
    part = holder[name]
    if name.endswith("npz"):
        holder[name] = rng.choice(
            [
                {},
                *leaves(parts),
                {"apart.npy": rng.integers(5, size=parts["manifest.json"]["k"] + 1)},
            ]
        )
    elif way == 0 or not part.size:
        holder[name] = np.concatenate([part, part[:1]]) if rng.random() < 0.5 else part[:-1]
    elif part.dtype.kind != "f":
        part.flat[rng.integers(part.size)] = rng.integers(-(part.dtype.kind == "i"), 9)
    else:
        where = rng.random(part.shape) < rng.choice([0.1, 1])
        with np.errstate(all="ignore"):
            part[where] *= [-1, 1.001, 3, 0, rng.choice([np.nan, np.inf, 1e300])][way - 1]


@pytest.mark.slow
@given(oracle.cases(), st.sampled_from(["tree", "subsets", "prices"]), st.booleans(), oracle.seeds)
def test_tampering_never_gives_a_bound_above_the_optimum(case, method, cuts, seed):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof")
        solve(
            case.points,
            case.k,
            **case.options,
            method=method,
            cuts=cuts,
            node_limit=9,
            certificate=path,
        )
        honest, best = path.read_bytes(), case.optimum
        for _ in range(15):
            parts = unpacked(io.BytesIO(honest))
            if rng.random() < 0.7:  # so that the labels' cost cannot be what caps the bound
                parts["labels.npy"] = np.empty(0, int)
            for _ in range(rng.integers(1, 3)):
                damage(parts, rng)
            path.write_bytes(packed(parts))
            try:
                checked = verify(path, case.points)
            except ValueError:
                continue
            assert checked.lower_bound <= best * (1 + 1e-12)
            assert checked.objective >= best * (1 - 1e-9)


POINTS = oracle.uniform(60, d=8)


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    made, links = {}, {"must_link": [(0, 1)], "cannot_link": [(2, 3)]}
    for method, nodes in (("tree", 5), ("subsets", 2)):
        path = tmp_path_factory.mktemp(method) / "proof"
        solve(POINTS, 5, **links, method=method, node_limit=nodes, gap=1e-8, certificate=path)
        made[method] = path.read_bytes()
    solve(POINTS, 5, **links, method="prices", gap=0.3, certificate=path)
    made["prices"] = path.read_bytes()
    return made


def set_in(array, place, value):
    array[place] = value


def doubled(parts):
    size = parts["subset_sizes.npy"][0]
    for name, count in (("sizes", 1), ("points", size), ("weights", size)):
        array = parts[f"subset_{name}.npy"]
        parts[f"subset_{name}.npy"] = np.concatenate([array, array[:count]])


@pytest.mark.parametrize(
    ("method", "change", "fault"),
    [
        ("tree", lambda p: set_in(p["labels.npy"], 3, p["labels.npy"][2]), "break a cannot-link"),
        ("tree", lambda p: set_in(p["labels.npy"], 1, 1), "break a must-link"),
        ("tree", lambda p: set_in(p["groups.npy"], -1, 7), "merges rows"),
        ("tree", lambda p: set_in(p["first_children.npy"], 0, -1), "do not cover"),
        ("tree", lambda p: p.pop(f"leaves/{p['witnessed.npy'][0]}.npz"), "it is missing"),
        (
            "tree",
            lambda p: set_in(leaves(p)[0]["star_multipliers.npy"], 0, -1),
            "star_multipliers holds -1, outside 0 to",
        ),
        ("tree", lambda p: set_in(leaves(p)[0]["star_multipliers.npy"], 0, np.nan), "NaN"),
        (
            "tree",
            lambda p: set_in(leaves(p)[0]["star_multipliers.npy"], 0, 50),
            "not positive definite",
        ),
        (
            "tree",
            lambda p: set_in(leaves(p)[0]["stars.npy"], (0, slice(2)), 4),
            "names a point twice",
        ),
        ("tree", lambda p: set_in(leaves(p)[0]["scalars.npy"], 2, 0.5), "not positive definite"),
        (
            "tree",
            lambda p: (
                leaves(p)[0].update({"apart.npy": np.arange(6)}) or leaves(p)[0].pop("slack.npy")
            ),
            "called infeasible",
        ),
        ("prices", lambda p: set_in(p["basis.npy"], ..., 0), "basis holds 0"),
        ("prices", lambda p: set_in(p["members.npy"], 0, p["members.npy"][1]), "one twice"),
        ("prices", lambda p: set_in(p["pair_count.npy"], 0, 2), "not cannot-linked"),
        ("prices", lambda p: set_in(p["witnessed.npy"], 0, 99), "has a number out of range"),
        ("prices", lambda p: set_in(leaves(p)[0]["prices.npy"], 0, 1e99), "prices holds 1e\\+99"),
        ("prices", lambda p: set_in(leaves(p)[0]["levels.npy"], 0, -1), "the wrong sign"),
        ("prices", lambda p: set_in(leaves(p)[0]["box.npy"], (0, 0), 0), "leaves a point out"),
        ("prices", lambda p: leaves(p)[0].update(streams([0, 255])), "do not cover every mean"),
        ("prices", lambda p: leaves(p)[0].update(streams([255, 255])), "do not form a tree"),
        ("prices", lambda p: leaves(p)[0].update(streams([8, 255, 255])), "do not form a tree"),
        ("subsets", doubled, "do not sum to its own"),
        (
            "subsets",
            lambda p: set_in(leaves(p)[1]["slack.npy"], 5, np.nan),
            "leaf 1: slack holds NaN",
        ),
    ],
)
def test_the_first_fault_is_named(honest, tmp_path, method, change, fault):
    parts = unpacked(io.BytesIO(honest[method]))
    change(parts)
    (tmp_path / "proof").write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match=fault):
        verify(tmp_path / "proof", POINTS)


def test_a_poor_tree_of_cells_is_refused(honest, tmp_path):
    parts = unpacked(io.BytesIO(honest["prices"]))
    leaves(parts)[0].update(streams([255]))
    (tmp_path / "proof").write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="its cells do not show"):
        verify(tmp_path / "proof", POINTS)


def test_no_other_rules_or_shifts_prove_more_than_the_optimum(tmp_path):
    points, rng, path = two_rings(1), np.random.default_rng(0), tmp_path / "proof"
    solve(points, 5, method="prices", certificate=path)
    honest, best, bounds = path.read_bytes(), oracle.optimum(points, 5), []
    for _ in range(max(settings().max_examples, 60)):
        parts = unpacked(io.BytesIO(honest)) | {"labels.npy": np.empty(0, int)}
        parts["counts.npy"] = rng.choice(
            [parts["counts.npy"], rng.integers(5, size=len(parts["counts.npy"]))]
        )
        parts["boxes.npy"] += rng.choice([0, 0.3]) * rng.normal(size=parts["boxes.npy"].shape)
        for leaf in leaves(parts):
            leaf["levels.npy"] *= rng.choice([1, 1, 0.9, 3], len(leaf["levels.npy"]))
        path.write_bytes(packed(parts))
        with contextlib.suppress(UnsoundError):
            bounds.append(verify(path, points).lower_bound)
    assert best / 2 < max(bounds) <= best


def test_one_changed_bit_of_the_data_is_noticed(honest, tmp_path):
    (tmp_path / "proof").write_bytes(honest["tree"])
    changed = POINTS.copy()
    changed[5, 2] = np.nextafter(changed[5, 2], 1)
    with pytest.raises(UnsoundError, match="other data"):
        verify(tmp_path / "proof", changed)


def npy_header(**header):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": "<f8", "fortran_order": False, **header})
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated, or not a sossdp certificate"),
        (lambda data: packed({"x.npy": np.ones(3)}), "not a sossdp certificate"),
        (
            lambda data: replaced(
                data, "manifest.json", b'{"format": "sossdp certificate", "version": 99}'
            ),
            "version 99.*upgrade",
        ),
        (
            lambda data: replaced(data, "weights.npy", npy_header(shape=(10**13,))),
            "header announces",
        ),
        (
            lambda data: replaced(
                data, "weights.npy", npy_header(shape=(1,), descr="|O") + bytes(8)
            ),
            "header announces",
        ),
        (lambda data: replaced(data, "weights.npy", bytes(10**8)), "claims 100,000,000 bytes"),
    ],
)
def test_a_file_that_is_no_certificate_is_refused(honest, tmp_path, change, cause):
    (tmp_path / "proof").write_bytes(change(honest["tree"]))
    with pytest.raises(ValueError, match=f"cannot be read: .*{cause}"):
        verify(tmp_path / "proof", POINTS)


def test_infeasibility_is_certified(tmp_path):
    result = solve(POINTS, 3, cannot_link=GROTZSCH, certificate=tmp_path / "proof")
    assert result.nodes > 1
    assert verify(tmp_path / "proof", POINTS).lower_bound == math.inf


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x + 1e8,
        lambda x: x * 1e-9,
        lambda x: np.tile(x, 30),
        lambda x: np.vstack([x, x[:1] * 1e6]),
    ],
)
def test_awkward_data_verifies(iris, tmp_path, change):
    result = solve(change(iris), 4, must_link=[(50, 51), (51, 52)], certificate=tmp_path / "proof")
    agree(verify(tmp_path / "proof", change(iris)), result)


def test_clarabels_multipliers_verify(tmp_path):
    result = solve(POINTS[:20], 3, backend="clarabel", certificate=tmp_path / "proof")
    agree(verify(tmp_path / "proof", POINTS[:20]), result)


def test_a_scale_that_makes_the_costs_underflow_proves_nothing(tmp_path):
    points, n = POINTS[:6] * 1e-12, 6
    solve(points, 2, certificate=tmp_path / "proof")
    parts = unpacked(tmp_path / "proof")
    parts["labels.npy"] = np.empty(0, int)
    leaves(parts)[0].update(
        {
            "scalars.npy": np.array([1e308, 1.0, -1e-320]),
            "offsets.npy": np.full(n, 1e-17),
            "star_multipliers.npy": 0 * leaves(parts)[0]["star_multipliers.npy"],
            "clique_multipliers.npy": 0 * leaves(parts)[0]["clique_multipliers.npy"],
            "slack.npy": np.zeros(21),
            "shift.npy": np.zeros(n),
            "factor.npy": np.zeros((n, 1)),
        }
    )
    (tmp_path / "proof").write_bytes(packed(parts))
    with pytest.raises(UnsoundError, match="scalars holds 1e\\+308"):
        verify(tmp_path / "proof", points)
