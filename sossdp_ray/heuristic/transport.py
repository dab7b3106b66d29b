"""Assign points to given centres within limits on load: a transport problem.

It is solved by shortest augmenting paths on a graph of only the k clusters and a sink. An edge
moves the one point that is cheapest to move that way. The multipliers of one solve start the next,
so a step of k-means takes few paths. With equal loads the answer is exact. With others, points
still move whole, and a limit may be missed by about one load.
"""

import numpy as np

from sossdp_ray.model.instance import Floats, Indices, Instance
from sossdp_ray.system.jit import kernel

COARSE_FROM, COARSENING = 4000, 4  # from this many points, a part of them gives first multipliers
PATIENCE = 5  # paths for each cluster, since uneven loads may go to and fro for ever
NONE, FAR = -1, 1e300
ENTRY_WORK = 3e-9


def transported(
    instance: Instance, squares: Floats, multipliers: Floats | None
) -> tuple[Indices, Floats, float]:
    """The labels, each cluster's multiplier for a unit of load, and the work.

    `squares` is n x k. A multiplier is positive at the upper limit, and negative at the lower.
    """
    sizes = instance.sizes
    assert sizes is not None
    costs = squares * (instance.weights / np.where(sizes.loads > 0, sizes.loads, 1))[:, None]
    return _solved(costs, np.array(sizes.loads), sizes.low, sizes.high, multipliers, False)


def _solved(
    costs: Floats, loads: Floats, low: float, high: float, start: Floats | None, is_rough: bool
) -> tuple[Indices, Floats, float]:
    (n, k), work, part = costs.shape, 0.0, slice(None, None, COARSENING)
    if start is None and n > COARSE_FROM and (share := loads[part].sum() / loads.sum()):
        fewer = costs[part].copy(), loads[part].copy()
        _, start, work = _solved(*fewer, share * low, share * high, None, True)
    potentials, labels = (
        np.append(np.zeros(k) if start is None else start, 0),
        np.empty(n, np.int64),
    )
    carried = loads[loads > 0]
    is_exact = not is_rough and carried.min() == carried.max()
    tolerance = carried @ carried / carried.sum() / (2 if is_exact else 1)
    work += ENTRY_WORK * _augment(costs, loads, low, high, tolerance, potentials, labels)
    return labels, potentials[:k] - potentials[k], work


@kernel
def _augment(
    costs: Floats,
    loads: Floats,
    low: float,
    high: float,
    tolerance: float,
    potentials: Floats,
    labels: Indices,
) -> float:
    """Until no node's excess is beyond `tolerance`. Returns the entries that were read."""
    (n, k), entries = costs.shape, 3.0 * costs.size
    # By edge: the cheapest point, and what moving it costs. By cluster: a linked list of points.
    movers, rises = np.full((k, k), NONE), np.full((k, k), FAR)
    heads, nexts, held = np.full(k, NONE), np.full(n, NONE), np.zeros(k)
    for i in range(n):
        best, share = 0, 1.0 if loads[i] > 0 else 0.0
        for c in range(k):
            if costs[i, c] + share * potentials[c] < costs[i, best] + share * potentials[best]:
                best = c
        labels[i] = best
        if share:
            nexts[i], heads[best] = heads[best], i
            held[best] += loads[i]
            _offer(costs, i, best, movers, rises)
    flows, excess = np.empty(k), np.zeros(k + 1)  # from each cluster to the sink
    for c in range(k):
        flows[c] = min(max(held[c], low), high)
        if potentials[c] != potentials[k]:
            flows[c] = high if potentials[c] > potentials[k] else low
        excess[c] = held[c] - flows[c]
        excess[k] -= excess[c]

    before = np.empty(k + 1, np.int64)
    least, vain = FAR, 0  # the least total excess so far, and the paths since
    while vain < PATIENCE * k:
        total = np.abs(excess).sum()
        least, vain = (total, 0) if total < least - tolerance / 2 else (least, vain + 1)
        node = _nearest_deficit(rises, flows, low, high, excess, tolerance, potentials, before)
        if node == NONE:
            break
        amount = min(-excess[node], 2 * tolerance)
        while before[node] != NONE:
            source = before[node]
            if node == k:
                amount = min(amount, high - flows[source])
                flows[source] += amount
            elif source == k:
                amount = min(amount, flows[node] - low)
                flows[node] -= amount
            else:
                i = movers[source, node]
                labels[i], amount = node, loads[i]
                entries += 3 * _withdraw(costs, i, source, heads, nexts, movers, rises)
                nexts[i], heads[node] = heads[node], i
                _offer(costs, i, node, movers, rises)
            excess[source] -= amount
            excess[node] += amount
            node = source
        entries += k * k
    return entries


@kernel
def _nearest_deficit(
    rises: Floats,
    flows: Floats,
    low: float,
    high: float,
    excess: Floats,
    tolerance: float,
    potentials: Floats,
    before: Indices,
) -> int:
    """Dijkstra's search from the nodes in excess. It fills in `before`, and moves `potentials`."""
    k = len(flows)
    trifle, fullest, emptiest = tolerance / (4 * k), excess.max(), excess.min()
    if max(fullest, -emptiest) <= tolerance:
        return NONE
    least, most = fullest / 2, emptiest / 2  # so that small errors are left until last
    distances, is_done = np.full(k + 1, FAR), np.zeros(k + 1, np.bool_)
    for node in range(k + 1):
        distances[node], before[node] = 0.0 if excess[node] > least else FAR, NONE
    while True:
        node, reached = NONE, FAR / 2
        for other in range(k + 1):
            if not is_done[other] and distances[other] < reached:
                node, reached = other, distances[other]
        if node == NONE:
            return NONE
        if excess[node] < most:
            for other in range(k + 1):
                potentials[other] += max(reached - distances[other], 0.0)
            return node
        is_done[node] = True
        for other in range(k + 1):
            if is_done[other]:
                continue
            if node == k:
                rise = 0.0 if flows[other] - low > trifle else FAR
            elif other == k:
                rise = 0.0 if high - flows[node] > trifle else FAR
            else:
                rise = rises[node, other]
            distance = reached + max(rise + potentials[other] - potentials[node], 0.0)
            if distance < distances[other]:
                distances[other], before[other] = distance, node


@kernel
def _offer(costs: Floats, i: int, home: int, movers: Indices, rises: Floats) -> None:
    for c in range(costs.shape[1]):
        if costs[i, c] - costs[i, home] < rises[home, c]:
            movers[home, c], rises[home, c] = i, costs[i, c] - costs[i, home]


@kernel
def _withdraw(
    costs: Floats, i: int, home: int, heads: Indices, nexts: Indices, movers: Indices, rises: Floats
) -> int:
    """Take a point out of its cluster's list and edges. Returns the entries that were read."""
    stale, count, read = np.empty(len(heads), np.int64), 0, 0
    for c in range(len(heads)):
        if movers[home, c] == i:
            stale[count], count = c, count + 1
            movers[home, c], rises[home, c] = NONE, FAR
    if heads[home] == i:
        heads[home] = nexts[i]
    j = heads[home]
    while j != NONE:
        for at in range(count):
            c = stale[at]
            if costs[j, c] - costs[j, home] < rises[home, c]:
                movers[home, c], rises[home, c] = j, costs[j, c] - costs[j, home]
        if nexts[j] == i:
            nexts[j] = nexts[i]
        j, read = nexts[j], read + count
    return read
