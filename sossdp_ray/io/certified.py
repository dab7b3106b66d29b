"""Check a certificate against files: its data, and the constraints and labels that go with it."""

import contextlib
import os
from dataclasses import replace

import numpy as np

from sossdp_ray.certificate.checking import Verification, check, opened
from sossdp_ray.io.dataset import Dataset, read_dataset
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.graphs import GraphFile, read_graph
from sossdp_ray.io.labels import read_labels
from sossdp_ray.problem.arrays import Indices, by_first_appearance, components, unique_pairs


def check_file(certificate: str | os.PathLike[str], path: str) -> tuple[Verification, Dataset]:
    """Read the data as the certificate says that it was read, and check it."""
    with opened(certificate) as (_, manifest):
        reading = Reading.from_json(manifest["reading"] or {})
        is_old = manifest["version"] < 3 and manifest["reading"] is not None
    try:
        return _check_as(certificate, path, replace(reading, totals=False) if is_old else reading)
    except ValueError as fault:
        # Earlier releases took more rows near the header for points. The data's hash decides.
        if reading.header is None and manifest["reading"] is not None:
            for header in (False, True):
                with contextlib.suppress(ValueError):
                    totals = False if is_old else reading.totals
                    return _check_as(
                        certificate, path, replace(reading, header=header, totals=totals)
                    )
        raise fault from None


def check_graph_file(
    certificate: str | os.PathLike[str], path: str
) -> tuple[Verification, GraphFile]:
    with opened(certificate) as (_, manifest):
        reading = Reading.from_json(manifest["reading"] or {})
    graph = read_graph(path, reading)
    return replace(check(certificate, graph.network.adjacency), reading=reading.to_json()), graph


def _check_as(
    certificate: str | os.PathLike[str], path: str, reading: Reading
) -> tuple[Verification, Dataset]:
    dataset = read_dataset(path, reading)
    groups = None if dataset.groups is None else by_first_appearance(dataset.groups)
    proved = check(certificate, dataset.points, dataset.weights, dataset.loads, groups)
    return replace(proved, reading=dataset.reading.to_json()), dataset


def has_links(proved: Verification, together: Indices, apart: Indices) -> bool:
    """Whether these links allow the very clusterings that the certified ones do."""
    assert proved.must_link is not None and proved.cannot_link is not None
    chains = components(proved.n, proved.must_link)

    def separated(pairs: Indices) -> Indices:
        return unique_pairs(chains[pairs])

    has_chains = np.array_equal(chains, components(proved.n, together))
    return has_chains and np.array_equal(separated(apart), separated(proved.cannot_link))


def has_labels(proved: Verification, path: str, dataset: Dataset) -> bool:
    """Whether the file's labels make the certified clusters, under any names."""
    given = by_first_appearance(np.array(read_labels(path, dataset).labels))
    return proved.labels is not None and np.array_equal(given, by_first_appearance(proved.labels))
