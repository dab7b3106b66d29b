"""Let each search join the race once its kernels are compiled."""

from sossdp_ray.search.contract import Search, SolveState
from sossdp_ray.search.scheduler import Scheduler
from sossdp_ray.search.session import Session
from sossdp_ray.system.kernel_sets import KernelSet, compiler

FIRST_NOTICE = (
    "compiling kernels for this machine, which is done once and counts against the time limit; "
    "`sossdp compile` does it ahead"
)


class Admission:
    """The searches that wait. Workers on other machines compile for themselves, so none waits."""

    def __init__(self, session: Session, runs_here: bool) -> None:
        self.session = session
        self.runs_here = runs_here
        self.waiting: list[Search] = []
        self.waited = 0.0  # seconds on the session's clock, until the last search joined
        self._asked: list[KernelSet] = []
        self._ready = 0  # of those, when the user was last told

    def queue(self, searches: list[Search], solve_state: SolveState) -> None:
        """Replace the waiting searches. The likeliest winner's kernels are compiled first."""
        self.waiting = searches
        needed = [kernels for search in searches for kernels in search.kernels]
        if not (self.runs_here and compiler.missing(needed)):
            return
        trial = Scheduler(searches)
        trial.review(solve_state)
        by_share = sorted(trial.accounts.values(), key=lambda account: -account.share)
        missing = compiler.missing(each for account in by_share for each in account.search.kernels)
        compiler.begin(missing)
        if not self._asked:
            self.session.on_wait(FIRST_NOTICE)
        self._asked += [each for each in missing if each not in self._asked]

    def admit(self) -> list[Search]:
        """Return the searches that need wait no longer."""
        awaited = set(compiler.awaited(self._asked)) if self.waiting else set()
        if self.waiting and (ready := len(self._asked) - len(awaited)) > self._ready:
            self.session.on_wait(f"compiling: {ready} of {len(self._asked)} sets are ready")
            self._ready = ready
            self.waited = self.session.seconds
        admitted = [search for search in self.waiting if awaited.isdisjoint(search.kernels)]
        self.waiting = [search for search in self.waiting if search not in admitted]
        return admitted

    def close(self) -> None:
        """After Ctrl-C, the compiling ends too."""
        if self._asked and self.session.interrupt.is_set():
            compiler.cancel()
