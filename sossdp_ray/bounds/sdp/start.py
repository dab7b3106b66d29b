"""Where a node's iteration begins: at a clustering, or where the node's parent ended."""

from dataclasses import dataclass, replace

import numpy as np

from sossdp_ray.bounds.sdp.cuts.pool import Cuts
from sossdp_ray.bounds.sdp.model import Model
from sossdp_ray.bounds.sdp.parameters import params
from sossdp_ray.bounds.sdp.safe import Witness
from sossdp_ray.problem.arrays import Floats, Indices, Singles
from sossdp_ray.problem.clusters import spread
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.objectives.cuts import Cut
from sossdp_ray.system.jit import kernel


@dataclass(frozen=True)
class Start:
    """A guess at the solution, Y = factor factor'. It holds no n x n matrix."""

    factor: Singles  # n x rank
    offsets: Floats  # n
    scale: float
    penalty: float  # of the ADMM
    cuts: Cuts
    last_squares: Floats | None = None  # see `build_model`

    @property
    def nbytes(self) -> int:
        return self.factor.nbytes + self.offsets.nbytes + self.cuts.nbytes


def from_clustering(
    instance: Instance, labels: Indices, scale: float, last_squares: Floats | None = None
) -> Start:
    """Start at the Y of `labels`, with offsets that make its columns eigenvectors of the slack."""
    labels = np.unique(labels, return_inverse=True)[1]
    clusters = spread(instance.points, instance.weights, labels)
    members = np.arange(len(labels))
    factor = np.zeros((len(labels), len(clusters.weights)), np.float32)
    factor[members, labels] = np.sqrt(instance.weights / clusters.weights[labels])
    if isinstance(cut := instance.pair_costs, Cut):
        diagonal = cut.adjacency.sum() / instance.weights.sum() / scale  # the mean of C's
        penalty = max(params.graph_penalty * float(diagonal), params.penalty_range[0])
        return Start(factor, instance.errors(labels), scale, penalty, Cuts.none(instance.k))
    roots = np.sqrt(instance.weights / scale)
    residuals = (instance.points - clusters.means[labels]) * roots[:, None]
    errors = instance.errors(labels) if instance.pair_costs else clusters.errors
    if last_squares is not None:  # the last point is so heavy that it is its cluster's centre
        errors = np.where(labels == labels[-1], last_squares, errors)
        residuals[labels == labels[-1]] = 0
    parts = (np.ascontiguousarray(residuals[labels == c]) for c in range(factor.shape[1]))
    widest = max(_main_scatter(part, np.square(part).sum(axis=1).argmax()) for part in parts)
    if last_squares is not None:  # one more cluster could also save what one of its points costs
        widest = max(widest, float((instance.weights * errors)[labels == labels[-1]].max()) / scale)
    offsets = errors + params.split_gain * widest * scale / clusters.weights[labels]
    penalty = float(np.clip(params.penalty_per_scatter * widest, *params.penalty_range))
    return Start(factor, offsets, scale, penalty, Cuts.none(instance.k), last_squares)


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
    removed = 0.0 if parent.pair_costs else groups.errors  # from the cost, by the merge
    offsets = np.bincount(names, shares * (start.offsets - removed)).astype(np.float64)
    return replace(start, factor=factor, offsets=offsets, cuts=start.cuts.renamed(names))


@kernel
def _main_scatter(residuals: Floats, farthest: int) -> float:
    """About the largest eigenvalue of a cluster's scatter matrix, by power iteration."""
    axis = residuals[farthest]
    value = 0.0
    for _ in range(6):
        length = np.dot(axis, axis) ** 0.5
        if length == 0:
            break
        along = np.dot(residuals, axis)
        for i in range(len(along)):
            along[i] /= length
        axis = np.dot(along, residuals)
        value = np.dot(along, along)
    return value
