"""Assign points to given centres within limits on load: a transport problem.

It is solved by shortest augmenting paths on a graph of only the k clusters and a sink. An edge
moves the one point that is cheapest to move that way. The multipliers of one solve start the next,
so a step of k-means takes few paths. With equal loads the answer is exact. With others, points
still move whole, and a limit may be missed by about one load.
"""

from typing import NamedTuple

import numpy as np

from sossdp_ray.heuristics.parameters import params
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.instance import Instance
from sossdp_ray.search.work import WORK
from sossdp_ray.system import stopping
from sossdp_ray.system.jit import kernel

PATIENCE = 5  # paths for each cluster, since uneven loads may go to and fro for ever
NONE = -1
FAR = 1e300
CALL_ENTRIES = 3e7  # that are read between two checks for a stop


def transported(
    instance: Instance, squares: Floats, multipliers: Floats | None
) -> tuple[Indices, Floats, float]:
    """The labels, each cluster's multiplier for a unit of load, and the work.

    `squares` is n x k. A multiplier is positive at the upper limit, and negative at the lower.
    """
    load_limit = instance.load_limit
    assert load_limit is not None
    costs = (
        squares * (instance.weights / np.where(load_limit.loads > 0, load_limit.loads, 1))[:, None]
    )
    return _solved(
        costs, np.array(load_limit.loads), load_limit.low, load_limit.high, multipliers, False
    )


class _Flow(NamedTuple):
    """An assignment, as a flow from the points through the clusters to the sink, node k."""

    labels: Indices
    heads: Indices  # by cluster: the first of a linked list of its points
    nexts: Indices  # by point: the next in that list
    movers: Indices  # k x k: the point that is cheapest to move from one cluster to another,
    rises: Floats  # and what moving it costs
    flows: Floats  # from each cluster to the sink
    excess: Floats  # by node: what flows in, less what flows out


def _solved(
    costs: Floats, loads: Floats, low: float, high: float, start: Floats | None, is_rough: bool
) -> tuple[Indices, Floats, float]:
    n, k = costs.shape
    work = 3 * WORK.heuristic_transport_entry * costs.size
    part = slice(None, None, params.transport_coarsening)
    if (
        start is None
        and n > params.transport_coarse_from
        and (share := loads[part].sum() / loads.sum())
    ):
        fewer = costs[part].copy(), loads[part].copy()
        _, start, coarse_work = _solved(*fewer, share * low, share * high, None, True)
        work += coarse_work
    potentials = np.append(np.zeros(k) if start is None else start, 0)
    carried = loads[loads > 0]
    is_exact = not is_rough and carried.min() == carried.max()
    tolerance = carried @ carried / carried.sum() / (2 if is_exact else 1)

    flow = _cheapest_flow(costs, loads, low, high, potentials)
    while (
        entries := _augment(costs, loads, low, high, tolerance, potentials, flow)
    ) > CALL_ENTRIES:
        work += WORK.heuristic_transport_entry * entries
        if stopping.is_requested():
            move_in_bulk(costs, loads, low, high, flow.labels)
            break
    return (
        flow.labels,
        potentials[:k] - potentials[k],
        work + WORK.heuristic_transport_entry * entries,
    )


def move_in_bulk(costs: Floats, loads: Floats, low: float, high: float, labels: Indices) -> None:
    """Meet the limits quickly, not cheaply: from the fullest cluster to the emptiest, each time."""
    k = costs.shape[1]
    held = np.bincount(labels, loads, k)
    for _ in range(2 * k):
        source = held.argmax()
        target = held.argmin()
        needed = max(held[source] - high, low - held[target])
        room = min(held[source] - low, high - held[target])
        if needed <= 0:
            break
        members = np.flatnonzero((labels == source) & (loads > 0) & (loads <= room))
        members = members[np.argsort(costs[members, target] - costs[members, source])]
        totals = np.cumsum(loads[members])
        moved = members[(totals - loads[members] < needed) & (totals <= room)]
        labels[moved] = target
        held[source] -= loads[moved].sum()
        held[target] += loads[moved].sum()


@kernel
def _cheapest_flow(
    costs: Floats, loads: Floats, low: float, high: float, potentials: Floats
) -> _Flow:
    """Each point goes to the cluster that is cheapest at these potentials."""
    n, k = costs.shape
    flow = _Flow(
        labels=np.empty(n, np.int64),
        heads=np.full(k, NONE),
        nexts=np.full(n, NONE),
        movers=np.full((k, k), NONE),
        rises=np.full((k, k), FAR),
        flows=np.empty(k),
        excess=np.zeros(k + 1),
    )
    held = np.zeros(k)
    for i in range(n):
        best = 0
        share = 1.0 if loads[i] > 0 else 0.0
        for c in range(k):
            if costs[i, c] + share * potentials[c] < costs[i, best] + share * potentials[best]:
                best = c
        flow.labels[i] = best
        if share:
            held[best] += loads[i]
            _enter(costs, i, best, flow)
    for c in range(k):
        flow.flows[c] = min(max(held[c], low), high)
        if potentials[c] != potentials[k]:
            flow.flows[c] = high if potentials[c] > potentials[k] else low
        flow.excess[c] = held[c] - flow.flows[c]
        flow.excess[k] -= flow.excess[c]
    return flow


@kernel
def _augment(
    costs: Floats,
    loads: Floats,
    low: float,
    high: float,
    tolerance: float,
    potentials: Floats,
    flow: _Flow,
) -> float:
    """Until no node's excess is beyond `tolerance`. Returns the entries that were read.

    If those are more than `CALL_ENTRIES`, it has only paused, and should be called again.
    """
    flows = flow.flows
    excess = flow.excess
    k = len(flows)
    entries = 0.0
    before = np.empty(k + 1, np.int64)
    least_excess = FAR
    vain_paths = 0  # since the total excess last fell
    while vain_paths < PATIENCE * k:
        vain_paths += 1
        total = np.abs(excess).sum()
        if total < least_excess - tolerance / 2:
            if entries > CALL_ENTRIES:
                return entries
            least_excess = total
            vain_paths = 0
        node = _nearest_deficit(flow.rises, flows, low, high, excess, tolerance, potentials, before)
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
                i = flow.movers[source, node]
                amount = loads[i]
                entries += 3 * _withdraw(costs, i, source, flow)
                _enter(costs, i, node, flow)
            excess[source] -= amount
            excess[node] += amount
            node = source
        entries += k * k
    return min(entries, CALL_ENTRIES)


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
    trifle = tolerance / (4 * k)
    fullest = excess.max()
    emptiest = excess.min()
    if max(fullest, -emptiest) <= tolerance:
        return NONE
    least, most = fullest / 2, emptiest / 2  # so that small errors are left until last
    distances = np.full(k + 1, FAR)
    is_done = np.zeros(k + 1, np.bool_)
    for node in range(k + 1):
        distances[node] = 0.0 if excess[node] > least else FAR
        before[node] = NONE
    while True:
        node = NONE
        reached = FAR / 2
        for other in range(k + 1):
            if not is_done[other] and distances[other] < reached:
                node = other
                reached = distances[other]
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
                distances[other] = distance
                before[other] = node


@kernel
def _enter(costs: Floats, i: int, home: int, flow: _Flow) -> None:
    """Put a point in a cluster's list and edges."""
    flow.labels[i] = home
    flow.nexts[i] = flow.heads[home]
    flow.heads[home] = i
    movers = flow.movers
    rises = flow.rises
    for c in range(costs.shape[1]):
        if costs[i, c] - costs[i, home] < rises[home, c]:
            movers[home, c] = i
            rises[home, c] = costs[i, c] - costs[i, home]


@kernel
def _withdraw(costs: Floats, i: int, home: int, flow: _Flow) -> int:
    """Take a point out of its cluster's list and edges. Returns the entries that were read."""
    heads = flow.heads
    nexts = flow.nexts
    movers = flow.movers
    rises = flow.rises
    stale = np.empty(len(heads), np.int64)
    count = 0
    read = 0
    for c in range(len(heads)):
        if movers[home, c] == i:
            stale[count] = c
            count = count + 1
            movers[home, c] = NONE
            rises[home, c] = FAR
    if heads[home] == i:
        heads[home] = nexts[i]
    j = heads[home]
    while j != NONE:
        for at in range(count):
            c = stale[at]
            if costs[j, c] - costs[j, home] < rises[home, c]:
                movers[home, c] = j
                rises[home, c] = costs[j, c] - costs[j, home]
        if nexts[j] == i:
            nexts[j] = nexts[i]
        j = nexts[j]
        read = read + count
    return read
