"""Answers by enumeration, and small random problems to ask about. Nothing here uses the solver."""

import functools
import inspect
import math
from dataclasses import dataclass, field, replace

import numpy as np
from hypothesis import strategies as st


@functools.cache
def partitions(n, k):
    """Every way to put n points in exactly k clusters, one a row."""
    rows = [[0]]
    for _ in range(n - 1):
        rows = [[*row, label] for row in rows for label in range(min(max(row) + 2, k))]
    return np.array([row for row in rows if max(row) == k - 1], int).reshape(-1, n)


def costs(points, weights, labelings):
    """The cost of each labelling, from pairwise distances, so that no mean is ever rounded."""
    points, weights = np.asarray(points, float), np.asarray(weights, float)
    pairs = np.square(points[:, None] - points).sum(axis=2) * np.outer(weights, weights) / 2
    total = np.zeros(len(labelings))
    for cluster in range(labelings.max(initial=0) + 1):
        inside = (labelings == cluster).astype(float)
        mass = inside @ weights
        total += ((inside @ pairs) * inside).sum(axis=1) / np.where(mass > 0, mass, 1)
    return total


def cost(points, labels, weights=None):
    weights = np.ones(len(points)) if weights is None else weights
    return costs(points, weights, np.asarray(labels)[None])[0]


def keeping(labelings, must_link=(), cannot_link=()):
    for i, j in must_link:
        labelings = labelings[labelings[:, i] == labelings[:, j]]
    for i, j in cannot_link:
        labelings = labelings[labelings[:, i] != labelings[:, j]]
    return labelings


def within(
    labelings, points, size_min=0, size_max=math.inf, loads=1, max_diameter=math.inf, min_split=0
):
    distances = np.sqrt(np.square(points[:, None] - points).sum(axis=2))
    labelings = keeping(
        labelings, np.argwhere(distances < min_split), np.argwhere(distances > max_diameter)
    )
    for cluster in range(labelings.max(initial=0) + 1):
        held = ((labelings == cluster) * loads).sum(axis=1)
        labelings = labelings[(size_min <= held) & (held <= size_max)]
    return labelings


def optimum(points, k, weights=None, must_link=(), cannot_link=(), **limits):
    weights = np.ones(len(points)) if weights is None else weights
    allowed = keeping(partitions(len(points), k), must_link, cannot_link)
    allowed = within(allowed, points, **limits) if limits else allowed
    return costs(points, weights, allowed).min(initial=math.inf)


def z_matrix(labels, weights):
    return (labels[:, None] == labels) / np.bincount(labels, weights)[labels]


@dataclass
class Case:
    points: np.ndarray
    k: int
    weights: np.ndarray
    must_link: list
    cannot_link: list
    limits: dict = field(default_factory=dict)

    @property
    def options(self):
        return {
            "weights": self.weights,
            "must_link": self.must_link,
            "cannot_link": self.cannot_link,
            **self.limits,
        }

    @property
    def optimum(self):
        return optimum(self.points, self.k, **self.options)


def random_case(seed, n, k, shape="normal", weighing="ones", must=0, cannot=0):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(n, rng.integers(1, 4)))
    if shape == "grid":  # with ties and duplicates
        points = rng.integers(0, 3, points.shape).astype(float)
        points[:k, 0] = np.arange(k)
    elif shape == "outlier":
        points[0] *= 1e6
    elif shape == "far":
        points += 1e8
    weights = {
        "ones": np.ones(n),
        "whole": np.append(1.0, rng.integers(0, 4, n - 1)),
        "real": rng.uniform(0.1, 3, n),
        "wide": 10.0 ** rng.uniform(-6, 6, n),
    }[weighing]
    pairs = [tuple(rng.permutation(n)[:2].tolist()) for _ in range(must + cannot)]
    chain = np.arange(n)
    for i, j in pairs[:must]:
        chain[chain == chain[i]] = chain[j]
    return Case(
        points, k, weights, pairs[:must], [(i, j) for i, j in pairs[must:] if chain[i] != chain[j]]
    )


def limited(case, seed):
    """The case under some limits, which mostly bind and now and then cannot hold."""
    rng, n, limits = np.random.default_rng([seed, 1]), len(case.points), {}
    loads = [np.ones(n), np.append(1.0, rng.integers(0, 4, n - 1)), rng.uniform(0.2, 3, n)][
        rng.integers(3)
    ]
    mean = loads.sum() / case.k
    distances = np.sqrt(np.square(case.points[:, None] - case.points).sum(axis=2))
    while not limits:
        if rng.random() < 0.6:
            limits |= {"size_max": mean * rng.uniform(1.01, 1.5), "loads": loads}
        if rng.random() < 0.5:
            limits |= {"size_min": mean * rng.uniform(0.4, 0.99), "loads": loads}
        if rng.random() < 0.3:
            limits["max_diameter"] = np.quantile(distances, rng.uniform(0.5, 0.95)) * 1.001
        if rng.random() < 0.2:
            limits["min_split"] = np.quantile(distances, rng.uniform(0.15, 0.3)) * 0.999
    return replace(case, limits=limits)


seeds = st.integers(0, 2**32 - 1)


def cases(weighings=("ones", "whole", "real", "wide"), must=3, cannot=10):
    return st.builds(
        random_case,
        seeds,
        st.integers(5, 9),
        st.sampled_from([2, 3, 4, 1]),
        st.sampled_from(["normal", "grid", "outlier", "far"]),
        st.sampled_from(weighings),
        st.integers(0, must),
        st.integers(0, cannot),
    )


def check_result(result, case, gap=1e-4):
    """The result is feasible, priced rightly, and bounded from below by no more than the truth."""
    best = case.optimum
    assert result.lower_bound <= best * (1 + 1e-12)
    if result.labels is None:
        assert result.objective == math.inf
        assert (result.status == "infeasible") <= (best == math.inf)
        return
    assert len(keeping(result.labels[None], case.must_link, case.cannot_link)) == 1
    assert not case.limits or len(within(result.labels[None], case.points, **case.limits)) == 1
    assert list(dict.fromkeys(result.labels.tolist())) == list(range(case.k))
    assert math.isclose(
        result.objective, cost(case.points, result.labels, case.weights), rel_tol=1e-9
    )
    assert result.lower_bound <= result.objective
    if result.status == "optimal":
        assert result.gap <= gap
        assert result.objective * (1 - gap) <= best * (1 + 1e-12)


def often_tight(least):
    """For a property test that takes `tight`, and calls it with each bound and the truth.

    A bound of 0 is always valid, so a quarter of them must also reach this share of the truth.
    """

    def decorate(test):
        shares = []

        def tight(bound, truth):
            if 0 < truth < math.inf:
                shares.append(bound / truth)

        def run(**fixtures):
            shares.clear()
            test(tight=tight, **fixtures)
            assert shares and np.quantile(shares, 0.75) >= least, np.round(sorted(shares), 2)

        kept = [
            each for each in inspect.signature(test).parameters.values() if each.name != "tight"
        ]
        run.__signature__ = inspect.Signature(kept)
        return run

    return decorate


def uniform(n, seed=0, d=2):
    """Points with no clusters in them, which need a tree once cuts are off."""
    return np.random.default_rng(seed).random((n, d))


def line_optimum(values, k):
    """The optimum in one dimension, where clusters are intervals, by dynamic programming."""
    x = np.sort(np.ravel(values))
    x = x - x.mean()
    first, second = np.append(0, np.cumsum(x)), np.append(0, np.cumsum(x * x))
    best = np.append(0, np.full(len(x), np.inf))
    for _ in range(k):
        ends = range(1, len(x) + 1)
        spans = (
            second[e] - second[:e] - (first[e] - first[:e]) ** 2 / (e - np.arange(e)) for e in ends
        )
        best = np.append(np.inf, [(best[: len(span)] + span).min() for span in spans])
    return best[-1]
