"""Solve something that fits in memory: a sample, a lattice's corners, or a shard."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.duplicates import first_equal_rows
from sossdp_ray.problem.problem import make_problem
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.session import Session
from sossdp_ray.solving import run
from sossdp_ray.streaming.assignment import assigned
from sossdp_ray.system import stopping


@dataclass(frozen=True)
class Solved:
    bound: float
    cost: float
    centres: Floats  # k x d; some twice, if there are fewer distinct points
    certificate: bytes | None = None


@dataclass(frozen=True)
class PartSolver:
    k: int
    settings: Settings  # for a solve in process, which writes no file
    certify: bool

    def with_settings(self, **changes: object) -> "PartSolver":
        return replace(self, settings=replace(self.settings, **changes))  # type: ignore[arg-type]

    def solve(self, points: Floats, weights: Floats, centres: Floats | None) -> Solved:
        """Start from the `centres`, if there are any. A stop ends it with what it has."""
        distinct = np.unique(first_equal_rows(points[weights > 0]))
        if len(distinct) <= self.k:
            own = points[weights > 0][distinct]
            return Solved(0.0, 0.0, np.resize(own, (self.k, points.shape[1])))
        labels = None if centres is None else assigned(points, centres)[0]
        problem = make_problem(points, self.k, weights=weights, initial_labels=labels)
        session = Session(self.settings.time_limit, outer_stop=stopping.condition())
        with tempfile.TemporaryDirectory() as folder:
            proof = Path(folder, "proof")
            settings = replace(self.settings, certificate=proof if self.certify else None)
            result = run(problem, settings, session)
            if result.centers is None or (self.certify and not proof.exists()):
                stopping.check()
                raise ValueError(" ".join(session.warnings) or "a part's solve found no clustering")
            certificate = proof.read_bytes() if self.certify else None
        return Solved(result.lower_bound, result.objective, result.centers, certificate)
