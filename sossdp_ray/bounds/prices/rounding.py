"""Round the fractional solution: draw clusterings from it, and redraw parts of the incumbent."""

import math
from typing import NamedTuple

import numpy as np

from sossdp_ray.bounds.prices.fitting import Fit
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.bounds.prices.recombination import recombined
from sossdp_ray.heuristics.kmeans import KMeans, cheapest
from sossdp_ray.heuristics.limited import rough_search
from sossdp_ray.heuristics.relocation import drawn_from
from sossdp_ray.problem.arrays import NO_PAIRS, Floats
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.linear_limit import LinearLimit
from sossdp_ray.search.work import WORK


class Rounding(NamedTuple):
    centres: Floats  # the best that were found
    is_better: bool  # than the incumbent's
    work: float


def rounded(fit: Fit, work: float) -> Rounding:
    """In about this much `work`. It judges on the fit's own points, without the cannot-links."""
    (donors, masses) = _donors(fit)
    search = _search(fit)
    start = search.from_centres(fit.means)
    drawn = None
    assert start is not None  # there are no cannot-links to fail on
    while search.work < work / 3 or drawn is None:
        centres = drawn_from(donors, masses, fit.k, _seed(fit))
        search.work += WORK.fit_draw * fit.k * len(donors)
        drawn = cheapest([drawn, search.from_centres(centres)])
    polished = (search.relocated(each, work / 3, donors, masses) for each in (start, drawn))
    best = cheapest(polished) or start
    least_gain = params.rounding_rough_gain if fit.mapped.is_limited else params.rounding_least_gain
    return Rounding(best.centres, best.cost < start.cost * (1 - least_gain), search.work)


def rounded_and_recombined(fit: Fit) -> Rounding:
    """Like `rounded`, but from several well polished draws, which are then recombined."""
    (donors, masses) = _donors(fit)
    search = _search(fit)
    work = polishing_work(fit)
    parents = [search.from_centres(fit.means)]
    for _ in range(params.recombined_draws):
        drawn = search.from_centres(drawn_from(donors, masses, fit.k, _seed(fit)))
        parents.append(drawn and search.relocated(drawn, work, donors, masses))
    start = parents[0]
    best = cheapest(parents)
    assert start is not None and best is not None  # there are no cannot-links to fail on
    centres, mixing_work = recombined(search.instance, [each for each in parents if each])
    if centres is not None and (child := search.from_centres(centres)):
        best = cheapest([best, search.relocated(child, work, donors, masses)]) or best
    is_better = best.cost < start.cost * (1 - params.rounding_least_gain)
    return Rounding(best.centres, is_better, search.work + mixing_work)


def recombining_work(fit: Fit) -> float:
    """About that of `rounded_and_recombined`; infinite where it does not apply."""
    applies = fit.k >= params.recombining_from and not fit.mapped.is_limited
    return (params.recombined_draws + 2) * polishing_work(fit) if applies else math.inf


def polishing_work(fit: Fit) -> float:
    return WORK.fit_polishing * fit.coarse.blocks.points.size


def _donors(fit: Fit) -> tuple[Floats, Floats]:
    """The fractional solution's centres that count, and their masses."""
    used = fit.masses > min(params.rounding_least_mass, fit.masses.max() / 2)
    return fit.pool[used], fit.masses[used]


def _seed(fit: Fit) -> int:
    return int(fit.rng.integers(1 << 31))


def _search(fit: Fit) -> KMeans:
    blocks = fit.coarse.blocks
    load_limit = None
    if fit.mapped.is_limited:
        limit = fit.coarse.limit
        load_limit = LinearLimit(limit.ratios * blocks.weights, limit.low, limit.high)
    groups = Instance(blocks.points, blocks.weights, NO_PAIRS, fit.k, load_limit)
    return rough_search(groups, fit.rng)


def heaviest_centres(fit: Fit) -> Floats:
    """One draw from the fractional solution, as it is."""
    masses = np.maximum(fit.masses, 1e-12)
    return drawn_from(fit.pool, masses, fit.k, _seed(fit))
