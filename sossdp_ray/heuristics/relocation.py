"""An iterated local search that moves centres, and clusters only their neighbourhood again.

A trial either *relocates* one centre to a badly served point, or *redraws* some neighbouring
centres from donors. Donors are centres with masses: the price bound's fractional solution, or
else the points.
"""

import numpy as np

from sossdp_ray.heuristics.hartigan import (
    COLUMN_WORK,
    DISTANCE_WORK,
    SKIP_WORK,
    assign,
    descend,
    distance,
    draw,
    recentre,
)
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel

NEIGHBOURHOOD = 28  # the most clusters in a trial
MOST_REDRAWN = 14
RIVALS = 9  # in the plane, a point of a trial looks at this many clusters; more with more columns
SETTLED = 1e-6
LEAST_LEFT = 1e-6  # of a donor's mass, which is left when all is taken


@kernel
def drawn_from(donors: Floats, masses: Floats, k: int, seed: int) -> Floats:
    """All k centres, as a trial draws some."""
    np.random.seed(seed)
    return _redrawn(donors, masses, k)


@kernel
def _redrawn(donors: Floats, masses: Floats, count: int) -> Floats:
    """Draw a donor by its mass, take away the unit of mass nearest to it, and so on."""
    centres = np.empty((count, donors.shape[1]))
    squares = np.empty(len(donors))
    left = masses * (count / masses.sum())
    ones = np.ones(len(donors))
    for c in range(count):
        chosen = draw(left, ones, np.random.random())
        for column in range(donors.shape[1]):
            centres[c, column] = donors[chosen, column]
        for other in range(len(donors)):
            squares[other] = distance(donors, other, donors, chosen)
        low = 0.0
        high = squares.max()
        within = 0.0
        around = left.sum()
        for _ in range(10):
            middle = low + (high - low) * (0.5 if low else 0.15)
            inside = 0.0
            for other in range(len(donors)):
                inside += left[other] if squares[other] < middle else 0.0
            if inside < 1:
                low = middle
                within = inside
            else:
                high = middle
                around = inside
        kept = max(1 - (1 - within) / max(around - within, 1e-12), LEAST_LEFT)
        for other in range(len(donors)):
            left[other] *= (
                LEAST_LEFT if squares[other] < low else kept if squares[other] < high else 1.0
            )
    return centres


@kernel
def relocate(
    points: Floats,
    weights: Floats,
    labels: Indices,
    centres: Floats,
    donors: Floats,
    masses: Floats,
    seed: int,
    budget: float,
) -> int:
    """Improve `labels` and their `centres` in place, by about `budget` work. Returns the trials."""
    np.random.seed(seed)
    (n, d) = points.shape
    k = len(centres)
    totals = np.empty(k)
    errors = np.empty(n)
    homes = np.empty(len(donors), np.int64)
    recentre(points, weights, labels, centres, totals)
    assign(donors, centres, homes, np.empty(len(donors)))
    for i in range(n):
        errors[i] = distance(points, i, centres, labels[i])
    distance_work = DISTANCE_WORK + COLUMN_WORK * d
    trials = 0
    while budget > 0:
        trials += 1
        is_redraw = np.random.random() < (0.75 if len(donors) else 0.4)
        count = np.random.randint(2, min(k, MOST_REDRAWN) + 1) if is_redraw else 1
        site = draw(weights, errors, np.random.random())
        first = labels[site] if is_redraw else np.random.randint(k)
        chosen = _neighbourhood(centres, first, labels[site], min(10 + 2 * count, NEIGHBOURHOOD))
        places = np.full(k, -1)
        for place in range(len(chosen)):
            places[chosen[place]] = place
        members = _with_place(labels, places, len(chosen))
        own_points = _rows(points, members)
        own_weights = weights[members]
        own_centres = _rows(centres, chosen)
        cost = 0.0
        for i in members:
            cost += weights[i] * errors[i]

        near = _with_place(homes, places, count)
        if not is_redraw:
            _put(own_centres, np.zeros(1, np.int64), points[site : site + 1])
        elif len(near):
            drawn = _redrawn(_rows(donors, near), masses[near], count)
            _put(own_centres, np.arange(count), drawn)
            budget -= 8 * len(near) * count * SKIP_WORK
        else:
            near = _with_place(labels, places, count)
            for place in range(count if len(near) else 0):
                chance = draw(weights[near], errors[near], np.random.random())
                _put(own_centres, np.full(1, place), points[near[chance] : near[chance] + 1])

        own_labels = np.empty(len(members), np.int64)
        own_errors = np.empty(len(members))
        assign(own_points, own_centres, own_labels, own_errors)
        found, work = _settle(own_points, own_weights, own_labels, own_centres, cost)
        budget -= work + len(members) * len(chosen) * distance_work + 3 * n * SKIP_WORK + 1e-5
        if found < cost * (1 - 1e-10):
            _put(centres, chosen, own_centres)
            for at in range(len(members)):
                labels[members[at]] = chosen[own_labels[at]]
                errors[members[at]] = distance(own_points, at, own_centres, own_labels[at])
            near = _with_place(homes, places, len(chosen))
            new_homes = np.empty(len(near), np.int64)
            assign(_rows(donors, near), own_centres, new_homes, np.empty(len(near)))
            for at in range(len(near)):
                homes[near[at]] = chosen[new_homes[at]]
    return trials


@kernel
def _settle(
    points: Floats, weights: Floats, labels: Indices, centres: Floats, to_beat: float
) -> tuple[float, float]:
    """Descend roughly, and finely if that comes near `to_beat`. Returns the cost and the work."""
    k = len(centres)
    no_links = np.empty(0, np.int64)
    work = 0.0
    rivals = np.empty((k, min(k, RIVALS * (points.shape[1] - 1) + 3)), np.int64)
    for settled in (1000 * SETTLED, 30 * SETTLED, SETTLED):
        for c in range(k):
            nearest = _neighbourhood(centres, c, c, rivals.shape[1])
            for place in range(rivals.shape[1]):
                rivals[c, place] = nearest[place]
        leads = np.zeros(len(points))
        cost, spent, _ = descend(
            points, weights, labels, centres, leads, rivals, no_links, no_links, settled, 1.0
        )
        work += spent + k * k * 8 * SKIP_WORK
        if cost > to_beat * (1 + 2 * np.sqrt(settled)):
            break
    return cost, work


@kernel
def _neighbourhood(centres: Floats, first: int, second: int, size: int) -> Indices:
    """The clusters nearest to either of two, beginning with `first`."""
    k = len(centres)
    squares = np.empty(k)
    chosen = np.empty(min(size if first == second else 2 * size, k), np.int64)
    for c in range(k):
        squares[c] = min(
            distance(centres, c, centres, first), distance(centres, c, centres, second)
        )
    squares[first] = -1
    for place in range(len(chosen)):
        nearest = 0
        for c in range(k):
            nearest = c if squares[c] < squares[nearest] else nearest
        chosen[place] = nearest
        squares[nearest] = 1e308
    return chosen


@kernel
def _with_place(labels: Indices, places: Indices, count: int) -> Indices:
    """The indices whose labels have one of the first `count` places."""
    found = np.empty(len(labels) + 1, np.int64)
    size = 0
    for i in range(len(labels)):
        found[size] = i
        size += 0 <= places[labels[i]] < count
    return found[:size]


@kernel
def _rows(table: Floats, chosen: Indices) -> Floats:
    rows = np.empty((len(chosen), table.shape[1]))
    for at in range(len(chosen)):
        for column in range(table.shape[1]):
            rows[at, column] = table[chosen[at], column]
    return rows


@kernel
def _put(table: Floats, chosen: Indices, rows: Floats) -> None:
    for at in range(len(chosen)):
        for column in range(table.shape[1]):
            table[chosen[at], column] = rows[at, column]
