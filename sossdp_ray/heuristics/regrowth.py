"""Large changes to a cut, which single moves cannot make. `draws` are uniform in (0, 1)."""

import numpy as np

from sossdp_ray.heuristics.pair_moves import PairMatrix
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.system.jit import kernel


@kernel
def dissolve(matrix: PairMatrix, labels: Indices, cluster: int, draws: Floats) -> None:
    """Give a cluster's vertices to another, likelier one that it has heavy edges to."""
    ties = np.zeros(len(draws))
    for i in range(len(labels)):
        if labels[i] == cluster:
            for at in range(matrix.starts[i], matrix.starts[i + 1]):
                ties[labels[matrix.neighbours[at]]] -= matrix.values[at]
    heir = (cluster + 1) % len(draws)
    for other in range(len(draws)):
        if other != cluster and ties[other] * draws[other] > ties[heir] * draws[heir]:
            heir = other
    for i in range(len(labels)):
        if labels[i] == cluster:
            labels[i] = heir


@kernel
def split_off(matrix: PairMatrix, labels: Indices, cluster: int, draws: Floats) -> None:
    """Give an empty cluster a well-knit part of another. It takes three draws."""
    sizes = np.zeros(len(labels), np.int64)
    for label in labels:
        sizes[label] += 1
    centre = _promising_vertex(matrix, labels, sizes, draws)
    most = int((sizes[labels[centre]] - 1) ** np.sqrt(draws[2]))
    for i in _grown_part(matrix, labels, centre, most):
        labels[i] = cluster


@kernel
def _grown_part(matrix: PairMatrix, labels: Indices, centre: int, most: int) -> Indices:
    """Grow a part of the centre's cluster, always by the vertex that is most tied to it.

    Return the cheapest of the parts that have from half of `most` vertices to all of them.
    """
    order = np.empty(len(labels), np.int64)  # the part, and then the vertices next to it
    ties = np.zeros(len(labels))
    order[0] = centre
    ties[centre] = -1  # it stays below 0 for a vertex in the part
    seen = 1
    leaving = weight = least = 0.0
    best_size = 0
    for size in range(1, most + 1):
        i = order[size - 1]
        weight += matrix.weights[i]
        leaving += matrix.diagonal[i]
        for at in range(matrix.starts[i], matrix.starts[i + 1]):
            j = matrix.neighbours[at]
            if ties[j] < 0:
                leaving += 2 * matrix.values[at]
            elif labels[j] == labels[centre]:
                if ties[j] == 0:
                    order[seen] = j
                    seen += 1
                ties[j] -= matrix.values[at] / matrix.weights[j]
        if 2 * best_size < most or leaving / weight < least:
            best_size = size
            least = leaving / weight
        if size == seen:  # the centre's component is used up
            break
        for place in range(size + 1, seen):
            if ties[order[place]] > ties[order[size]]:
                order[size], order[place] = order[place], order[size]
        ties[order[size]] = -1
    return order[:best_size]


@kernel
def _promising_vertex(matrix: PairMatrix, labels: Indices, sizes: Indices, draws: Floats) -> int:
    """Of a random run of vertices that are not alone, return the cheapest as a cluster."""
    n = len(labels)
    first = int(n * draws[0])
    wanted = int(n ** draws[1])
    best = -1
    least = 0.0
    for step in range(n):
        i = (first + step) % n
        if sizes[labels[i]] > 1 and (best < 0 or matrix.diagonal[i] / matrix.weights[i] < least):
            best = i
            least = matrix.diagonal[i] / matrix.weights[i]
        if best >= 0 and step + 1 >= wanted:
            break
    return best
