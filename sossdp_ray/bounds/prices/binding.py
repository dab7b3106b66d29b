"""Which constraints the price bound keeps: limits on load, or a matching of cannot-links."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sossdp_ray.bounds.prices.frame import LIGHTEST, Frame
from sossdp_ray.bounds.prices.parameters import params
from sossdp_ray.heuristics.transport import transported
from sossdp_ray.problem.arrays import NO_PAIRS, Floats, Indices
from sossdp_ray.problem.instance import Instance


def minor_scatters(instance: Instance) -> Floats:
    """By q from 0 to d: about the scatter beyond the widest q axes, from some of the points."""
    part = slice(None, None, len(instance) // params.limit_sample + 1)
    points = instance.points[part]
    weights = instance.weights[part]
    if not weights.any():
        return np.full(points.shape[1] + 1, np.inf)
    shares = weights / weights.sum()
    offsets = points - shares @ points
    variances = np.linalg.eigvalsh((offsets.T * shares) @ offsets)
    return np.append(np.cumsum(variances)[::-1], 0) * instance.weights.sum()


def limited_columns(scatters: Floats, cost: float, gap: float) -> int | None:
    """The axes to keep under limits on load; None if too many matter."""
    d = len(scatters) - 1
    if (
        d > params.limit_columns
        and scatters[params.limit_columns] > params.limit_most_scatter_beyond * cost
    ):
        return None
    shares = np.where(
        np.arange(d + 1) < params.limit_columns,
        params.negligible_scatter,
        params.negligible_gap_share * gap,
    )
    return next((q for q in range(1, d) if scatters[q] <= shares[q] * cost), d)


def frame_for(instance: Instance, centres: Floats, cost: float, gap: float) -> Frame | None:
    """`cost` is that of the incumbent, which has these `centres`."""
    n = len(instance)
    load_limit = instance.load_limit
    may_keep = load_limit and n <= params.limit_most_points
    kept = limited_columns(minor_scatters(instance), cost, gap) if may_keep else None
    if load_limit and kept:
        shares = instance.weights / instance.weights.sum()
        total = load_limit.loads.sum()
        is_priced = shares >= 2 * LIGHTEST
        multipliers = load_multipliers(instance, centres) * (total / cost)
        steepest = max(
            (load_limit.loads / total)[is_priced].dot(1 / shares[is_priced]) / n, *abs(multipliers)
        )
        if steepest < params.steepest_ratio and (
            n <= params.limit_always_up_to or multipliers.any()
        ):
            least = instance.k * load_limit.among(np.flatnonzero(is_priced)).low / total
            may_bind = least > (0 if multipliers.min() < 0 else params.low_limit_share)
            tilt = 0.0
            if may_bind:
                tilt = _ample_tilt(multipliers, _dearest_load(instance, centres) * total / cost)
            frame = Frame.of(instance, cost, NO_PAIRS, kept)
            return frame and replace(frame, tilt=float(tilt))
    return Frame.of(instance, cost, binding_pairs(instance, centres, cost))


def _ample_tilt(multipliers: Floats, dearest_load: float) -> float:
    """Return a tilt. No multiplier can go below minus it, and fractional ones go far below these.

    The tilt is also all that outliers pay for each unit of load that their own cluster would lack.
    """
    spread = max(1.5 * np.ptp(multipliers), params.outlier_tilt * dearest_load)
    return float(params.least_tilt + spread - min(multipliers.min(), 0))


def _dearest_load(instance: Instance, centres: Floats) -> float:
    """The greatest cost of a cluster, over the mean load."""
    assert instance.load_limit is not None
    distances, labels = KDTree(centres).query(instance.points)
    costs = np.bincount(labels, instance.weights * np.square(distances))
    return float(costs.max() * instance.k / instance.load_limit.loads.sum())


def load_multipliers(instance: Instance, centres: Floats) -> Floats:
    return transported(instance, cdist(instance.points, centres, "sqeuclidean"), None)[1]


def binding_pairs(instance: Instance, centres: Floats, cost: float) -> Indices:
    """The cannot-links that bind, with no point in two: greedily, the dearest first."""
    apart = instance.apart[(instance.weights[instance.apart] > 0).all(axis=1)]
    if not len(apart) or len(centres) < 2 or instance.points.shape[1] > params.links_most_columns:
        return NO_PAIRS
    distances, nearest = KDTree(centres).query(instance.points[apart], 2)  # pairs x 2 x 2
    leads = np.diff(np.square(distances), axis=2)[:, :, 0]
    is_shared = nearest[:, 0, 0] == nearest[:, 1, 0]
    follows = nearest[:, :, 1] == nearest[:, ::-1, 0]  # its second centre is the other's first
    to_share = np.where(follows, leads, np.inf).min(axis=1) * instance.weights.sum() / cost
    worth = np.where(is_shared, (leads * instance.weights[apart]).min(axis=1), -to_share)
    order = np.argsort(-worth, kind="stable")
    taken = set[int]()
    pairs = list[tuple[int, int]]()
    for i, j in apart[order[worth[order] > -params.links_nearly_binding]].tolist():
        if (
            i not in taken
            and j not in taken
            and len(pairs) * instance.k < params.links_most_entries
        ):
            taken |= {i, j}
            pairs.append((i, j))
    return np.array(pairs, np.int64).reshape(-1, 2)
