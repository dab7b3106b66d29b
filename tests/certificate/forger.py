"""Builds whole certificates for tiny problems, and means to deceive.

Each is a right proof of the wrong problem: the one that careless float64 arithmetic would see,
with its overflows, underflows and roundings. Any size from 1e-300 to 1e300 may turn up anywhere.
"""

import hashlib
import itertools

import numpy as np
from scipy.optimize import linprog

from tests.certificates import streams

ROOT = {"pairs.npy": np.full((1, 2), -1), "first_children.npy": np.full(1, -1)}


def size(rng, wild=0.25):
    """1, or now and then a power of ten: a moderate one, or any."""
    return 10.0 ** (rng.uniform(-1, 1) * rng.choice([20, 300])) if rng.random() < wild else 1.0


def problem(rng):
    n, k = rng.integers(3, 7), 2
    points = rng.normal(size=(n, rng.integers(1, 4))) * 10 ** rng.uniform(-2, 0)
    points += rng.integers(k, size=(n, 1)) * rng.uniform(0, 2)
    points = points * size(rng) + size(rng, 0.1) - 1
    points[0] *= size(rng, 0.1)
    weights = np.array([size(rng, 0.05) for _ in range(n)]) * size(rng, 0.1)
    return np.nan_to_num(points, posinf=1e308, neginf=-1e308), np.minimum(weights, 1e308), k


def certificate(rng, method, points, weights, k):
    whole = np.concatenate([points.shape, points.ravel() + 0.0]).astype("<f8")
    manifest = {"format": "sossdp certificate", "version": 3, "k": k}
    manifest["method"] = method.split()[0]
    manifest |= {"rows": len(points), "columns": points.shape[1], "reading": None}
    return {
        "manifest.json": manifest | {"points": hashlib.sha256(whole.data).hexdigest()},
        "weights.npy": weights,
        "must_link.npy": np.empty((0, 2), int),
        "cannot_link.npy": np.empty((0, 2), int),
        "labels.npy": np.empty(0, int),  # so that no clustering's cost caps the bound
        "groups.npy": np.arange(len(points)),
        **FORGERS[method](rng, points, weights, k),
    }


def sdp_leaf(rng, points, weights, k, last_squares=None):
    m, roots = len(points), np.sqrt(weights)
    squares = np.square(points[:, None] - points).sum(axis=2)
    if last_squares is not None:
        squares[-1] = squares[:, -1] = last_squares
    typical = np.median(np.sort(squares)[:, 1]) or 1e-300
    offsets = typical * np.median(weights) / weights * 10 ** rng.uniform(-1, 2) * size(rng)
    scale = np.abs(weights * offsets).max() * size(rng)
    matrix = (squares - offsets - offsets[:, None]) / scale * np.outer(roots, roots) / 2
    stars = np.full((rng.integers(4), 5), -1)
    multipliers = np.array([size(rng, 0.7) for _ in stars]) * rng.choice([1, weights.min()])
    for star, multiplier in zip(stars, multipliers, strict=True):
        star[:3] = hub, a, b = rng.permutation(m)[:3]
        for i, j, sign in ((hub, a, 1), (hub, b, 1), (a, b, -1), (hub, hub, -1)):
            matrix[[i, j], [j, i]] += sign * multiplier / roots[i] / roots[j] / (1 + (i != j))
    is_apart = rng.random() < 0.5  # as if no two points could be together
    matrix = np.diag(np.diagonal(matrix)) if is_apart else np.minimum(matrix, 0)
    if rng.random() < 0.3:  # pair cuts that a careless division takes just past the largest float
        pairs = np.argsort(-weights)[np.transpose(np.triu_indices(m, 1))]
        stars, hubs = np.pad(pairs, ((0, 0), (0, 3)), constant_values=-1), weights[pairs[:, 0]]
        multipliers, offsets = 8e307 / m * hubs * hubs, np.zeros(m)
        diagonal = np.bincount(pairs[:, 0], multipliers, m) / weights * (1 + 1e-9)
        apart = 1e3 * 30.0**m * diagonal.max() * np.outer(roots, roots) / weights.sum()
        matrix, scale = np.where(np.eye(m), -diagonal, apart), 1e6 * typical / apart.max()
    unit, matrix = size(rng, 0.1), np.clip(np.nan_to_num(matrix), -1e99, 1e99)
    return {
        "offsets.npy": offsets,
        "stars.npy": stars,
        "star_multipliers.npy": multipliers,
        "cliques.npy": np.empty((0, k + 1), int),
        "clique_multipliers.npy": np.empty(0),
        "slack.npy": matrix[np.tril_indices(m)] / unit,
        **spectral_part(rng, matrix, roots / np.linalg.norm(roots), k, scale, unit),
    }


def spectral_part(rng, matrix, u, k, scale, unit):
    """The best a, t and V for this H, with little or no room for rounding."""
    basis = np.linalg.svd(u[:, None])[0][:, 1:]
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    level, image = values[k - 2], matrix @ u
    room = np.abs(values).max() * 10 ** rng.uniform(-17, -8)
    return {
        "scalars.npy": np.array([scale, unit, level - room]),
        "shift.npy": image - (u @ image + level) / 2 * u,
        "factor.npy": basis @ vectors[:, : k - 1] * np.sqrt(level - values[: k - 1]),
    }


def tree(rng, points, weights, k):
    return ROOT | {
        "witnessed.npy": np.array([0]),
        "leaves/0.npz": sdp_leaf(rng, points, weights, k),
    }


def subsets(rng, points, weights, k):
    n, share = len(points), 10 ** -rng.uniform(0, rng.choice([9, 300]))
    light = weights * share * 30.0 ** -rng.permutation(n)
    return {
        "subset_sizes.npy": np.array([n, n]),
        "subset_points.npy": np.tile(np.arange(n), 2),
        "subset_weights.npy": np.append(light, (weights - light) * (1 + rng.choice([0, 9e-10]))),
        "witnessed.npy": np.array([[0], [0], [1], [0, 1]][rng.integers(4)]),
        "leaves/0.npz": sdp_leaf(rng, points, light, k),
        "leaves/1.npz": sdp_leaf(rng, points, weights - light, k),
    }


def frame(rng, points):
    """A map, often one that rounds the points, and the points under it."""
    d, width = points.shape[1], np.ptp(points) or 1.0
    basis = np.linalg.qr(rng.normal(size=(d, d)))[0] / width * size(rng)
    origin = points[0] + width * rng.choice([0, 10 ** rng.uniform(14, 17), size(rng, 1)])
    if d == 3 and rng.random() < 0.5:  # far origins that cancel, on axes that the map all but drops
        tiny, far = 2.0 ** -rng.integers(500, 600), 2.0 ** rng.integers(48, 55)
        basis = np.array([[1 / width, 0, 0], [tiny, 0, 0], [tiny, 0, 0]])
        origin = np.array([points[0, 0], far / tiny, -far / tiny])
    if rng.random() < 0.2:
        basis = basis[:, : rng.integers(1, d + 1)]
    return {"origin.npy": origin, "basis.npy": basis}, (points - origin) @ basis


def best_prices(x, weights, k):
    """The dual of set partitioning, over every cluster: the prices, and the level."""
    clusters = np.array(list(itertools.product([0.0, 1.0], repeat=len(x)))[1:]) * weights
    pairs = np.square(x[:, None] - x).sum(axis=2) / 2
    costs = ((clusters @ pairs) * clusters).sum(axis=1) / clusters.sum(axis=1)
    unit, shares = costs.max() / weights.max() or 1.0, clusters / weights.max()
    limits = np.column_stack([shares, -np.ones(len(shares))])
    found = linprog(np.append(-shares[-1], k), limits, costs / weights.max() / unit)
    if not found.success:
        return np.ones(len(x)), 1.0
    return np.maximum(found.x[:-1], 0) * unit, max(found.x[-1], 0) * unit * weights.max()


def retired_prices(rng, points, weights, k):
    """As version 2 has them."""
    parts, x = frame(rng, points)
    d, axes = x.shape[1], []
    low, high = x.min(axis=0)[None], x.max(axis=0)[None]
    for _ in range(rng.integers(9)):
        axis = np.argmax(high[0] - low[0])
        axes += [axis] * len(low)
        middles = (low[:, axis] + high[:, axis]) / 2
        low, high = low.repeat(2, axis=0), high.repeat(2, axis=0)
        high[::2, axis] = low[1::2, axis] = middles
    y = best_prices(x, weights, k)[0] * size(rng, 0.1)
    levels = [np.full(len(low), (y.mean() or 1) * size(rng)) for _ in range(2)]
    probes = (low + high) / 2 + (size(rng, 0.1) - 1) * rng.normal(size=d)
    return parts | {
        "prices.npy": y,
        "axes.npy": np.array(axes + [-1] * len(low)),
        "witnesses.npy": np.column_stack([probes, *levels]),
        "witnessed.npy": np.empty(0, int),
    }


def halvings(sides, depth, boxed):
    """A full tree of cells, each halved on its widest axis of the first `boxed`."""
    if not depth:
        return [255]
    axis = np.argmax(sides[:boxed])
    return [axis, *2 * halvings(sides / (1 + (np.arange(len(sides)) == axis)), depth - 1, boxed)]


def prices(rng, points, weights, k):
    parts, x = frame(rng, points)
    (n, d), (y, level), is_branched = x.shape, best_prices(x, weights, k), rng.random() < 0.3
    box = np.array([x.min(axis=0), np.nextafter(x.max(axis=0), np.inf)])
    box += np.array([[-1], [1]]) * np.ptp(x) * 1e-9 * size(rng, 0.1)
    rule = np.array([box[0], np.where(np.arange(d), box[1], x[rng.integers(n), 0])])
    nodes = [1, 2] if is_branched else [0]
    for node in nodes:
        boxed = d if is_branched else rng.integers(1, d + 1)
        cells = halvings(box[1] - box[0], rng.integers(9), boxed)
        shifts = [(3 - 2 * node) * level * rng.choice([0, 0.1, size(rng, 1)])] * is_branched
        parts[f"leaves/{node}.npz"] = {
            "prices.npy": y * size(rng, 0.1) - rng.choice([0, 0, 0, y.max()]) * np.eye(n)[0],
            "levels.npy": np.array([level * size(rng, 0.1) * rng.choice([1, 1, 0.9]), *shifts]),
            "box.npy": box,
            "boxed.npy": np.array([boxed]),
            **streams([0, *cells, *cells] if is_branched else cells),
        }
    return parts | {
        "members.npy": np.arange(n),
        "pair_count.npy": np.array([0]),
        "first_children.npy": np.array([1, -1, -1] if is_branched else [-1]),
        "boxes.npy": rule[None][: int(is_branched)],
        "counts.npy": rng.integers(k, size=int(is_branched)),
        "witnessed.npy": np.array(nodes),
    }


def lattice(rng, points, weights, k):
    """Prices for one corner of each row's simplex, which claims that row's share or more."""
    exponent = int(np.frexp(np.abs(points).max())[1] - rng.choice([1, 3, 8, 50]))
    floors, fractions = np.divmod(np.ldexp(points, -exponent), 1)
    lowest, highest = 1 - fractions.max(axis=1), fractions.min(axis=1)
    corners = floors + (highest > lowest)[:, None]
    claimed = weights * np.maximum(lowest, highest) * rng.choice([1, 1, 1 + 9e-6, 3])
    return prices(rng, np.ldexp(corners, exponent), claimed, k) | {
        "step_exponent.npy": np.array([exponent]),
        "corners.npy": corners.astype(np.int64),
        "corner_weights.npy": claimed,
    }


def line(rng, points, weights, k):
    """A penalty near the one that gives k clusters, or one that drowns the costs."""
    gaps = np.square(np.diff(np.sort(points[:, 0])))
    penalty = gaps.max() * np.median(weights) * 10 ** rng.uniform(-1, 0.5) * size(rng)
    return {"witnessed.npy": np.array([0]), "leaves/0.npz": {"penalty.npy": np.array([penalty])}}


def spectral(rng, points, weights, k):
    """Groups that are often single points, and multipliers that cancel their negative products."""
    n = len(points)
    groups = np.unique(rng.integers(rng.choice([1, 3, 99]), size=n), return_inverse=True)[1]
    rows = (points - weights @ points / weights.sum()) * np.sqrt(weights)[:, None]
    members = np.eye(n)[groups, : groups.max() + 1] * np.sqrt(weights)[:, None]
    means = (members / np.linalg.norm(members, axis=0)).T @ rows / np.linalg.norm(rows)
    signs = np.maximum(-means @ means.T, 0) * rng.choice([0, rng.random(), -1]) * size(rng, 0.1)
    leaf = {"groups.npy": groups, "signs.npy": np.nan_to_num(signs)}
    return {"witnessed.npy": np.array([0]), "leaves/0.npz": leaf}


def types(rng, points, weights, k):
    """With one outlier or none, and a full tree of cells."""
    parts, x = frame(rng, points)
    count = rng.integers(2)
    paid = weights * best_prices(x, weights, k)[0] * size(rng, 0.1)
    charge = np.sort(paid)[-1 - count] * size(rng, 0.1)
    box = np.array([x.min(axis=0), x.max(axis=0)])
    box += np.array([[-1], [1]]) * (np.ptp(x) * 1e-9 * size(rng, 0.1) + np.abs(box) * 1e-15)
    cells, axes, cuts = [box], [], []
    for parent in range(2 ** rng.integers(8) - 1):
        lower, upper = cells[parent].copy(), cells[parent].copy()
        axes.append(np.diff(lower, axis=0).argmax())
        cuts.append(lower[:, axes[-1]].mean())
        lower[1, axes[-1]] = upper[0, axes[-1]] = cuts[-1]
        cells += [lower, upper]
    leaf = {
        "prices.npy": np.minimum(paid, charge),
        "shifts.npy": np.empty(0),
        "box.npy": box,
        "halvings.npy": np.array([len(axes)]),
        "halved.npy": np.arange(len(axes)),
        "axes.npy": np.array(axes, int),
        "cuts.npy": np.array(cuts, float),
        "multipliers.npy": np.append(charge, np.zeros(len(axes) + 1))[:, None],
    }
    flags = rng.integers(2, size=(1, len(paid)))
    if flags.sum() > count and rng.random() < 0.5:  # a knapsack cut, which the outliers do not have
        penalties = charge * size(rng) * rng.choice([1, 1, 0.5], len(axes) + 1)
        leaf["multipliers.npy"] = np.c_[leaf["multipliers.npy"], np.append(0, penalties)]
        leaf["knapsacks.npy"] = flags
    return parts | {
        "outliers.npy": np.array([count, 0.0]),
        "first_children.npy": np.array([-1]),
        "boxes.npy": np.empty((0, 2, x.shape[1])),
        "counts.npy": np.empty(0, int),
        "box_types.npy": np.empty(0, int),
        "witnessed.npy": np.array([0]),
        "leaves/0.npz": leaf,
    }


def anchors(rng, points, weights, k):
    """With one outlier or none, whose anchor may be far too light."""
    count = rng.integers(2)
    penalty = np.square(np.ptp(points)) * weights.max() * rng.uniform(0, 0.3) * size(rng)
    anchor = points.mean(axis=0, keepdims=True) * size(rng, 0.1)
    mass = np.array([weights.sum() * 10 ** rng.uniform(-2, 1) * size(rng, 0.1)])
    last_squares = np.append(penalty / weights, 0)
    leaf = sdp_leaf(rng, np.vstack([points, anchor]), np.append(weights, mass), k + 1, last_squares)
    return {
        "outliers.npy": np.array([count, 0.0]),
        "parts.npy": np.zeros(len(points), int),
        "penalty.npy": np.array([penalty]),
        "witnessed.npy": np.array([0]),
        "leaves/0.npz": leaf | {"anchors.npy": anchor, "anchor_weights.npy": mass},
    }


def enumeration(rng, points, weights, k):
    """Most of the points in any order, and any cutoff."""
    order = rng.permutation(len(points))[rng.integers(2) :]
    cutoff = rng.choice([np.inf, np.square(np.ptp(points)) * weights.max() * size(rng)])
    return {
        "outliers.npy": np.array([rng.integers(2), 0.0]),
        "witnessed.npy": np.array([0]),
        "leaves/0.npz": {"order.npy": order, "cutoff.npy": np.array([cutoff])},
    }


FORGERS = {
    "tree": tree,
    "subsets": subsets,
    "prices": prices,
    "prices of version 2": retired_prices,
    "lattice": lattice,
    "line": line,
    "spectral": spectral,
    "types": types,
    "anchors": anchors,
    "enumeration": enumeration,
}
