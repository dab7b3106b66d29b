"""All that the driver knows: the incumbent, the searches, and the record so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.errors import check_bound
from sossdp_ray.problem.reduction import Reduction
from sossdp_ray.search.contract import Candidate, Search
from sossdp_ray.search.records import NodeRecord, Progress, gap_target


@dataclass
class State:
    reduction: Reduction
    gap: float
    kinds: Sequence[type[Search]] = ()  # of search that the solve may run or restore
    labels: Indices | None = None  # the incumbent, on the reduced instance
    centres: Floats | None = None  # its means
    cost: float = math.inf  # on the reduced instance
    objective: float = math.inf  # on the rows
    target: float = math.inf  # a bound on the reduced instance that proves the gap
    initial_objective: float | None = None  # of the caller's labels, if they are feasible
    searches: list[Search] = field(default_factory=list)  # at work, or holding a bound
    tasks: int = 0  # handed out so far
    nodes: int = 0
    node_log: list[NodeRecord] = field(default_factory=list)
    history: list[Progress] = field(default_factory=list)

    @property
    def strongest(self) -> Search | None:
        """None until a search has a bound above 0."""
        search = max(self.searches, key=lambda search: search.bound, default=None)
        return search if search and search.bound > 0 else None

    @property
    def lower_bound(self) -> float:
        """Valid for the rows, and never above the incumbent."""
        if not self.reduction.has_enough_chains:
            return math.inf
        search = self.strongest
        bound = self.reduction.bounds.lift(search.bound if search else 0.0)
        check_bound(bound, self.objective, f"method {search.method}" if search else "the merges")
        return min(bound, self.objective)

    @property
    def is_proved(self) -> bool:
        return self.lower_bound >= gap_target(self.objective, self.gap)

    def target_for(self, objective: float) -> float:
        return self.reduction.bounds.lower(gap_target(objective, self.gap))

    def target_with(self, candidate: Candidate) -> float:
        """What `target` would be with this incumbent. Any thread may ask."""
        return self.target_for(self._objective_of(candidate))

    def offer(self, candidate: Candidate) -> bool:
        """Take a clustering as the incumbent if it is feasible and better.

        Checking a diameter may raise `StoppedError`.
        """
        labels = candidate.labels
        objective = self._objective_of(candidate)
        if not (objective < self.objective and self.reduction.instance.allows(labels)):
            return False
        self.reduction.check_resolved(labels, objective)
        if self.labels is None:  # the others were looking for any clustering at all
            self.searches = [search for search in self.searches if search.bound > 0]
        self.labels = labels
        self.centres = candidate.centres
        self.cost = candidate.cost
        self.objective = objective
        self.target = self.target_for(objective)
        return True

    def _objective_of(self, candidate: Candidate) -> float:
        return self.reduction.objective(candidate.labels, candidate.cost)

    def evidence(self) -> list[int]:
        return [number for search in self.searches for number in search.evidence().tolist()]
