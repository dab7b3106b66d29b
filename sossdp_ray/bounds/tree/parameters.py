"""The tunable values of the branch-and-cut tree.

Those of its SDPs are in `bounds/sdp/parameters.py`.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class TreeParameters:
    # Below this progress (see `Goal`), branching pays better than more rounds.
    least_progress: float = 0.1
    # An SDP's scale is at least this share of the target, even if its merges cost nearly all.
    least_scale: float = 1e-6
    # A root is expected to need this many rounds, until it has shown otherwise.
    usual_rounds: int = 12
    # One round is expected to close most of a gap this wide.
    one_round_gap: float = 0.5
    # A root whose round takes this much work is slow.
    slow_round_work: float = 1.0
    # A slow root is expected to need more rounds for a gap below this.
    easy_gap: float = 0.005
    # A node that lists far pairs, or has cuts on loads, counts as this many times larger.
    long_rows_factor: float = 1.6
    # With pair costs, a root of more points than this is solved only if the tree is asked for.
    most_pair_points: int = 8000
    # A node pauses after this share of its work so far, so that a large state seldom travels.
    pause_share: float = 0.2

    # --- The search for any feasible clustering ---
    # A clique of cannot-links is sought from this many points.
    clique_starts: int = 30
    # It is sought among at most this many.
    clique_most_points: int = 600
    # This many candidates are judged by their links.
    clique_lookahead: int = 40
    # The far pairs among this many rows are listed.
    listed_rows: int = 2000
    # Under limits, the heuristic is tried at depths that are multiples of this.
    heuristic_every: int = 4


params = TreeParameters()
