"""Where a node's iteration begins: at a clustering, or where the node's parent ended."""

from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.model.instance import Floats, Indices, Instance, Singles, spread
from sossdp_ray.sdp.cuts import Cuts
from sossdp_ray.sdp.model import Model
from sossdp_ray.sdp.safe import Witness
from sossdp_ray.system.jit import kernel

PENALTY_PER_SCATTER = 2.0  # the dual grows with the widest cluster's scatter, and Y does not
PENALTIES = (0.04, 2.0)
SPLIT_GAIN = 0.7  # about what splitting a cluster saves, as a share of its main axis's scatter


@dataclass(frozen=True)
class Start:
    """A guess at the solution, Y = factor factor'. It holds no n x n matrix."""

    factor: Singles  # n x rank
    offsets: Floats  # n
    scale: float
    penalty: float  # of the ADMM
    cuts: Cuts

    @property
    def nbytes(self) -> int:
        families = self.cuts.stars, self.cuts.cliques, self.cuts.limits, self.cuts.remainders
        cut_bytes = sum(family.rows.nbytes + family.multipliers.nbytes for family in families)
        return self.factor.nbytes + self.offsets.nbytes + cut_bytes


def from_clustering(instance: Instance, labels: Indices, scale: float) -> Start:
    """Start at the Y of `labels`, with offsets that make its columns eigenvectors of the slack."""
    labels = np.unique(labels, return_inverse=True)[1]
    clusters = spread(instance.points, instance.weights, labels)
    members = np.arange(len(labels))
    factor = np.zeros((len(labels), len(clusters.weights)), np.float32)
    factor[members, labels] = np.sqrt(instance.weights / clusters.weights[labels])
    roots = np.sqrt(instance.weights / scale)
    residuals = (instance.points - clusters.means[labels]) * roots[:, None]
    parts = (np.ascontiguousarray(residuals[labels == c]) for c in range(factor.shape[1]))
    widest = max(_main_scatter(part, np.square(part).sum(axis=1).argmax()) for part in parts)
    offsets = clusters.errors + SPLIT_GAIN * widest * scale / clusters.weights[labels]
    penalty = float(np.clip(PENALTY_PER_SCATTER * widest, *PENALTIES))
    return Start(factor, offsets, scale, penalty, Cuts.none(instance.k))


def warm_start(
    start: Start, model: Model, factor: Singles, cuts: Cuts, witness: Witness | None
) -> Start:
    """What a node leaves to its children, with the proof's shift moved into the offsets."""
    offsets = model.offsets
    if witness is not None:
        total = model.instance.weights.sum()
        offsets = offsets + 2 * model.scale * witness.shift / (model.unit * total)
    return replace(start, factor=factor, offsets=offsets, cuts=cuts.active())


def merged(start: Start, parent: Instance, names: Indices) -> Start:
    """`start` for a child in which the parent's point i has become point `names[i]`."""
    groups = spread(parent.points, parent.weights, names)
    shares = parent.weights / groups.weights[names]
    factor = np.zeros((len(groups.weights), start.factor.shape[1]), np.float32)
    np.add.at(factor, names, start.factor * np.sqrt(shares, dtype=np.float32)[:, None])
    offsets = np.bincount(names, shares * (start.offsets - groups.errors)).astype(np.float64)
    return replace(start, factor=factor, offsets=offsets, cuts=start.cuts.renamed(names))


@kernel
def _main_scatter(residuals: Floats, farthest: int) -> float:
    """About the largest eigenvalue of a cluster's scatter matrix, by power iteration."""
    axis, value = residuals[farthest], 0.0
    for _ in range(6):
        length = np.dot(axis, axis) ** 0.5
        if length == 0:
            break
        along = np.dot(residuals, axis)
        for i in range(len(along)):
            along[i] /= length
        axis, value = np.dot(along, residuals), np.dot(along, along)
    return value
