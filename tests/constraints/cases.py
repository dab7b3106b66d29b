"""Small problems under any constraints, and their optima by trying every labelling."""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from sossdp_ray import Balance, Density, FixedCenters, Outliers, Sizes

NEW = ("sizes", "fixed", "outliers", "balance", "density")
OLD = ("links", "uniform sizes", "diameter", "split")
PAIRS = [
    *itertools.combinations_with_replacement(NEW, 2),
    *itertools.product(NEW, OLD),
]


@dataclass
class Case:
    points: np.ndarray
    k: int
    weights: np.ndarray
    constraints: list = field(default_factory=list)
    keywords: dict = field(default_factory=dict)

    @property
    def options(self):
        return {"weights": self.weights, "constraints": self.constraints, **self.keywords}

    def first(self, kind):
        return next((each for each in self.constraints if isinstance(each, kind)), None)

    def optimum(self):
        labels = range(-1 if self.first(Outliers) else 0, self.k)
        every = np.array(list(itertools.product(labels, repeat=len(self.points))))
        return self.costs(every).min()

    def costs(self, labellings):
        """Infinite for those that break a constraint."""
        fixed = self.first(FixedCenters).centers if self.first(FixedCenters) else []
        squares = np.square(self.points[:, None] - self.points).sum(axis=2)
        costs = np.zeros(len(labellings))
        is_kept = self._keeps_pairs(labellings, np.sqrt(squares))
        if outliers := self.first(Outliers):
            costs += outliers.cost * ((labellings < 0) @ self.weights)
            is_kept &= (labellings < 0).sum(axis=1) <= (
                math.inf if outliers.count is None else outliers.count
            )
        for c in range(self.k):
            inside = (labellings == c).astype(float)
            masses = inside * self.weights
            if c < len(fixed):
                costs += masses @ np.square(self.points - fixed[c]).sum(axis=1)
            else:
                totals = masses.sum(axis=1)
                costs += (masses @ squares * masses).sum(axis=1) / np.where(totals, 2 * totals, 1)
                is_kept &= inside.any(axis=1)
            is_kept &= self._keeps_cluster(inside, c, np.sqrt(squares))
        return np.where(is_kept, costs, math.inf)

    def _keeps_pairs(self, labellings, distances):
        is_kept = np.ones(len(labellings), bool)
        for i, j in self.keywords.get("must_link", []):
            is_kept &= labellings[:, i] == labellings[:, j]
        far = np.argwhere(distances > self.keywords.get("max_diameter", math.inf))
        for i, j in [*self.keywords.get("cannot_link", []), *far]:
            is_kept &= (labellings[:, i] != labellings[:, j]) | (labellings[:, i] < 0)
        for i, j in np.argwhere(distances < self.keywords.get("min_split", 0)):
            is_kept &= (labellings[:, i] == labellings[:, j]) | (labellings[:, [i, j]] < 0).any(
                axis=1
            )
        return is_kept

    def _keeps_cluster(self, inside, c, distances):
        sizes = inside.sum(axis=1)
        is_kept = sizes <= self.keywords.get("size_max", math.inf)
        for each in self.constraints:
            if isinstance(each, Sizes):
                held = sizes if each.loads is None else inside @ each.loads
                is_kept &= held >= np.resize(0 if each.min is None else each.min, self.k)[c]
                is_kept &= held <= np.resize(math.inf if each.max is None else each.max, self.k)[c]
            if isinstance(each, Balance):
                for members in (each.groups == group for group in set(each.groups)):
                    excess = abs(inside @ members - sizes * members.mean())
                    is_kept &= excess <= (each.within + 1e-12) * sizes
            if isinstance(each, Density):
                neighbours = inside @ (distances <= each.radius) - 1
                is_kept &= (neighbours >= each.neighbors * inside - (1 - inside)).all(axis=1)
        return is_kept


def random_case(seed, kinds):
    """Some have uneven or zero weights, equal rows, or rows far from the origin."""
    rng = np.random.default_rng([seed, *map(ord, "".join(kinds))])
    n = int(rng.integers(6, 9))
    k = int(rng.choice([1, 2, 2, 3, 3]))
    points = rng.normal(size=(n, rng.integers(1, 4))) + rng.choice([0, 0, 1000])
    points[1] = points[rng.integers(2)]
    weights = [np.ones(n), rng.uniform(0.1, 3, n), np.append(1.0, rng.integers(3, size=n - 1))]
    case = Case(points, k, weights[rng.integers(3)])
    for kind in kinds:
        _add(case, kind, rng)
    return case


def _add(case, kind, rng):
    n, k = len(case.points), case.k
    distances = np.linalg.norm(case.points[:, None] - case.points, axis=2)
    if kind == "sizes":
        loads = None if rng.random() < 0.5 else rng.uniform(0.2, 2, n)
        shares = rng.dirichlet(np.full(k, 6)) * (n if loads is None else loads.sum())
        least = 0.6 * shares if rng.random() < 0.5 else None
        case.constraints.append(Sizes(least, 1.3 * shares + 0.5, loads))
    elif kind == "fixed" and not case.first(FixedCenters):
        centres = case.points[rng.integers(n, size=rng.integers(1, k + 1))]
        case.constraints.append(FixedCenters(centres + rng.normal(size=centres.shape)))
    elif kind == "outliers" and not case.first(Outliers):
        count, cost = [(1, 0.0), (2, 0.0), (3, 0.4), (None, 0.7)][rng.integers(4)]
        case.constraints.append(Outliers(count, cost))
    elif kind == "balance":
        groups = rng.permutation(np.arange(n) % rng.choice([2, 2, 3]))
        case.constraints.append(Balance(groups, rng.choice([0.0, 0.125, 0.25, 0.4])))
    elif kind == "density":
        neighbours = int(rng.choice([1, 1, 2]))
        reaches = np.sort(distances, axis=1)[:, neighbours]
        case.constraints.append(Density(reaches.max() * rng.uniform(0.9, 1.4), neighbours))
    elif kind == "links":
        rows = rng.permutation(n).tolist()
        case.keywords |= {"must_link": [rows[:2]], "cannot_link": [rows[1:3], rows[3:5]][: k - 1]}
    elif kind == "uniform sizes":
        case.keywords["size_max"] = n // k + 1
    elif kind == "diameter":
        case.keywords["max_diameter"] = distances.max() * rng.uniform(0.5, 0.95)
    elif kind == "split":
        case.keywords["min_split"] = (
            np.quantile(distances[distances > 0], rng.uniform(0.05, 0.3)) * 1.001
        )
