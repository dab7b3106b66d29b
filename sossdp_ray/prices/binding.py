"""Which constraints the price bound keeps: limits on load, or a matching of cannot-links."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sossdp_ray.heuristic.transport import transported
from sossdp_ray.model.instance import NO_PAIRS, Floats, Indices, Instance
from sossdp_ray.prices.frame import LIGHTEST, Frame

MOST_COLUMNS = 12  # a cover with links has no free axes
MOST_ENTRIES = 2e5  # pairs times clusters, since the fit measures each pair against every centre
NEARLY = 0.05  # mean squared errors; a pair that is this close to sharing a centre may come to bind
LIMITED_POINTS = 2_000_000  # on more, limits are dropped
LIMITED_COLUMNS, MOST_BEYOND = 8, 0.15  # and if the scatter beyond so many axes is this of the cost
NEGLIGIBLE = 1e-6  # of the cost: a scatter whose axes are left out,
GAP_SHARE = 0.05  # or else this of the gap, if that many are kept
SAMPLE = 5000  # points, on which that is judged
LOW_LIMIT = 0.3  # of the mean load; a lower limit below it is kept only if it binds
LEAST_TILT = 3.0  # mean squared errors
OUTLIER_TILT = 2.0  # times the greatest cost of a cluster for each unit of its load
SURELY_LIMITED = 5000  # points, up to which limits are kept even if they do not seem to bind
STEEPEST = 1e6  # a point's load over its weight, and the tilt, beyond which float32 fails the fit


def minor_scatters(instance: Instance) -> Floats:
    """By q from 0 to d: about the scatter beyond the widest q axes, from some of the points."""
    part = slice(None, None, len(instance) // SAMPLE + 1)
    points, weights = instance.points[part], instance.weights[part]
    if not weights.any():
        return np.full(points.shape[1] + 1, np.inf)
    shares = weights / weights.sum()
    offsets = points - shares @ points
    variances = np.linalg.eigvalsh((offsets.T * shares) @ offsets)
    return np.append(np.cumsum(variances)[::-1], 0) * instance.weights.sum()


def limited_columns(scatters: Floats, cost: float, gap: float) -> int | None:
    """The axes to keep under limits on load; None if too many matter."""
    d = len(scatters) - 1
    if d > LIMITED_COLUMNS and scatters[LIMITED_COLUMNS] > MOST_BEYOND * cost:
        return None
    shares = np.where(np.arange(d + 1) < LIMITED_COLUMNS, NEGLIGIBLE, GAP_SHARE * gap)
    return next((q for q in range(1, d) if scatters[q] <= shares[q] * cost), d)


def frame_for(instance: Instance, centres: Floats, cost: float, gap: float) -> Frame | None:
    """`cost` is that of the incumbent, which has these `centres`."""
    n, sizes = len(instance), instance.sizes
    may_keep = sizes and n <= LIMITED_POINTS
    kept = limited_columns(minor_scatters(instance), cost, gap) if may_keep else None
    if sizes and kept:
        shares, total = instance.weights / instance.weights.sum(), sizes.loads.sum()
        is_priced = shares >= 2 * LIGHTEST
        multipliers = load_multipliers(instance, centres) * (total / cost)
        steepest = max(
            (sizes.loads / total)[is_priced].dot(1 / shares[is_priced]) / n, *abs(multipliers)
        )
        if steepest < STEEPEST and (n <= SURELY_LIMITED or multipliers.any()):
            least = instance.k * sizes.among(np.flatnonzero(is_priced)).low / total
            may_bind = least > (0 if multipliers.min() < 0 else LOW_LIMIT)
            tilt = 0.0
            if may_bind:
                tilt = _ample_tilt(multipliers, _dearest_load(instance, centres) * total / cost)
            frame = Frame.of(instance, cost, NO_PAIRS, kept)
            return frame and replace(frame, tilt=float(tilt))
    return Frame.of(instance, cost, binding_pairs(instance, centres, cost))


def _ample_tilt(multipliers: Floats, dearest_load: float) -> float:
    """No cluster's multiplier can go below minus the tilt, and a blend's go far below these.

    The tilt is also all that outliers pay for each unit of load that their own cluster would lack.
    """
    spread = max(1.5 * np.ptp(multipliers), OUTLIER_TILT * dearest_load)
    return float(LEAST_TILT + spread - min(multipliers.min(), 0))


def _dearest_load(instance: Instance, centres: Floats) -> float:
    """The greatest cost of a cluster, over the mean load."""
    assert instance.sizes is not None
    distances, labels = KDTree(centres).query(instance.points)
    costs = np.bincount(labels, instance.weights * np.square(distances))
    return float(costs.max() * instance.k / instance.sizes.loads.sum())


def load_multipliers(instance: Instance, centres: Floats) -> Floats:
    return transported(instance, cdist(instance.points, centres, "sqeuclidean"), None)[1]


def binding_pairs(instance: Instance, centres: Floats, cost: float) -> Indices:
    """The cannot-links that bind, with no point in two: greedily, the dearest first."""
    apart = instance.apart[(instance.weights[instance.apart] > 0).all(axis=1)]
    if not len(apart) or len(centres) < 2 or instance.points.shape[1] > MOST_COLUMNS:
        return NO_PAIRS
    distances, nearest = KDTree(centres).query(instance.points[apart], 2)  # pairs x 2 x 2
    leads = np.diff(np.square(distances), axis=2)[:, :, 0]
    is_shared = nearest[:, 0, 0] == nearest[:, 1, 0]
    follows = nearest[:, :, 1] == nearest[:, ::-1, 0]  # its second centre is the other's first
    to_share = np.where(follows, leads, np.inf).min(axis=1) * instance.weights.sum() / cost
    worth = np.where(is_shared, (leads * instance.weights[apart]).min(axis=1), -to_share)
    order = np.argsort(-worth, kind="stable")
    taken, pairs = set[int](), list[tuple[int, int]]()
    for i, j in apart[order[worth[order] > -NEARLY]].tolist():
        if i not in taken and j not in taken and len(pairs) * instance.k < MOST_ENTRIES:
            taken |= {i, j}
            pairs.append((i, j))
    return np.array(pairs, np.int64).reshape(-1, 2)
