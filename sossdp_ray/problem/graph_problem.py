"""The problem of cutting a graph."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from sossdp_ray.problem.objectives.cuts import Cut
from sossdp_ray.problem.objectives.graphs import Network
from sossdp_ray.problem.problem import Problem, make_problem, with_pair_costs
from sossdp_ray.problem.settings import CUTS, refusal


def make_graph_problem(network: Network, k: Any, objective: Any, **given: Any) -> Problem:
    """Check the input, or raise a `ValueError`. `given` is for `make_problem`."""
    if objective not in CUTS:
        raise refusal("objective", objective, " or ".join(CUTS))
    cut = Cut.of(objective, network.adjacency)
    weights = cut.vertex_weights()
    n = len(weights)
    if not weights.any():
        raise ValueError("the graph has no edge, so its normalized cut is not defined")
    problem = make_problem(np.zeros((n, 1)), k, weights=weights, **given)
    if problem.constraints and not weights.all():
        raise ValueError(
            f"vertex {network.names[int(weights.argmin())]!r} is isolated, and a normalized cut "
            "under constraints needs an edge at each vertex: remove it, or take the ratio cut"
        )
    return with_pair_costs(replace(problem, points=np.empty((n, 0))), cut)


def graph_warnings(network: Network, problem: Problem) -> list[str]:
    """Return what a user should know of vertices that no path joins."""
    warnings = []
    isolated = np.count_nonzero(problem.weights == 0)
    if isolated:
        warnings.append(
            f"isolated vertices ({isolated:,} of them) change no normalized cut, and were put in "
            "the cluster of the greatest volume"
        )
    components = connected_components(network.adjacency, directed=False)[0] - isolated
    if components > problem.k > 1 and not problem.constraints:
        warnings.append(
            f"the graph has {components:,} components, so any grouping of them into {problem.k} "
            "clusters cuts no edge: you may want to cut one component"
        )
    return warnings
