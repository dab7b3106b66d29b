"""Write the command line's report from Python."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from sossdp_ray.io.dataset import prepared
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.frames import as_table
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.clusters import spread
from sossdp_ray.problem.objectives.graphs import as_network
from sossdp_ray.report.page import solve_page, sweep_page
from sossdp_ray.result import Result
from sossdp_ray.system.publishing import publishing_file


def write_report(
    result: Result | list[Result],
    data: Any,
    path: str | os.PathLike[str],
    *,
    columns: list[str] | None = None,
    standardize: bool = False,
    title: str = "Clusters",
) -> None:
    """Write the HTML report of a solve or of a sweep, as `--out` does.

    Args:
        result: what `solve`, `solve_graph`, `solve_medoids` or `sweep` returned.
        data: the graph, or the table of the rows that were solved. That may be in other units, and
            have further columns, which are then described too.
        path: the file or URI to write.
        columns: the names of those that were clustered; by default, the numeric ones.
        standardize: scale those for the picture, as they were for the solve.
        title: the page's heading.
    """
    if isinstance(result, list):
        page = sweep_page(title, result, [], [])
    elif result.criterion.endswith("cut"):
        from sossdp_ray.report.network import cut_page

        network = as_network(data)
        _check_rows(len(network.names), result)
        page = cut_page(title, result, network, network.notes, [])
    else:
        table = as_table(data)
        _check_rows(len(table), result)
        names: Any = columns and list(columns)
        dataset = prepared(
            table, Reading(names, totals=False, standardize=standardize, impute=True), []
        )
        centres = _centres(result, dataset.points)
        described = replace(dataset, notes=dataset.notes[:1])
        page = solve_page(title, replace(result, centers=centres), described, [])
    with publishing_file(os.fspath(path)) as file:
        file.write(page.encode(errors="replace"))


def _centres(result: Result, points: Floats) -> Floats | None:
    """Return them in the units of these points, which need not be those that were solved."""
    if result.labels is None or result.centers is None:
        return None
    if result.medoids is not None:
        return points[result.medoids]
    is_in = result.labels >= 0
    return spread(points[is_in], np.ones(is_in.sum()), result.labels[is_in]).means


def _check_rows(rows: int, result: Result) -> None:
    if rows != result.n:
        raise ValueError(f"data has {rows:,} rows, and the result is of {result.n:,}")
