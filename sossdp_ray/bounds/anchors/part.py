"""Turn a part of the points into plain k-means. docs/certificates.md has the proof.

A fixed centre becomes an *anchor*: a heavy point near it, which holds its cluster's mean there.
The limit on outliers becomes a *penalty* for each. They then join one more anchor, whose distance
from each point is about that point's penalty.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sossdp_ray.bounds.anchors.parameters import params
from sossdp_ray.bounds.sdp.start import Start, from_clustering
from sossdp_ray.problem.arrays import EPSILON, Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.system.archive import Arrays


def row_penalty(instance: Instance, centres: Floats) -> float:
    """Return about the multiplier of the limit on outliers, beside these centres."""
    leaving_out = instance.leaving_out
    if not leaving_out or leaving_out.most >= leaving_out.rows.sum():
        return 0.0
    costs = instance.label_costs(centres)
    savings = (costs[:, :-1].min(axis=1) - costs[:, -1]) / leaving_out.rows
    by_row = np.sort(np.repeat(savings, leaving_out.rows.astype(np.int64)))[::-1]
    count = int(leaving_out.most)
    return max(float(by_row[max(count - 1, 0) : count + 1].mean()), 0.0)


@dataclass(frozen=True)
class Part:
    """The points of `plain` are the part's own, and then the anchors. The outliers' is last."""

    plain: Instance
    labels: Indices  # by the incumbent's centres
    own: int  # points
    anchoring: float  # what the anchors cost at the fixed centres
    last_squares: Floats | None  # from the outliers' anchor, in place of squared distances
    cost: float  # about that of the `labels`

    @classmethod
    def of(cls, instance: Instance, members: Indices, centres: Floats, penalty: float) -> "Part":
        """`members` have weight, and `penalty` is that for each row that is left out."""
        points = instance.points[members]
        weights = instance.weights[members]
        squares = cdist(points, centres, "sqeuclidean")
        if leaving_out := instance.leaving_out:
            penalties = leaving_out.cost + penalty * leaving_out.rows[members] / weights
            squares = np.column_stack([squares, penalties])
        labels = squares.argmin(axis=1)

        # Each anchor lies where the mean of it and its cluster is the fixed centre.
        count = len(instance.fixed_centres)
        fixed = centres[:count]
        masses = np.full(count, params.anchor_weight * weights.sum())
        pulls = [weights[labels == c] @ (points[labels == c] - fixed[c]) for c in range(count)]
        anchors = fixed - np.reshape(pulls, fixed.shape) / masses[:, None]
        anchoring = float(masses @ np.square(anchors - fixed).sum(axis=1))
        anchored = np.arange(count)
        last_squares = None
        if leaving_out:
            heaviest = min(
                leaving_out.most * (weights / leaving_out.rows[members]).max(), weights.sum()
            )
            is_out = labels == instance.k
            place = np.average(
                points, axis=0, weights=weights * is_out if is_out.any() else weights
            )
            mass = max(params.outlier_anchor_weight * heaviest, weights.mean())
            beyond = np.square(points - place).sum(axis=1) * (1 + _rounding(points)) - penalties
            lowering = heaviest / mass * np.maximum(beyond, 0)
            lowered = penalties - lowering - _rounding(points) * (penalties + lowering)
            last_squares = np.append(lowered, np.zeros(count + 1))
            anchors = np.vstack([anchors, place])
            masses = np.append(masses, mass)
            anchored = np.append(anchored, instance.k)
        plain = Instance(
            points=np.vstack([points, anchors]),
            weights=np.append(weights, masses),
            apart=len(points) + np.transpose(np.triu_indices(len(anchors), 1)),
            k=instance.label_count,
        )
        cost = float(weights @ squares.min(axis=1)) + anchoring
        return cls(plain, np.append(labels, anchored), len(points), anchoring, last_squares, cost)

    def start(self) -> Start:
        return from_clustering(self.plain, self.labels, self.cost, self.last_squares)

    def lift(self, bound: float) -> float:
        """Return a bound for the part with its penalties, given one for `plain`."""
        return bound - self.anchoring - _rounding(self.plain.points) * (bound + self.anchoring)

    def arrays(self) -> Arrays:
        """Return what a certificate's leaf needs beside the SDP's multipliers."""
        return {
            "anchors": self.plain.points[self.own :],
            "anchor_weights": self.plain.weights[self.own :],
        }


def _rounding(points: Floats) -> float:
    """Return more than twice the relative rounding error of a cost here, and in the SDP's model."""
    n, d = points.shape
    return EPSILON * (16 * n + 500 * (d + 16))
