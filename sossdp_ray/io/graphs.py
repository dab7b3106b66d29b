"""Tell a graph file's format from its content, and read it."""

import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.io import mminfo, mmread
from scipy.sparse import coo_array

from sossdp_ray.io.dataset import WARNING, about
from sossdp_ray.io.edge_lists import edge_table, network_of, text_rows
from sossdp_ray.io.formats import Reading, read_table
from sossdp_ray.io.source import check_cells, is_folder, open_source, read_text
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.problem.objectives.graphs import Network, as_network, check_vertex_count, from_edges
from sossdp_ray.problem.tables import as_floats

TABLE_STARTS = rb"PAR1[\0-\x08\x0e-\x1f]|ARROW1|PK\x03\x04|\x93NUMPY"
START_CHARACTERS = 4096  # which show the format


@dataclass(frozen=True)
class GraphFile:
    network: Network
    notes: list[str]


def read_graph(path: str, reading: Reading) -> GraphFile:
    notes: list[str] = []
    with about(path):
        network = _read(path, reading, notes)
    size = f"{len(network.names):,} vertices and {network.adjacency.nnz // 2:,} undirected edges"
    return GraphFile(network, [size, *notes, *(WARNING + note for note in network.notes)])


def read_links(path: str, network: Network) -> tuple[Indices, Indices]:
    """Return the pairs of vertices in the lines `ML a b`, and those in the lines `CL a b`."""
    numbers = {str(name): number for number, name in enumerate(network.names)}
    pairs: dict[str, list[list[int]]] = {"ML": [], "CL": []}
    with about(path), open_source(path) as file:
        rows, _ = text_rows(read_text(file, None, []), None)
        for line, cells in rows.head(len(rows)):
            kind, *names = (cell.strip() for cell in cells)
            if kind.upper() not in pairs or len(names) != 2:
                raise ValueError(f"line {line} must be `ML a b` or `CL a b`, for vertices a and b")
            if unknown := [name for name in names if name not in numbers]:
                raise ValueError(f"line {line} names {unknown[0][:40]!r}, which is no vertex")
            pairs[kind.upper()].append([numbers[name] for name in names])
    together, apart = (np.array(pairs[kind], np.int64).reshape(-1, 2) for kind in ("ML", "CL"))
    return together, apart


def _read(path: str, reading: Reading, notes: list[str]) -> Network:
    if is_folder(path):
        return network_of(read_table(path, reading, notes), reading, notes)
    with open_source(path) as file:
        if re.match(TABLE_STARTS, file.read(8)):
            return network_of(read_table(path, reading, notes), reading, notes)
        text = read_text(file, reading.encoding, notes)
    readers: dict[str, tuple[str, Callable[[str], Network]]] = {
        r"(?i)\A\s*%%MatrixMarket": ("Matrix Market", _matrix_market),
        r"\A\s*<": ("GraphML", _graphml),
        r"(?m)^\s*graph\s*\[": ("GML", _gml),
        r"\A\S+ \S+ \{.*\}\n": ("networkx edge list", _networkx_edges),
    }
    for mark, (kind, read) in readers.items():
        if re.search(mark, text[:START_CHARACTERS] + "\n"):
            try:
                return read(text)
            except MemoryError:
                raise
            except Exception as error:  # each library has its own errors for a damaged file
                raise ValueError(f"it cannot be used as a {kind} file: {error}") from error
    return network_of(edge_table(text, reading), reading, notes)


def _matrix_market(text: str) -> Network:
    """Its vertices are numbered from 1."""
    data = text.lstrip().encode() + b"\n"
    rows, columns, entries, *_ = mminfo(io.BytesIO(data))
    if rows != columns:
        raise ValueError(f"its matrix has {rows} rows and {columns} columns, and must be square")
    check_vertex_count(rows)
    check_cells(entries, 3)
    matrix = coo_array(mmread(io.BytesIO(data)))
    ends = np.column_stack([matrix.row, matrix.col])
    return from_edges(range(1, rows + 1), ends, as_floats("its matrix", matrix.data))


def _graphml(text: str) -> Network:
    import networkx

    return _weighted(networkx.parse_graphml(text))


def _gml(text: str) -> Network:
    """Vertices have their labels as names, if those tell them apart, and else their ids."""
    import networkx

    with_repeats = re.sub(r"(?m)^\s*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
    graph = networkx.parse_gml(text if "multigraph" in text else with_repeats, label="id")
    labels = networkx.get_node_attributes(graph, "label")
    if len(set(labels.values())) == len(graph):
        graph = networkx.relabel_nodes(graph, labels)
    return _weighted(graph)


def _networkx_edges(text: str) -> Network:
    import networkx

    return as_network(networkx.parse_edgelist(text.split("\n")))


def _weighted(graph: Any) -> Network:
    """Many published networks call an edge's weight its value."""
    default = graph.graph.get("edge_default", {}).get("weight", 1.0)
    for _, _, attributes in graph.edges(data=True):
        attributes["weight"] = float(attributes.get("weight", attributes.get("value", default)))
    return as_network(graph)
