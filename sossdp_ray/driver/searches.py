"""The one list of the searches."""

from sossdp_ray.heuristic.search import HeuristicSearch
from sossdp_ray.line.search import LineSearch
from sossdp_ray.model.contract import Search
from sossdp_ray.prices.search import PriceSearch
from sossdp_ray.spectral.search import SpectralSearch
from sossdp_ray.subsets.search import SubsetSearch
from sossdp_ray.tree.search import TreeSearch

SEARCHES: list[type[Search]] = [
    LineSearch,
    SpectralSearch,
    TreeSearch,
    SubsetSearch,
    PriceSearch,
    HeuristicSearch,
]
