"""Small random kernels and graphs, with their optima by enumeration. None of it is the solver's."""

import math
from dataclasses import dataclass

import numpy as np
from sklearn.metrics.pairwise import pairwise_kernels

from sossdp_ray import solve, solve_graph
from tests import oracle

CUTS = ["normalized", "ratio"]
KERNELS = ["rbf", "laplacian", "poly", "sigmoid", "linear", "cosine", "chi2", "additive_chi2"]
KINDS = [*CUTS, *KERNELS, "precomputed"]


def cut_costs(adjacency, kind, labelings):
    weights = adjacency.sum(axis=1) if kind == "normalized" else np.ones(len(adjacency))
    total = np.zeros(len(labelings))
    for cluster in range(labelings.max(initial=0) + 1):
        inside = (labelings == cluster).astype(float)
        total += ((inside @ adjacency) * (1 - inside)).sum(axis=1) / (inside @ weights)
    return total


def kernel_costs(matrix, weights, labelings):
    total = np.full(len(labelings), weights @ np.diag(matrix))
    for cluster in range(labelings.max(initial=0) + 1):
        inside = (labelings == cluster) * weights
        total -= ((inside @ matrix) * inside).sum(axis=1) / inside.sum(axis=1)
    return total


@dataclass
class Case:
    kind: str
    data: np.ndarray
    k: int
    weights: np.ndarray
    links: dict
    limits: dict

    def solve(self, **options):
        options |= self.links | self.limits
        if self.kind in CUTS:
            return solve_graph(self.data, self.k, self.kind, **options)
        return solve(self.data, self.k, kernel=self.kind, weights=self.weights, **options)

    def costs(self, labelings):
        if self.kind in CUTS:
            return cut_costs(self.data, self.kind, labelings)
        return kernel_costs(pairwise_kernels(self.data, metric=self.kind), self.weights, labelings)

    def allowed(self, labelings):
        return oracle.within(oracle.keeping(labelings, **self.links), self.data, **self.limits)

    def optimum(self):
        allowed = self.allowed(oracle.partitions(len(self.data), self.k))
        return self.costs(allowed).min() if len(allowed) else math.inf


def random_case(seed, kind, constraint=None, n=None, k=None):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = n or int(rng.integers(5, 10))
    k = k or int(rng.integers(1, 5))
    data = rng.random((n, 3)) * 3 - (0 if "chi2" in kind else 1)
    if kind in CUTS:
        data = np.triu((rng.random((n, n)) < 0.5) * rng.integers(1, 4, (n, n)), 1) + np.eye(n, k=1)
    if kind == "precomputed":  # which is not positive semidefinite
        data = rng.normal(size=(n, n)) + rng.choice([0, 3]) * np.eye(n)
    if kind in (*CUTS, "precomputed"):
        data = data + data.T
    weights = rng.choice([0.5, 1, 3], n) if seed % 2 else np.ones(n)
    links, limits = {}, {}
    if constraint == "links":
        pairs = rng.permutation(n)
        links = {"must_link": [pairs[:2]], "cannot_link": [pairs[1:3], pairs[2:4], pairs[[0, 4]]]}
    if constraint == "sizes":
        limits = {"size_min": n // k, "size_max": -(-n // k)}
    if constraint == "loads":
        loads = rng.integers(1, 5, n)
        limits = {"loads": loads, "size_max": max(1.1 * loads.sum() / k, loads.max())}
    return Case(kind, data, k, weights, links, limits)
