"""Round the blend to clusterings: draw whole ones from it, and redraw the incumbent in parts."""

import math
from typing import NamedTuple

import numpy as np

from sossdp_ray.heuristic.kmeans import KMeans
from sossdp_ray.heuristic.limited import rough_search
from sossdp_ray.heuristic.relocation import drawn_from
from sossdp_ray.heuristic.starts import cheapest
from sossdp_ray.model.instance import NO_PAIRS, Floats, Instance
from sossdp_ray.model.sizes import Sizes
from sossdp_ray.prices.fitting import Fit
from sossdp_ray.prices.recombination import recombined

LEAST_MASS = 1e-3
LEAST_GAIN, ROUGH_GAIN = 1e-7, 3e-5  # that counts; and where a limit is kept only roughly
RECOMBINING_FROM, PARENTS = 30, 6  # clusters; and the draws that are then recombined
POLISHING_WORK = 6e-6  # of each, for each coordinate
DRAW_WORK = 1e-8  # for each cluster and centre of the blend


class Rounding(NamedTuple):
    centres: Floats  # the best that were found
    is_better: bool  # than the incumbent's
    work: float


def rounded(fit: Fit, work: float) -> Rounding:
    """In about this much `work`. It judges on the fit's own points, without the cannot-links."""
    (donors, masses), search = _donors(fit), _search(fit)
    start, drawn = search.from_centres(fit.means), None
    assert start is not None  # there are no cannot-links to fail on
    while search.work < work / 3 or drawn is None:
        centres = drawn_from(donors, masses, fit.k, _seed(fit))
        search.work += DRAW_WORK * fit.k * len(donors)
        drawn = cheapest([drawn, search.from_centres(centres)])
    polished = (search.relocated(each, work / 3, donors, masses) for each in (start, drawn))
    best = cheapest(polished) or start
    least_gain = ROUGH_GAIN if fit.mapped.is_limited else LEAST_GAIN
    return Rounding(best.centres, best.cost < start.cost * (1 - least_gain), search.work)


def rounded_and_recombined(fit: Fit) -> Rounding:
    """Like `rounded`, but from several well polished draws, which are then recombined."""
    (donors, masses), search = _donors(fit), _search(fit)
    work = polishing_work(fit)
    parents = [search.from_centres(fit.means)]
    for _ in range(PARENTS):
        drawn = search.from_centres(drawn_from(donors, masses, fit.k, _seed(fit)))
        parents.append(drawn and search.relocated(drawn, work, donors, masses))
    start, best = parents[0], cheapest(parents)
    assert start is not None and best is not None  # there are no cannot-links to fail on
    centres, mixing_work = recombined(search.instance, [each for each in parents if each])
    if centres is not None and (child := search.from_centres(centres)):
        best = cheapest([best, search.relocated(child, work, donors, masses)]) or best
    is_better = best.cost < start.cost * (1 - LEAST_GAIN)
    return Rounding(best.centres, is_better, search.work + mixing_work)


def recombining_work(fit: Fit) -> float:
    """About that of `rounded_and_recombined`; infinite where it does not apply."""
    applies = fit.k >= RECOMBINING_FROM and not fit.mapped.is_limited
    return (PARENTS + 2) * polishing_work(fit) if applies else math.inf


def polishing_work(fit: Fit) -> float:
    return POLISHING_WORK * fit.coarse.blocks.points.size


def _donors(fit: Fit) -> tuple[Floats, Floats]:
    """The blend's centres that count, and their masses."""
    used = fit.masses > min(LEAST_MASS, fit.masses.max() / 2)
    return fit.pool[used], fit.masses[used]


def _seed(fit: Fit) -> int:
    return int(fit.rng.integers(1 << 31))


def _search(fit: Fit) -> KMeans:
    blocks, sizes = fit.coarse.blocks, None
    if fit.mapped.is_limited:
        limit = fit.coarse.limit
        sizes = Sizes(limit.ratios * blocks.weights, limit.low, limit.high)
    groups = Instance(blocks.points, blocks.weights, NO_PAIRS, fit.k, sizes)
    return rough_search(groups, fit.rng)


def heaviest_centres(fit: Fit) -> Floats:
    """One draw from the blend, as it is."""
    masses = np.maximum(fit.masses, 1e-12)
    return drawn_from(fit.pool, masses, fit.k, _seed(fit))
