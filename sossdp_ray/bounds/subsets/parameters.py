"""The tunable values of the subset search.

A partition's *loss* is the share of the cost that its subsets save by clustering on their own.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class SubsetParameters:
    # --- Choosing a partition ---
    # On fewer points, the root is about as quick as any partition.
    least_points: int = 900
    # A subset has at least this many points.
    smallest_subset: int = 200
    # It has at least this many for each cluster.
    points_per_cluster: int = 20
    # Beyond this many clusters, the odds grow that no partition can prove the gap.
    easy_clusters: int = 3
    # So they do below this gap.
    easy_gap: float = 1e-3
    # Up to this size the root soon gives a bound, so only a winning partition is run.
    quick_root_points: int = 4000
    # These factors on the number of copies of influential points are tried.
    sharings: tuple[float, ...] = (0.4, 1.0, 2.0)
    # Beyond this share of the points in one subset, the root is the better bargain.
    largest_share: float = 0.65
    # One step tries these multiples of its first size.
    size_multiples: tuple[int, ...] = (1, 2, 4)
    # A partition *wins* if it loses at most this share of the allowed gap.
    winning_loss: float = 0.55
    # The loss is estimated on this many subsets.
    sampled_subsets: int = 16
    # Copies grow as influence to this power, so that true outliers reach every subset.
    sharing_power: float = 1.5
    # Balancing tries this many partners for each piece.
    swap_trials: int = 30
    # One call of its kernel makes this many multiplications, so that a stop is heard soon.
    products_per_call: float = 3e7

    # --- A pass over the subsets ---
    # The subsets aim at this share of the allowed gap, so that one pass is enough.
    gap_share: float = 0.95
    # They are bounded again if the partition loses less than this share of the gap.
    retry_loss: float = 0.85
    # With up to this many subsets, each one's centres are tried on the whole problem.
    hints_up_to: int = 16
    # With up to this many, their warm starts are kept for a second try.
    warm_starts_up_to: int = 64
    # A subset is never asked for less than this share of the allowed gap.
    least_gap_share: float = 0.1
    # Nor for less than this share of the amount by which the loss exceeds that gap.
    least_excess_share: float = 0.5
    # The subsets are judged too small once this many, and most so far, have stalled.
    least_stalls: int = 4
    # The first estimate of the loss counts as this many subsets.
    loss_prior: int = 8
    # A subset is expected to take this many rounds, until some are measured.
    usual_rounds: int = 8
    # A subset's SDP ends below this progress (see `Goal`), as it cannot branch.
    least_progress: float = 0.05
    # It ends below this progress if it is expected to stall.
    hurried_progress: float = 0.5

    # --- The sketch: one round on each subset, for an early bound ---
    # In up to this many columns, prices give a first bound sooner.
    sketch_beyond_columns: int = 8
    # On up to this many points, the root gives one soon enough.
    sketch_beyond_points: int = 2000
    # It does not if k is so large that its first round takes this much work.
    slow_round_work: float = 2.0
    # A sketch's subset has this many points for each cluster.
    sketch_points_per_cluster: int = 100
    # It stays within these sizes, up to which a round's work for each point hardly grows.
    sketch_sizes: tuple[int, int] = (400, 800)
    # But it has at least this many points for each cluster.
    sketch_least_per_cluster: int = 4
    # Beyond this work, a sketch that cannot prove the gap has the least of those sizes.
    long_sketch_work: float = 25.0
    # A sketch is expected to leave this gap.
    sketch_gap: float = 0.1
    # If whole rounds would take more work than this, each subset gets only part of one.
    sketch_work: float = 4.0
    # That part is at least this.
    least_part_of_round: float = 0.3

    # --- The draft: further rounds on the sketch's subsets that are still loose ---
    # It asks this gap of a subset, if the sketch left over twice as much.
    draft_gap: float = 0.008
    # From this gap up, a draft may be enough.
    loose_gap: float = 0.004
    # These are the rounds of the sketch, and then of each turn of the draft.
    draft_rounds: tuple[int, ...] = (1, 4, 10)
    # A turn is expected to close this share of a subset's gap.
    draft_gain: float = 0.45
    # A later partition that does not win has subsets of this many times the draft's size.
    size_after_draft: float = 1.5
    # A draft goes first if a stronger pass has this many times its work left.
    draft_first_ratio: float = 2.0
    # It also does while it leaves this many times the gap asked for.
    draft_far_ratio: int = 30
    # If it leaves more than this many times that gap, later passes will need more rounds.
    draft_easy_ratio: int = 6
    # They are expected to need at most this many times the usual number.
    most_rounds_factor: float = 4.0
    # Beyond this many workers, one is spared to choose a partition beside the draft.
    few_workers: int = 3


params = SubsetParameters()
