"""The tunable values of the price bound with types. Its first incumbent costs 1."""

from dataclasses import dataclass


@dataclass(slots=True)
class TypeParameters:
    # --- The fit ---
    # It begins at this temperature.
    first_temperature: float = 0.05
    # A round multiplies the temperature by this, if its new centres gained little.
    cooling: float = 0.6
    # Little is this share of the temperature.
    cooling_gain: float = 0.5
    # It cools down to this share of the gap asked for.
    coldest_share: float = 0.1
    # Nor does it cool below this share of what it is short of the target.
    coldest_share_of_estimate: float = 0.25
    # It ends after this many rounds at that temperature.
    cold_rounds: int = 6
    # It ends after this many if it plainly cannot reach the target.
    short_cold_rounds: int = 2
    # It ends after this many rounds in any case.
    most_rounds: int = 60
    # A payment is smoothed over this many temperatures, times the size of its price.
    hinge_width: float = 2.0
    # A round takes this many steps of L-BFGS.
    steps: int = 50
    # A round tries this many new centres for each cluster.
    new_centres: int = 24
    # A new pool is filled with this many such batches.
    first_admissions: int = 2
    # Each centre climbs this many steps.
    climbs: int = 4
    # The pool keeps this many centres for each cluster.
    pool_size: int = 50
    # A task needs this many bytes for each pair of a point and a centre of the pool.
    bytes_per_pair: int = 40
    # A round moves a rule's shift by about this many times its size and the temperature.
    shift_reach: float = 10.0
    # L-BFGS takes a shift to be of this size.
    shift_scale: float = 0.3

    # --- The knapsack cuts ---
    # A node has at most this many.
    most_knapsacks: int = 3
    # Their points are left out with more than this share.
    least_outlier_share: float = 0.02
    # A new one is violated by more than this many rows.
    least_violation: float = 0.1

    # --- The tree ---
    # A child begins at this many times its parent's gap as its temperature.
    child_temperature: float = 0.3
    # A node that stays open draws this many clusterings from its fractional solution.
    draws: int = 3
    # No node is deeper than this.
    deepest: int = 40

    # --- The cover ---
    # The means are bounded on all the principal axes, if at most this many matter.
    most_axes: int = 10
    # Otherwise they are bounded on this many, and the scatter on the rest is dropped.
    axes_of_wide_data: int = 8
    # Axes do not matter if together they hold less than this share of the gap asked for.
    negligible_share: float = 0.2
    # A cover is due when it is expected to leave this share of the gap that is proved.
    due_share: float = 0.6
    # It may give up this share of the gap that the fit expects to leave.
    slack_share: float = 0.1
    # If the fit expects to pass the target, it may give up this share of the room.
    room_share: float = 0.9
    # It may give up this share of the gap asked for in any case.
    least_slack_share: float = 0.03
    # The fit goes on for this share of the last cover's work, before the next.
    fit_share: float = 0.5
    # Cells are halved if they have this share of the highest cell's excess.
    halving_share: float = 0.6
    # It may take this many times all the work before it.
    work_factor: float = 1.5
    # It has at most this many cells for each type.
    most_cells: int = 2_000_000
    # This many cells are halved between two checks for a stop.
    cells_at_once: int = 4000
    # The middles of this many of the highest cells are tried as centres.
    probes: int = 16


params = TypeParameters()
