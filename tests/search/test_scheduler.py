"""The scheduler, on made-up searches whose gaps fall by a known law."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

from sossdp_ray.search.contract import SearchEstimate, SolveState
from sossdp_ray.search.parameters import params as driver_params
from sossdp_ray.search.scheduler import Scheduler

GAP, PIECE = 1e-3, 0.01


@dataclass(eq=False)
class MadeUp:
    """After work w its gap is floor + (1 + w / scale)^-power, of a cost of 1."""

    scale: float
    power: float = 2.0
    floor: float = 0.0
    step: float = PIECE
    quits_at: float = math.inf
    spent: float = 0.0

    @property
    def bound(self):
        return max(1 - self.floor - (1 + self.spent / self.scale) ** -self.power, 0.0)

    @property
    def alone(self):
        return self.scale * (GAP ** (-1 / self.power) - 1)

    def estimate(self, solve_state):
        ready = SearchEstimate(waiting=1, size=0, step=self.step, bound=self.bound)
        return ready if self.spent < self.quits_at else None


class Helper(MadeUp):
    bound = 0.0

    def estimate(self, solve_state):
        return SearchEstimate(waiting=1, size=0, step=self.step)


class Leaping(MadeUp):
    """It rests at its floor until it has done one unit of work."""

    @property
    def bound(self):
        return 1.0 if self.spent >= 1 else super().bound

    def estimate(self, solve_state):
        return replace(super().estimate(solve_state), may_leap=True)


def race(*searches, most=math.inf):
    """One worker's tasks until the gap is closed. Returns the scheduler, and its last view."""
    scheduler = Scheduler(list(searches))
    while True:
        bound = max(search.bound for search in searches)
        solve_state = SolveState(
            labels=None,
            centres=None,
            cost=1.0,
            target=1 - GAP,
            bound=bound,
            work=scheduler.done,
            task_work=PIECE,
            largest=0,
            workers=1,
        )
        scheduler.review(solve_state)
        if bound >= solve_state.target or scheduler.done >= most or not scheduler.racers:
            return scheduler, solve_state
        search = scheduler.choose(solve_state, is_busy=False, has_idle_worker=True).search
        search.spent += search.step
        scheduler.charge(search, search.step, PIECE)
        scheduler.note(search, search.step)


def test_a_race_usually_takes_little_more_than_its_best_search_alone():
    """It takes longest beside a search that starts quickly and then slows down."""
    rng = np.random.default_rng(0)
    ratios = []
    for count in rng.integers(2, 4, 100):
        searches = [MadeUp(rng.uniform(0.02, 0.3), rng.uniform(1.5, 4)) for _ in range(count)]
        ratios.append((race(*searches)[0].done - 0.1) / min(each.alone for each in searches))
    assert np.quantile(ratios, 0.95) <= 2.5
    assert max(ratios) <= 5


@pytest.mark.parametrize("floor", [0.1, 0.01])
def test_a_quick_start_that_stalls_loses_its_lead(floor):
    stalling, steady = MadeUp(0.002, floor=floor), MadeUp(0.3)
    assert race(stalling, steady)[0].done <= 1.5 * steady.alone


def test_the_best_bound_keeps_its_lead_while_it_may_leap():
    assert race(Leaping(0.002, floor=0.003), MadeUp(1.0))[0].done < 2.5


@dataclass(eq=False)
class Promising(MadeUp):
    """It says that so much more work will prove this bound."""

    promise: tuple[float, float] = (1.0, 0.0)

    def estimate(self, solve_state):
        return replace(super().estimate(solve_state), bound=self.promise[0], work=self.promise[1])


def test_a_sure_gain_soon_goes_before_a_proof_that_is_far_off():
    halving = Promising(1e-4, floor=0.1, promise=(0.95, 3.0))
    distant = Promising(1e9, promise=(1.0, 60.0))
    race(halving, distant, most=3.0)
    assert halving.spent > 3 * distant.spent


def test_a_losing_search_keeps_a_small_share():
    losing, winning = MadeUp(100.0), MadeUp(0.3)
    done = race(losing, winning)[0].done
    assert driver_params.least_share / 2 < losing.spent / done < 3 * driver_params.least_share


def test_a_long_task_waits_until_it_is_small_beside_the_work_done():
    giant, quick = MadeUp(1e3, step=50.0), MadeUp(0.05)
    race(giant, quick)
    assert giant.spent == 0


def test_a_long_task_runs_once_nothing_else_can():
    giant, quitter = MadeUp(1.0, step=50.0), MadeUp(1.0, quits_at=0.1)
    race(giant, quitter)
    assert giant.bound >= 1 - GAP and quitter.spent < 0.12


def test_a_helper_gets_a_share_but_keeps_no_race_alive():
    helper, quitter = Helper(1.0), MadeUp(9.0, quits_at=1.0)
    scheduler = race(helper, quitter)[0]
    assert not scheduler.racers and 0.1 < helper.spent < 0.5


def test_the_forecast_tells_a_near_gap_from_one_out_of_reach():
    near, stalled = MadeUp(0.3), MadeUp(0.01, floor=0.05)
    scheduler, solve_state = race(near, most=3.0)
    assert 0.5 < scheduler.work_left(solve_state) / (near.alone - 3) < 2
    scheduler, solve_state = race(stalled, most=3.0)
    assert scheduler.work_left(solve_state) > 1e9
