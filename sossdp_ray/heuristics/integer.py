"""Make an assignment keep uneven loads and cannot-links, by an integer programme (HiGHS).

Only the points that are cheap to move, or that are cannot-linked, are left free.
"""

from functools import partial

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping

OPTIONS = {"node_limit": 100, "mip_rel_gap": 0.02, "time_limit": 5.0}


def reassigned(
    costs: Floats,
    regrets: Floats,
    labels: Indices,
    load_limit: LinearLimit,
    apart: Indices,
    breadth: int,
) -> tuple[Indices | None, float]:
    """The new labels, or None, which proves nothing; and the work.

    `costs` and `regrets` are n x k. Each cluster is offered `breadth` points to take, and as many
    of its own to give away, by their least `regrets`.
    """
    (n, k) = costs.shape
    every = np.arange(len(costs))
    is_open = _choices(regrets, labels, breadth)
    clashing = apart[labels[apart[:, 0]] == labels[apart[:, 1]]]
    is_open[clashing.ravel()] = True
    is_free = np.count_nonzero(is_open, axis=1) > 0
    is_open[every, labels] = is_free
    fixed = np.where(is_free, -1, labels)
    for one, other in (apart.T, apart.T[::-1]):
        is_open[one[fixed[other] >= 0], fixed[other][fixed[other] >= 0]] = False
    points, clusters = np.nonzero(is_open)
    if not len(points) or (is_open.any(axis=1) != is_free).any():
        return None, WORK.heuristic_integer_call

    variables = np.arange(len(points))
    numbers = np.full((n, k), -1)
    numbers[points, clusters] = variables
    owners = (np.cumsum(is_free) - 1)[points]
    unit = load_limit.loads.max()
    held = np.bincount(labels[~is_free], load_limit.loads[~is_free], k)
    loading = coo_array((load_limit.loads[points] / unit, (clusters, variables)), (k, len(points)))
    constraints = [
        LinearConstraint(coo_array((np.ones(len(points)), (owners, variables))), 1, 1),
        LinearConstraint(loading, (load_limit.low - held) / unit, (load_limit.high - held) / unit),
    ]
    linked = apart[is_free[apart].all(axis=1)]
    both = np.stack([numbers[linked[:, 0]], numbers[linked[:, 1]]], axis=2).reshape(-1, 2)
    if len(both := both[(both >= 0).all(axis=1)]):
        places = np.arange(len(both)).repeat(2), both.ravel()
        rows = coo_array((np.ones(both.size), places), (len(both), len(points)))
        constraints.append(LinearConstraint(rows, 0, 1))
    rises = costs[points, clusters] - costs[points].min(axis=1)
    programme = partial(
        milp,
        rises / (rises.mean() or 1),
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=constraints,
        options=dict(OPTIONS),
    )
    work = WORK.heuristic_integer_call + WORK.heuristic_integer_variable * (len(points) + len(both))
    try:
        found = stopping.abandonable(programme)
    except stopping.StoppedError:
        return None, work
    if found.x is None:
        return None, work
    labels = labels.copy()
    labels[points[found.x > 0.5]] = clusters[found.x > 0.5]
    return labels, work


def _choices(regrets: Floats, labels: Indices, breadth: int) -> Indices:
    (n, k) = regrets.shape
    others = regrets.copy()
    if breadth * k >= n:
        return np.ones((n, k), bool)
    others[np.arange(n), labels] = np.inf
    is_open = np.zeros((n, k), bool)
    seconds = others.argmin(axis=1)
    least = others.min(axis=1)
    for c in range(k):
        is_open[np.argpartition(others[:, c], breadth)[:breadth], c] = True
        own = np.flatnonzero(labels == c)
        leaving = own[np.argsort(least[own])[:breadth]]
        is_open[leaving, seconds[leaving]] = True
    return is_open
