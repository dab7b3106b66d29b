"""The tunable values of k-medoids."""

from dataclasses import dataclass


@dataclass(slots=True)
class MedoidParameters:
    # --- The candidates that a round works on ---
    # Their lists first hold this many entries.
    first_entries: int = 500_000
    # They grow by this factor if the other candidates cost too much of a round's bound.
    entries_growth: float = 1.6
    # Too much is this share of the gap that is left.
    lost_share: float = 0.3
    # They never hold more than this.
    most_entries: int = 30_000_000
    # This share of them goes to candidates that are drawn at random.
    random_share: float = 0.15
    # Beyond this many pairs of a row and a candidate, most rounds only screen the candidates.
    screened_from: float = 3e8
    # A screen looks at this many pairs.
    screened_pairs: float = 1e8

    # --- The volume algorithm ---
    # A round at the root takes this many iterations.
    root_iterations: int = 200
    # One below the root takes this many.
    node_iterations: int = 60
    # In a round a price may rise by this share of its row's scale.
    reach: float = 0.25
    # The first step aims at this share of the gap.
    first_step: float = 0.1
    # A round begins with a step of at least this.
    least_step: float = 0.02
    # A new subgradient has this share in the direction.
    averaging: float = 0.03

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
    temperature: float = 0.03
    # The fractional solution is rounded after this many rounds.
    rounds_per_rounding: int = 4
    # That gets this many times the work of those rounds.
    rounding_share: float = 0.5
    # A swap search gets at least the work of this many passes over its lists.
    least_passes: int = 6


params = MedoidParameters()
