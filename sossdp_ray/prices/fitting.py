"""Look for the prices with the highest bound. All figures here are estimates from above.

The points are scaled to a total weight of 1 and an incumbent that costs 1. The best cluster is
stood in for by a soft maximum over a pool of centres. Each round raises the bound against the pool
by L-BFGS, lets new centres climb against the new prices, and cools the soft maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from sossdp_ray.heuristic.kmeans import influence
from sossdp_ray.model.instance import Floats, Indices, spread
from sossdp_ray.model.session import StoppedError
from sossdp_ray.prices.profits import Profits
from sossdp_ray.system.threads import ThreadPool

FIRST_TEMPERATURE = 0.03  # the soft maximum costs the bound about half its temperature
COOLING = 0.6
FIRST_PREMIUM = 0.4  # of what the cheapest cluster to give up would lose
STEPS = 15  # of L-BFGS in a round; more would only fit the prices to the pool's gaps
CLIMBS = 4
NEW_CENTRES, NEW_PER_CLUSTER = 50, 5
POOL, POOL_PER_CLUSTER = 1000, 40
LEAST_SHARE = 1e-5  # of a centre, for the gradient to count it


@dataclass(frozen=True)
class DualIterate:
    """Where a fit stands, from which another can go on."""

    prices: Floats
    centres: Floats
    temperature: float


class Fit:
    """`prices` are the best so far, and `estimate` is their bound if the pool misses nothing."""

    def __init__(
        self,
        points: Floats,
        weights: Floats,
        labels: Indices,
        k: int,
        start: DualIterate | None,
        rng: np.random.Generator,
        pool: ThreadPool,
        stopped: Callable[[], bool],
    ) -> None:
        self.points, self.weights, self.k, self.rng, self.stopped = points, weights, k, rng, stopped
        self._profits = Profits(points, weights, pool)
        clusters = spread(points, weights, labels)
        chances = influence(weights, labels, clusters.errors)
        self._chances, self._incumbent = chances / chances.sum(), clusters.means
        self._batch = NEW_CENTRES + NEW_PER_CLUSTER * k
        if start is None:
            prices = _first_prices(points, weights, clusters.means)
            centres = self._profits.climbed(self._drawn(2 * self._batch), prices)
            start = DualIterate(prices, centres, FIRST_TEMPERATURE)
        self.prices = self._latest = start.prices
        self.centres = np.vstack([clusters.means, start.centres])
        self.temperature = start.temperature
        self._earned = self._profits.of(self.centres, self.prices)
        self.estimate = self._bound(self.prices, self._earned)
        self.hope = np.inf  # about the most that further rounds can reach

    @property
    def iterate(self) -> DualIterate:
        return DualIterate(self.prices, self.centres, self.temperature)

    @property
    def shares(self) -> Floats:
        """The weight of each centre in a blend of clusterings that serves each point about once."""
        return softmax(self._earned * (self.k / self.temperature))

    def round(self) -> None:
        # High prices take longer steps, or those of outliers would never arrive.
        roots = np.sqrt(self.weights / (self._latest + np.maximum(self.weights @ self._latest, 1)))
        options = {"maxiter": STEPS, "maxfun": 2 * STEPS, "gtol": 0, "ftol": 0}
        found = minimize(self._loss, self._latest * roots, roots, "L-BFGS-B", True, options=options)
        self._latest = np.maximum(found.x / roots, 0)
        self._earned = self._profits.of(self.centres, self._latest)
        believed = self._bound(self._latest, self._earned)
        self.hope = believed + 3 * self.temperature
        if believed - self.admit(self._starts()) < 2 * self.temperature:
            self.temperature *= COOLING

    def admit(self, starts: Floats) -> float:
        """Let these centres climb and join the pool. Returns the estimate of the latest prices."""
        path = [starts]
        for _ in range(CLIMBS):
            path.append(self._profits.climbed(path[-1], self._latest))
        new = np.vstack([path[1], path[-1]])
        earned = np.concatenate([self._earned, self._profits.of(new, self._latest)])
        if self.prices is not self._latest:
            rivals = self._profits.of(np.vstack([starts, new]), self.prices)
            self.estimate = min(self.estimate, self._bound(self.prices, rivals))
        latest = self._bound(self._latest, earned)
        if latest > self.estimate or self.prices is self._latest:
            self.prices, self.estimate = self._latest, latest
        centres = np.vstack([self.centres, new])
        kept = _apart(centres, earned, self.temperature)[: POOL + POOL_PER_CLUSTER * self.k]
        # The incumbent serves every point, so no price can rise for nothing.
        self.centres = np.vstack([self._incumbent, centres[kept]])
        self._earned = np.concatenate([earned[: len(self._incumbent)], earned[kept]])
        return latest

    def _bound(self, prices: Floats, earned: Floats) -> float:
        return float(self.weights @ prices - self.k * earned.max())

    def _loss(self, scaled: Floats, roots: Floats) -> tuple[float, Floats]:
        if self.stopped():
            raise StoppedError
        prices = scaled / roots
        heats = self._profits.of(self.centres, prices) * (self.k / self.temperature)
        shares = softmax(heats)
        used = shares > LEAST_SHARE
        served = self._profits.coverage(self.centres[used], prices, self.k * shares[used])
        loss = self.temperature * logsumexp(heats) - self.weights @ prices
        return loss, (served - 1) * self.weights / roots

    def _drawn(self, count: int) -> Floats:
        return self.points[self.rng.choice(len(self.points), count, p=self._chances)]

    def _starts(self) -> Floats:
        """Some points, and centres in use that are pushed towards points by steps of all sizes."""
        count = self._batch
        used = self.centres[self.rng.choice(len(self.centres), count, p=self.shares)]
        ways, steps = self._drawn(count) - used, self.temperature ** (self.rng.random(count) / 2)
        parts = steps / np.maximum(np.linalg.norm(ways, axis=1), steps)
        return np.vstack([self._drawn(count // 2), used + parts[:, None] * ways])


def _first_prices(points: Floats, weights: Floats, means: Floats) -> Floats:
    """Between each point's nearest two means, and such that all those means earn alike."""
    distances, nearest = KDTree(means).query(points, [1, min(2, len(means))])
    own, room = np.square(distances[:, 0]), np.diff(np.square(distances), axis=1)[:, 0]
    losses = np.maximum(np.bincount(nearest[:, 0], weights * room)[nearest[:, 0]], 1e-30)
    return own + room * (min(FIRST_PREMIUM * losses.min(), 1.0) / losses)


def _apart(centres: Floats, earned: Floats, square: float) -> Indices:
    """The centres with no better one kept within a distance of this `square`, best first."""
    is_near = cdist(centres, centres, "sqeuclidean") < square
    is_out, kept = np.zeros(len(centres), bool), []
    for centre in np.argsort(-earned, kind="stable"):
        if not is_out[centre]:
            kept.append(centre)
            is_out |= is_near[centre]
    return np.array(kept)
