"""From a caller's matrix or networkx graph, or a file's edges, to a simple undirected graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.settings import refusal
from sossdp_ray.problem.tables import as_floats, check_memory

EDGE_WEIGHTS = (1e-30, 1e20)  # so that degrees stay within the range of a point's weight
ASYMMETRY = 1e-6  # of an entry; a matrix in float32 may differ this much by rounding
MOST_VERTICES = 100_000_000  # so that int32 can number them


@dataclass(frozen=True)
class Network:
    adjacency: csr_array  # symmetric, with positive entries and an empty diagonal
    names: Sequence[Any]  # of the vertices
    notes: list[str]  # what was changed to make it so


def as_network(graph: Any) -> Network:
    """Return the graph of a dense or sparse matrix, or of a networkx graph, in its nodes' order."""
    if hasattr(graph, "is_directed") and hasattr(graph, "edges"):
        return _from_networkx(graph)
    if not issparse(graph):
        check_memory(getattr(graph, "shape", ()), "the graph's matrix")
        graph = as_floats("graph", graph)
    if graph.ndim != 2 or not 0 < graph.shape[0] == graph.shape[1]:
        raise refusal("the graph's shape", graph.shape, "that of a square matrix of edge weights")
    check_vertex_count(graph.shape[0])
    entries = coo_array(graph)
    names = range(graph.shape[0])
    ends = np.column_stack([entries.row, entries.col])
    arcs = _arcs(names, ends, as_floats("graph", entries.data))
    uneven = coo_array(abs(arcs - arcs.T) > ASYMMETRY * arcs)
    if uneven.nnz:
        i, j = uneven.row[0], uneven.col[0]
        raise ValueError(
            f"the graph's matrix is not symmetric: it has {arcs[i, j]:.9g} at ({i}, {j}), and "
            f"{arcs[j, i]:.9g} at ({j}, {i}). For a directed graph A, pass A + A.T"
        )
    return _undirected(names, arcs, notes=[])


def from_edges(names: Sequence[Any], ends: Indices, weights: Floats) -> Network:
    """Return the graph of these edges, each of which may be given in one direction or in both."""
    arcs = _arcs(names, ends, weights)
    notes = []
    if repeats := np.count_nonzero(weights) - arcs.nnz:
        notes.append(f"the weights of repeated edges were added up ({repeats:,} repeats)")
    both_ways = arcs.multiply(arcs.T > 0)
    if uneven := (both_ways != both_ways.T).nnz // 2:
        notes.append(
            f"where the two directions of an edge differ in weight ({uneven:,} edges), the "
            "greater counts"
        )
    return _undirected(names, arcs, notes)


def check_vertex_count(count: int) -> None:
    if count > MOST_VERTICES:
        raise refusal("the number of vertices", count, f"at most {MOST_VERTICES:,}")


def _from_networkx(graph: Any) -> Network:
    names = list(graph)
    if not names:
        raise ValueError("the graph has no vertex")
    numbers = {name: number for number, name in enumerate(names)}
    edges = list(graph.edges(data="weight", default=1.0))
    ends = np.array([(numbers[one], numbers[other]) for one, other, _ in edges], np.int64)
    weights = as_floats("the edges' weights", [weight for _, _, weight in edges])
    network = from_edges(names, ends.reshape(-1, 2), weights)
    if graph.is_directed():
        network.notes.insert(0, "the graph is directed, and its directions were ignored")
    return network


def _arcs(names: Sequence[Any], ends: Indices, weights: Floats) -> csr_array:
    low, high = EDGE_WEIGHTS
    if len(bad := np.flatnonzero(~((weights == 0) | ((low <= weights) & (weights <= high))))):
        one, other = (names[end] for end in ends[bad[0]])
        allowed = f"0, or from {low:g} to {high:g}"
        if weights[bad[0]] < 0:
            allowed = "0 or more: a cut is not defined with negative weights"
        raise refusal(f"the weight of the edge ({one!r}, {other!r})", weights[bad[0]], allowed)
    arcs = csr_array((weights, ends.T.astype(np.int32)), (len(names), len(names)))
    arcs.eliminate_zeros()
    return arcs


def _undirected(names: Sequence[Any], arcs: csr_array, notes: list[str]) -> Network:
    if loops := np.count_nonzero(arcs.diagonal()):
        notes = [*notes, f"self-loops were ignored ({loops:,} of them)"]
        owners = np.repeat(np.arange(len(names)), np.diff(arcs.indptr))
        arcs.data[owners == arcs.indices] = 0
    adjacency = csr_array(arcs.maximum(arcs.T))
    adjacency.eliminate_zeros()
    return Network(adjacency, names, notes)
