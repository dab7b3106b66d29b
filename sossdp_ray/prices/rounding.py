"""Round the blend to clusterings: draw whole ones from it, and redraw the incumbent in parts."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sossdp_ray.heuristic.kmeans import KMeans
from sossdp_ray.heuristic.limited import LimitedKMeans
from sossdp_ray.heuristic.relocation import drawn_from
from sossdp_ray.heuristic.starts import cheapest
from sossdp_ray.model.instance import NO_PAIRS, Floats, Instance
from sossdp_ray.model.sizes import Sizes
from sossdp_ray.prices.fitting import Fit
from sossdp_ray.prices.recombination import recombined

LEAST_MASS = 1e-3
LEAST_GAIN, ROUGH_GAIN = 1e-7, 3e-5  # that counts; and where a limit is kept only roughly
BREEDING_FROM, PARENTS = 30, 6  # clusters; and the draws that are then recombined
POLISHING_WORK = 6e-6  # of each, for each coordinate
DRAW_WORK = 1e-8  # for each cluster and centre of the blend


def rounded(fit: Fit, work: float, stopped: Callable[[], bool]) -> tuple[Floats, bool, float]:
    """The best centres found in about this much `work`, whether they are better, and the work.

    They are judged on the fit's own points, and without the cannot-links.
    """
    (donors, masses), search = _donors(fit), _search(fit, stopped)
    start, drawn = search.from_centres(fit.means), None
    assert start is not None  # there are no cannot-links to fail on
    while search.work < work / 3 or drawn is None:
        centres = drawn_from(donors, masses, fit.k, _seed(fit))
        search.work += DRAW_WORK * fit.k * len(donors)
        drawn = cheapest([drawn, search.from_centres(centres)])
    polished = (search.relocated(each, work / 3, donors, masses) for each in (start, drawn))
    best = cheapest(polished) or start
    return (
        best.centres,
        best.cost < start.cost * (1 - (ROUGH_GAIN if fit.mapped.is_limited else LEAST_GAIN)),
        search.work,
    )


def bred(fit: Fit, stopped: Callable[[], bool]) -> tuple[Floats, bool, float]:
    """Like `rounded`, but from several well polished draws, which are then recombined."""
    (donors, masses), search = _donors(fit), _search(fit, stopped)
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
    return best.centres, best.cost < start.cost * (1 - LEAST_GAIN), search.work + mixing_work


def breeding_work(fit: Fit) -> float:
    """About that of `bred`; infinite where it does not apply."""
    applies = fit.k >= BREEDING_FROM and not fit.mapped.is_limited
    return (PARENTS + 2) * polishing_work(fit) if applies else math.inf


def polishing_work(fit: Fit) -> float:
    return POLISHING_WORK * fit.coarse.blocks.points.size


def _donors(fit: Fit) -> tuple[Floats, Floats]:
    """The blend's centres that count, and their masses."""
    used = fit.masses > min(LEAST_MASS, fit.masses.max() / 2)
    return fit.pool[used], fit.masses[used]


def _seed(fit: Fit) -> int:
    return int(fit.rng.integers(1 << 31))


def _search(fit: Fit, stopped: Callable[[], bool]) -> KMeans:
    blocks = fit.coarse.blocks
    groups = Instance(blocks.points, blocks.weights, NO_PAIRS, fit.k)
    if not fit.mapped.is_limited:
        return KMeans(groups, fit.rng, stopped)
    limit = fit.coarse.limit
    sizes = Sizes(limit.ratios * blocks.weights, limit.low, limit.high)
    return LimitedKMeans(replace(groups, sizes=sizes), fit.rng, stopped, is_rough=True)


def heaviest_centres(fit: Fit) -> Floats:
    """One draw from the blend, as it is."""
    masses = np.maximum(fit.masses, 1e-12)
    return drawn_from(fit.pool, masses, fit.k, _seed(fit))
