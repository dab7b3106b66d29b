"""The tunable values of k-medoids."""

from dataclasses import dataclass


@dataclass(slots=True)
class MedoidParameters:
    # --- The candidates that a round works on ---
    # Their lists first hold this many entries.
    first_entries: int = 500_000
    # They hold at least this many for each row.
    first_entries_per_row: int = 40
    # They grow by this factor if the other candidates cost too much of a round's bound.
    entries_growth: float = 1.6
    # Too much is this share of the gap that is left.
    lost_share: float = 0.3
    # They never hold more than this.
    most_entries: int = 30_000_000
    # This share of them goes to candidates that are drawn at random.
    random_share: float = 0.15
    # If a proof takes more work than this, most rounds only screen the candidates.
    screened_from: float = 1.0
    # A screen takes this work.
    screen_work: float = 0.3

    # --- The volume algorithm ---
    # A price starts this share of its row's scale above the row's cost.
    first_markup: float = 0.2
    # In a round it may rise by this share of the scale.
    first_reach: float = 0.2
    # That share is multiplied by this whenever the lists grow.
    reach_decay: float = 0.7
    # It never falls below this.
    least_reach: float = 0.04
    # The scale of a price that rises so far is multiplied by this.
    scale_growth: float = 3.0
    # The first step aims at this share of the gap.
    first_step: float = 0.1
    # At first a new subgradient has this share in the direction.
    first_averaging: float = 0.03
    # That share is multiplied by this after a slow round.
    averaging_decay: float = 0.5
    # A slow round closes less than this share of the gap.
    slow_share: float = 0.2
    # The share of a new subgradient never falls below this.
    least_averaging: float = 0.001
    # A child starts with this share, which is small since its parent's direction is nearly right.
    child_averaging: float = 0.004
    # A round takes at least this many iterations, divided by that share.
    memories: float = 2.5

    # --- When a node is branched ---
    # Progress is measured over this many rounds at the root.
    root_stall_rounds: int = 8
    # They must close this share of what is left of the gap.
    root_least_progress: float = 0.05
    # Below the root, one round must close this share.
    node_least_progress: float = 0.3

    # --- Swaps ---
    # A row lists the candidates up to this many times the cost of its third medoid.
    swap_reach: float = 1.1
    # Those lists hold at most this many entries.
    swap_entries: int = 4_000_000
    # Annealing starts at up to this temperature, as a share of a cluster's mean cost.
    temperature: float = 0.15
    # The fractional solution is rounded after this many rounds.
    rounds_per_rounding: int = 4
    # That gets this many times the work of those rounds.
    rounding_share: float = 0.5
    # A swap search gets at least the work of this many passes over its lists.
    least_passes: int = 6
    # It also gets this many times the work of making them.
    swap_work_factor: float = 2.0

    # --- Many rows for each medoid ---
    # Swaps work on a sample, if that has at most this share of the rows.
    most_sampled_share: float = 0.7
    # The medoids then move to the best members of their clusters, at most this many times.
    most_alternations: int = 12
    # This many of a cluster's cheapest members are compared, on as many random ones.
    central_members: int = 400
    # This many of those are measured on the whole cluster.
    tried_members: int = 16


params = MedoidParameters()
