"""Exact k-means: the best clustering, with a proved lower bound.

The public names are those of `__all__`. They load on first use, so that importing is quick.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sossdp_ray.api import solve, solve_dataset, solve_graph, solve_medoids, sweep, verify
    from sossdp_ray.certificate.checking import Verification
    from sossdp_ray.certificate.errors import UnsoundError
    from sossdp_ray.estimator import ExactKMeans
    from sossdp_ray.estimators.kernel import ExactKernelKMeans
    from sossdp_ray.estimators.medoids import ExactKMedoids
    from sossdp_ray.estimators.spectral import ExactSpectralClustering
    from sossdp_ray.model import load_model
    from sossdp_ray.problem.constraints.balance import Balance
    from sossdp_ray.problem.constraints.density import Density
    from sossdp_ray.problem.constraints.fixed_centers import FixedCenters
    from sossdp_ray.problem.constraints.outliers import Outliers
    from sossdp_ray.problem.constraints.sizes import Sizes
    from sossdp_ray.report.writing import write_report
    from sossdp_ray.result import Progress, Result, Status

# Pickles of earlier releases name modules that have since moved. Their stand-ins are found here.
__path__.append(os.path.join(__path__[0], "compat", "moved"))

__version__ = "0.1.0"
__all__ = [
    "Balance",
    "Density",
    "ExactKMeans",
    "ExactKMedoids",
    "ExactKernelKMeans",
    "ExactSpectralClustering",
    "FixedCenters",
    "Outliers",
    "Progress",
    "Result",
    "Sizes",
    "Status",
    "UnsoundError",
    "Verification",
    "load_model",
    "solve",
    "solve_dataset",
    "solve_graph",
    "solve_medoids",
    "sweep",
    "verify",
    "write_report",
]

_HOMES = {
    "Balance": "problem.constraints.balance",
    "Density": "problem.constraints.density",
    "FixedCenters": "problem.constraints.fixed_centers",
    "Outliers": "problem.constraints.outliers",
    "Sizes": "problem.constraints.sizes",
    "ExactKMeans": "estimator",
    "ExactKernelKMeans": "estimators.kernel",
    "ExactKMedoids": "estimators.medoids",
    "ExactSpectralClustering": "estimators.spectral",
    "load_model": "model",
    "write_report": "report.writing",
    "UnsoundError": "certificate.errors",
    "Verification": "certificate.checking",
    **dict.fromkeys(
        ["solve", "solve_dataset", "solve_graph", "solve_medoids", "sweep", "verify"], "api"
    ),
    **dict.fromkeys(["Progress", "Result", "Status"], "result"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
