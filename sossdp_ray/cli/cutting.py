"""`sossdp cut`."""

import json
import math
from argparse import Namespace
from pathlib import Path

from sossdp_ray.cli import running
from sossdp_ray.cli.request import given_fields, title_of
from sossdp_ray.io import outputs
from sossdp_ray.io.dataset import WARNING
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.graphs import read_graph, read_links
from sossdp_ray.problem.arrays import NO_PAIRS
from sossdp_ray.problem.constraints.options import Limits
from sossdp_ray.problem.graph_problem import graph_warnings, make_graph_problem
from sossdp_ray.problem.settings import Settings
from sossdp_ray.result import Result


def cut(options: Namespace) -> int:
    session = running.Talk(names_k=False, watch=None).session
    settings = Settings(**given_fields(options, Settings))
    reading = Reading(**given_fields(options, Reading))
    graph = read_graph(options.data, reading)
    network = graph.network
    together = apart = NO_PAIRS
    if options.constraints:
        together, apart = read_links(options.constraints, network)
    limits = Limits(options.size_min, options.size_max, equal_sizes=options.equal_sizes)
    problem = make_graph_problem(
        network, options.k, options.objective, must_link=together, cannot_link=apart, limits=limits
    )
    title = title_of(options.data)
    notes = graph.notes + [WARNING + text for text in graph_warnings(network, problem)]
    for note in notes:
        session.on_notice(f"{title}: {note}")

    def as_json(result: Result) -> str:
        return json.dumps(outputs.cut_json(result, network), allow_nan=False)

    def write(folder: Path, result: Result) -> None:
        from sossdp_ray.report.network import cut_page  # Matplotlib is slow to import

        constraints = _in_words(limits, len(together), len(apart))
        outputs.write_cut(
            folder, result, network, cut_page(title, result, network, notes, constraints)
        )

    return running.solve_and_write(options, problem, settings, session, reading, write, as_json)


def _in_words(limits: Limits, must_links: int, cannot_links: int) -> list[str]:
    words = []
    if must_links or cannot_links:
        words.append(f"{must_links} must-link, {cannot_links} cannot-link")
    if limits.equal_sizes:
        words.append("equal sizes")
    if limits.size_min is not None or limits.size_max is not None:
        words.append(f"sizes from {limits.size_min or 1:g} to {limits.size_max or math.inf:g}")
    return words
