"""The SDP bound with fixed centres and outliers. docs/certificates.md has the mathematics."""

import numpy as np

from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.general import General
from sossdp_ray.certificate.points import Points
from sossdp_ray.certificate.ranges import EPS, Array, Arrays, Range
from sossdp_ray.certificate.sdp import WEIGHT, leaf_bytes, sdp_bound

PENALTY = Range(0, 1e250)
ANCHOR = Range.within(1e110)


def anchors_bound(points: Points, k: int, arrays: Arrays) -> float:
    """The sum of the parts' bounds with penalties, less the penalties of the outliers allowed."""
    general = points.general
    require(general, "it has anchors for a problem without any")
    assert general is not None
    parts = arrays.indices("parts", (len(points),), -1, len(points))
    penalty = arrays.reals("penalty", (1,), PENALTY)[0]
    rebate = penalty * general.outliers[0] if general.outliers is not None and penalty else 0.0
    bound = 0.0
    witnessed = np.unique(arrays.indices("witnessed", (-1,), 0, len(points)))
    for number in witnessed.tolist():
        members = np.flatnonzero(parts == number)
        with arrays.leaf(number, leaf_bytes(len(members) + k) + general.centres.nbytes) as leaf:
            bound += max(_part_bound(points, members, penalty, general, leaf), 0.0)
    slip = 4 * EPS * (len(witnessed) + 8)
    return max(bound * (1 - slip) - rebate * (1 + slip), 0.0)


def _part_bound(
    points: Points, members: Array, penalty: float, general: General, leaf: Arrays
) -> float:
    """A bound on the members' cost, if each row that is left out costs the `penalty` more."""
    fixed = len(general.centres)
    count = fixed + (general.outliers is not None)
    anchors = leaf.reals("anchors", (count, points.coordinates.shape[1]), ANCHOR)
    masses = leaf.reals("anchor_weights", (count,), WEIGHT)
    x = points.coordinates[members]
    weights = points.weights[members]
    WEIGHT.check("its weights", weights)
    slip = 8 * EPS * (len(x) + x.shape[1] + 16)
    last_squares = None
    if general.outliers is not None:
        most, cost = general.outliers
        rows = np.bincount(general.owners)[members]
        penalties = cost + penalty * rows / weights
        heaviest = min(most * (weights / rows).max(initial=0), weights.sum())
        beyond = np.square(x - anchors[-1]).sum(axis=1) * (1 + slip) - penalties * (1 - slip)
        lowered = penalties * (1 - slip) - heaviest / masses[-1] * np.maximum(beyond, 0) * (
            1 + slip
        )
        last_squares = np.append(lowered, np.zeros(count))
    apart = len(x) + np.transpose(np.triu_indices(count, 1))
    plain = Points(np.vstack([x, anchors]), np.append(weights, masses), apart)
    require(len(x) >= general.label_count, "it has multipliers for fewer points than clusters")
    bound = sdp_bound(plain, general.label_count, leaf, last_squares)
    anchoring = masses[:fixed] @ np.square(anchors[:fixed] - general.centres).sum(axis=1)
    return float(bound - anchoring - slip * (bound + anchoring) - plain.underflow**2)
