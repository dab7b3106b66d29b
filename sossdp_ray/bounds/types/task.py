"""Work on one node of the price bound with types."""

from collections.abc import Iterator
from dataclasses import dataclass

from sossdp_ray.bounds.prices.frame import Frame
from sossdp_ray.bounds.types.branching import best_typed_box, drawn_centres
from sossdp_ray.bounds.types.fitting import Fit
from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.pricing import Pricer
from sossdp_ray.bounds.types.problem import TypedProblem
from sossdp_ray.bounds.types.rules import TypedBox, TypedRules
from sossdp_ray.heuristics.general import GeneralKMeans
from sossdp_ray.heuristics.kmeans import cheapest
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.search.contract import Candidate, Finished, Proved, Report, Task, TaskContext
from sossdp_ray.system import stopping
from sossdp_ray.system.threads import ThreadPool


@dataclass(frozen=True)
class TypesOutcome:
    estimate: float  # of what a cover would prove
    rounds: int
    box: TypedBox | None  # to branch on


@dataclass(frozen=True, kw_only=True)
class TypesTask(Task):
    node: int
    frame: Frame
    rules: TypedRules
    bound: float  # that the node has
    centres: Floats  # the incumbent's
    cost: float

    @property
    def name(self) -> str:
        return f"types {self.node} (depth {len(self.rules)})"

    def run(self, context: TaskContext, warm_start: Pricer | None) -> Iterator[Report]:
        instance = context.common.instance
        bounds = self.frame.bounds
        upper = bounds.lower(self.cost)
        pricer = self._pricer(context, warm_start, upper)
        search = GeneralKMeans(instance, pricer.fit.rng, to_beat=self.cost)
        before = pricer.work
        context.measure_by(lambda: pricer.work - before + search.work)
        proved = Proved(self.id)
        threads = ThreadPool(context.threads)
        is_over = False
        while not is_over:
            need = bounds.lower(context.signals.target)
            if leaf := pricer.step(self.centres, upper, need, threads):
                proved = Proved(self.id, bounds.lift(pricer.proved), context.evidence(leaf))
            is_due = pricer.work - before >= self.work or stopping.is_requested()
            is_over = is_due or pricer.is_settled or pricer.proved >= need
        box = best = None
        if pricer.is_settled and pricer.proved < need and pricer.fit.pools:
            draws = (drawn_centres(pricer.fit, self.centres) for _ in range(params.draws))
            best = cheapest(map(search.from_centres, draws))
            box = best_typed_box(
                pricer.fit, max(upper - pricer.fit.estimate, pricer.fit.temperature)
            )
        yield Finished(
            proved,
            TypesOutcome(bounds.lift(pricer.fit.estimate), pricer.rounds, box),
            candidate=Candidate.of(instance, best.labels) if best else None,
            warm_start=pricer if pricer.proved < need else None,
            work=pricer.work - before + search.work,
            is_paused=not pricer.is_settled and pricer.proved < need,
        )

    def _pricer(self, context: TaskContext, warm_start: Pricer | None, upper: float) -> Pricer:
        """Return the one that was paused, or one that starts from the parent or the incumbent."""
        if warm_start and len(warm_start.fit.rules) == len(self.rules):
            return warm_start
        rng = context.rng(self.id)
        if warm_start:
            fit = warm_start.fit.copy(rng)
            fit.temperature = max(
                fit.temperature, params.child_temperature * (upper - fit.estimate)
            )
        else:
            problem = TypedProblem.of(context.common.instance, self.frame, self.centres)
            fit = Fit(problem, self.frame.turn(self.centres), rng)
        fit.take_on(self.rules)
        return Pricer(fit, proved=self.frame.bounds.lower(self.bound))
