"""Round the blend to clusterings: draw whole ones from it, and redraw the incumbent in parts."""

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

LEAST_MASS = 1e-3
ROUGH_GAIN = 3e-5  # the least that counts, where a limit is kept only roughly
DRAW_WORK = 1e-8  # for each cluster and centre of the blend


def rounded(fit: Fit, work: float, stopped: Callable[[], bool]) -> tuple[Floats, bool, float]:
    """The best centres found in about this much `work`, whether they are better, and the work.

    They are judged on the fit's own points, and without the cannot-links.
    """
    used = fit.masses > min(LEAST_MASS, fit.masses.max() / 2)
    donors, masses = fit.pool[used], fit.masses[used]
    search = _search(fit, stopped)
    start, drawn = search.from_centres(fit.means), None
    assert start is not None  # there are no cannot-links to fail on
    while search.work < work / 3 or drawn is None:
        centres = drawn_from(donors, masses, fit.k, int(fit.rng.integers(1 << 31)))
        search.work += DRAW_WORK * fit.k * len(donors)
        drawn = cheapest([drawn, search.from_centres(centres)])
    polished = (search.relocated(each, work / 3, donors, masses) for each in (start, drawn))
    best = cheapest(polished) or start
    return (
        best.centres,
        best.cost < start.cost * (1 - (ROUGH_GAIN if fit.mapped.is_limited else 1e-7)),
        search.work,
    )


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
    return drawn_from(fit.pool, masses, fit.k, int(fit.rng.integers(1 << 31)))
