"""The upper bound before any search: from the caller's clustering, and multi-start k-means."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sossdp_ray.heuristic.limited import local_search
from sossdp_ray.heuristic.starts import first_clustering
from sossdp_ray.model.contract import Candidate, Finished, Proved, Report, Task, TaskContext
from sossdp_ray.model.instance import Floats, Indices, Instance


@dataclass(frozen=True, kw_only=True)
class Opening:
    labels: Indices | None = None  # the caller's, with their means
    centres: Floats | None = None
    is_fresh: bool  # whether k-means++ is wanted too
    starts: int | None

    def best(self, instance: Instance, seed: int) -> Candidate | None:
        rng, found = np.random.default_rng(seed), []
        if self.labels is not None and self.centres is not None:
            search = local_search(instance, rng)
            found.append(search.from_labels(self.labels) if instance.allows(self.labels) else None)
            found.append(search.from_centres(self.centres))
        if self.is_fresh:
            found.append(first_clustering(instance, rng, self.starts))
        allowed = (each.labels for each in found if each and instance.allows(each.labels))
        candidates = (Candidate.of(instance, labels) for labels in allowed)
        return min(candidates, key=lambda each: each.cost, default=None)


@dataclass(frozen=True, kw_only=True)
class OpeningTask(Task):
    opening: Opening

    @property
    def name(self) -> str:
        return "first clustering"

    def run(self, context: TaskContext, warm_start: None) -> Iterator[Report]:
        best = self.opening.best(context.common.instance, context.common.seed)
        yield Finished(Proved(self.id), None, best, work=self.work)
