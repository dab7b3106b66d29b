"""The one list of the searches, and which of them a solve runs."""

from sossdp_ray.bounds.anchors.search import AnchorSearch
from sossdp_ray.bounds.enumeration.search import EnumerationSearch
from sossdp_ray.bounds.lattice.search import LatticeSearch
from sossdp_ray.bounds.line.search import LineSearch
from sossdp_ray.bounds.medoids.heuristic import SwapSearch
from sossdp_ray.bounds.medoids.search import MedoidSearch
from sossdp_ray.bounds.prices.search import PriceSearch
from sossdp_ray.bounds.spectral.search import SpectralSearch
from sossdp_ray.bounds.subsets.search import SubsetSearch
from sossdp_ray.bounds.tree.search import TreeSearch
from sossdp_ray.bounds.types.search import TypeSearch
from sossdp_ray.heuristics.search import HeuristicSearch
from sossdp_ray.problem.instance import Instance
from sossdp_ray.problem.settings import CLARABEL_POINTS, Settings
from sossdp_ray.search.contract import Search, begin_searches
from sossdp_ray.system.machine import node_bytes

SEARCHES: list[type[Search]] = [
    LineSearch,
    SpectralSearch,
    TreeSearch,
    SubsetSearch,
    LatticeSearch,
    PriceSearch,
    TypeSearch,
    AnchorSearch,
    EnumerationSearch,
    MedoidSearch,
    HeuristicSearch,
    SwapSearch,  # which is the method "heuristic" of k-medoids
]
GENERAL = TreeSearch  # it takes any instance that fits in memory, and its root proves a bound of 0


def self_sufficient(instance: Instance, settings: Settings) -> Search | None:
    """Return the search that will find the optimum with no first clustering, if there is one."""
    searches = begin_searches(SEARCHES, instance, settings)
    return next((each for each in searches if each.finds_optimum), None)


def check_applies(instance: Instance, settings: Settings) -> None:
    """Refuse a method or back end that the user chose, if it cannot take this instance."""
    if settings.backend == "clarabel" and len(instance) > CLARABEL_POINTS:
        raise ValueError(
            f"backend 'clarabel' handles at most {CLARABEL_POINTS} distinct points, and there are "
            f"{len(instance):,}: use backend 'admm'"
        )
    objections = [k.scope.objection(instance) for k in SEARCHES if k.method == settings.method]
    if objections and all(objections):
        raise ValueError(f"method '{settings.method}' {objections[0]}: use method 'auto'")


def check_fits(instance: Instance, settings: Settings, largest: int) -> None:
    """Refuse the tree, if the user chose it and its root exceeds the `largest` SDP that fits."""
    n = len(instance)
    if settings.method == GENERAL.method and n > largest > 0:
        raise ValueError(
            f"method '{settings.method}' needs {node_bytes(n) / 1e9:,.1f} GB of memory for "
            f"{n:,} points, and at most {largest:,} fit: use method 'auto'"
        )
