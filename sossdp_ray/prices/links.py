"""Which cannot-links the price bound keeps: those that bind, with no point in two of them."""

import numpy as np
from scipy.spatial import KDTree

from sossdp_ray.model.instance import NO_PAIRS, Floats, Indices, Instance

MOST_COLUMNS = 12  # a cover with links has no free axes
MOST_ENTRIES = 2e5  # pairs times clusters, since the fit measures each pair against every centre
NEARLY = 0.05  # mean squared errors; a pair that is this close to sharing a centre may come to bind


def binding_pairs(instance: Instance, centres: Floats, cost: float) -> Indices:
    """Greedily, the dearest first. `cost` is that of the clustering with these `centres`."""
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
