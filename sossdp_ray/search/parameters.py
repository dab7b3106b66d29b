"""The tunable values of the scheduler and the driver's loop."""

from dataclasses import dataclass


@dataclass(slots=True)
class DriverParameters:
    # --- Sharing the work among the searches ---
    # A search that seems to be losing gets this share of the work.
    least_share: float = 0.05
    # One that proves no bound gets this share.
    helper_share: float = 0.3
    # The searches race to leave this share of the gap, or else to reach the target.
    far_goal: float = 0.2
    # They also race to leave this share.
    near_goal: float = 0.6
    # The work for that nearer goal counts this many times.
    near_goal_factor: float = 6.0
    # Until it is measured, a gap is taken to fall as the work to minus this power.
    usual_power: float = 1.0
    # A measured power is kept within this range.
    power_range: tuple[float, float] = (0.1, 4.0)
    # A task of more than this share of the work so far must be saved up for.
    short_task_share: float = 0.25
    # A leader that may close the gap at once is taken to need this many times its work so far.
    leader_factor: float = 4.0
    # A search whose next task is longer than this cannot lead until as much has been done.
    long_task_work: float = 5.0
    # A search saves up at most this many tasks, so that it cannot take over after a rest.
    most_credit: int = 3

    # --- Tasks ---
    # From this share of the work, a search's only task may use all the cores.
    all_cores_share: float = 0.7
    # A task should pause after this share of the work so far.
    pause_share: float = 0.1
    # That work stays within this range.
    pause_range: tuple[float, float] = (0.03, 0.5)
    # After this many losses of a task, its part is left with the bound that it has.
    most_losses: int = 5
    # A first clustering of less work than this is done before an actor has started.
    remote_opening_work: float = 0.5

    # --- Checkpoints ---
    # At least this many seconds lie between two saves.
    save_seconds: float = 2.0
    # That time grows to this share of the time that the solve has run.
    save_age_share: float = 0.05
    # It grows up to this many seconds.
    longest_save_seconds: float = 600.0
    # Saving takes at most this share of the driver's time.
    save_time_share: float = 0.03


params = DriverParameters()
