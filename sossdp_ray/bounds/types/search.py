"""The price bound with types as a search. Each task goes on from the one before."""

from collections.abc import Iterator
from dataclasses import dataclass

from sossdp_ray.bounds.types.parameters import params
from sossdp_ray.bounds.types.pricing import Pricer
from sossdp_ray.bounds.types.problem import TypedProblem
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.instance import Instance, Primitive
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.contract import (
    NO_TASK,
    Finished,
    Proved,
    Report,
    SearchEstimate,
    SolveState,
    Summary,
    Task,
    TaskContext,
)
from sossdp_ray.search.one_leaf import OneLeafSearch
from sossdp_ray.search.saved import Saved
from sossdp_ray.search.scope import ONLY_FORBIDS, Scope
from sossdp_ray.search.work import WORK
from sossdp_ray.system import machine, stopping
from sossdp_ray.system.kernel_sets import KernelSet

MOST_COLUMNS = 2048  # finding the principal axes takes d^3


@dataclass(frozen=True)
class TypesOutcome:
    estimate: float = 0.0  # of what a cover would prove
    rounds: int = 0


@dataclass(frozen=True, kw_only=True)
class TypesTask(Task):
    centres: Floats  # the incumbent's
    cost: float

    @property
    def name(self) -> str:
        return f"types {self.id}"

    def run(self, context: TaskContext, warm_start: Pricer | None) -> Iterator[Report]:
        pricer = warm_start or self._begun(context)
        if pricer is None:
            yield Finished(Proved(self.id), TypesOutcome(), work=self.work)
            return
        bounds = pricer.problem.frame.bounds
        before = pricer.work
        context.measure_by(lambda: pricer.work - before)
        proved = Proved(self.id)
        while True:
            pricer.step(self.centres, bounds.lower(self.cost), bounds.lower(context.signals.target))
            if pricer.evidence:
                evidence = context.evidence(pricer.evidence)
                proved = Proved(self.id, bounds.lift(pricer.proved), evidence)
            is_due = pricer.work - before >= self.work or stopping.is_requested()
            if is_due or proved.bound or pricer.is_settled:
                break
        pricer.evidence = {}
        yield Finished(
            proved,
            TypesOutcome(bounds.lift(pricer.fit.estimate), pricer.rounds),
            warm_start=None if pricer.is_settled else pricer,
            work=pricer.work - before,
            is_paused=not pricer.is_settled,
        )

    def _begun(self, context: TaskContext) -> Pricer | None:
        common = context.common
        problem = TypedProblem.of(common.instance, self.centres, self.cost, common.gap)
        return Pricer(problem, self.centres, context.rng(self.id)) if problem else None


class TypeSearch(OneLeafSearch):
    method = "types"
    scope = Scope(
        keeps=(Primitive.CLUSTER_LIMITS, Primitive.FIXED_CENTRES, Primitive.LEAVING_OUT),
        relaxes={
            Primitive.CANNOT_LINKS: ONLY_FORBIDS,
            Primitive.FAR_PAIRS: ONLY_FORBIDS,
            Primitive.NEAR_PAIRS: ONLY_FORBIDS,
            Primitive.SUPPORT: ONLY_FORBIDS,
            Primitive.LINEAR_LIMIT: "The limits for each cluster imply it.",
        },
        most_columns=MOST_COLUMNS,
        needs_general=True,
    )

    def __init__(self, instance: Instance) -> None:
        super().__init__()
        self.instance = instance
        self._last_task = NO_TASK
        self._estimate: float | None = None
        self._is_running = False
        self._is_settled = False
        pairs = len(instance) * instance.k * params.pool_size
        self._step = WORK.typed_entry * pairs * params.steps
        self._size = machine.equal_node(params.bytes_per_pair * pairs + 4 * instance.points.nbytes)

    @classmethod
    def create(cls, instance: Instance, settings: Settings) -> "TypeSearch | None":
        adds_anything = instance.primitives & set(cls.scope.keeps)
        is_wanted = settings.method == cls.method or (settings.method == "auto" and adds_anything)
        return cls(instance) if is_wanted else None

    @property
    def kernels(self) -> tuple[KernelSet, ...]:
        return (KernelSet.TYPES,)

    def estimate(self, solve_state: SolveState) -> SearchEstimate | None:
        if self._is_settled or solve_state.labels is None or self._size > solve_state.largest:
            return None
        hoped = solve_state.target if self._estimate is None else self._estimate
        return SearchEstimate(
            waiting=not self._is_running,
            size=self._size,
            step=min(self._step, solve_state.task_work),
            bound=min(max(self.bound, hoped), solve_state.target),
            work=self._step,
        )

    def next_task(self, number: int, solve_state: SolveState) -> Task | None:
        if solve_state.centres is None:
            return None
        self._is_running = True
        return TypesTask(
            id=number,
            size=self._size,
            work=max(solve_state.task_work, self._step),
            warm_from=self._last_task,
            centres=solve_state.centres,
            cost=solve_state.cost,
        )

    def finish(self, finished: Finished[TypesOutcome], target: float) -> Summary | None:
        self.drop(finished.proved.task, again=finished.is_paused)
        self._last_task = finished.proved.task
        self._estimate = finished.outcome.estimate
        if not finished.proved.bound and finished.is_paused:
            return None
        return Summary(
            kind=self.method,
            node=finished.proved.task,
            size=len(self.instance),
            bound=self.bound,
            rounds=finished.outcome.rounds,
        )

    def drop(self, task: int, again: bool) -> None:
        self._is_running = False
        self._is_settled = not again

    @classmethod
    def restored(cls, instance: Instance, saved: Saved) -> "TypeSearch":
        """The bound is kept, and the fit begins again."""
        search = cls(instance)
        search._restore_bound(saved)
        return search
