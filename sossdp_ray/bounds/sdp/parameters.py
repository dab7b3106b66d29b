"""The tunable values of a node's SDP, for the tree and the subsets alike.

The margins of the safe bound are not tunable, and stand in `safe.py`.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class SdpParameters:
    # --- The ADMM ---
    # The cuts change after this many iterations.
    iterations_per_round: int = 20
    # Rounds get shorter at a high rank, down to this many.
    least_iterations: int = 14
    # This is the usual factor of over-relaxation.
    over_relaxation: float = 1.85
    # It falls to this at a high rank.
    least_relaxation: float = 1.5
    # A projection onto the cuts takes this many of Hildreth's sweeps.
    sweeps: int = 2
    # A round whose estimate falls multiplies the penalty by this.
    damping: float = 0.6
    # All such factors together are at least this.
    least_damping: float = 0.15
    # Such a round also raises the *caution*, a number from 0 to 1, by this.
    caution_step: float = 0.5
    # Any other round multiplies the caution by this.
    caution_decay: float = 0.9
    # This is the over-relaxation at full caution.
    cautious_relaxation: float = 1.2
    # Full caution adds this many sweeps.
    cautious_sweeps: int = 5
    # Above this many times k + 1, the penalty grows with the rank.
    plain_rank: int = 5
    # This is the power with which the penalty follows the rank.
    penalty_power: float = 0.7
    # If the clusters' weights are nearly equal, the penalty is at most this over root k.
    even_sizes_penalty: float = 0.6
    # This many times the rank are then tracked, or the proof lags far behind.
    even_sizes_width: float = 1.25
    # From this many tracked vectors for each point, full eigendecompositions are quicker.
    dense_from: float = 0.18
    # Up to this many first-order steps lie between two of those.
    first_order_steps: int = 6
    # Such a step may use this many times the vectors that count.
    first_order_spare: float = 1.2
    # A tracked vector that is this near to counting in Y is kept.
    tracking_margin: float = 0.001
    # Weights are *nearly equal* if a cluster's least is this share of the mean.
    even_sizes_share: float = 0.7
    # From this many columns, distances come faster from a matrix product.
    gram_from_columns: int = 48
    # The penalty is this times the widest cluster's scatter, with which the dual grows.
    penalty_per_scatter: float = 2.0
    # It starts within this range.
    penalty_range: tuple[float, float] = (0.04, 2.0)
    # For a graph it is this times the mean of the cost's diagonal.
    graph_penalty: float = 2.0
    # Splitting a cluster is taken to save this share of its main axis's scatter.
    split_gain: float = 0.7

    # --- The ADMM with a penalty for each point ---
    # It is used once some point's scale is this large.
    scaling_from: float = 4.0
    # This share of the points' mean spread is added to each one's.
    least_spread: float = 0.003
    # All scales are multiplied by this, which lowers the penalty by its fourth power.
    scale_factor: float = 0.8
    # No cuts are sought while a round gains more than this share of the gap that is left.
    cuts_wait_above: float = 0.5

    # --- Separation ---
    # A round grows this many stars from each hub.
    stars_per_hub: int = 12
    # Above this many times k + 1, it grows more, in proportion to the rank.
    harder_separation_rank: int = 3
    # It grows at most this many times more.
    most_separation_factor: float = 5.0
    # A round grows cliques from this many points.
    clique_starts: int = 64
    # The search for remainder cuts has one start for this many points.
    points_per_remainder_start: int = 5
    # It has at least this many starts.
    least_remainder_starts: int = 40
    # It has at most this many.
    most_remainder_starts: int = 500
    # It climbs this many steps from each.
    remainder_climbs: int = 12
    # A round adds at most this many remainder cuts.
    new_remainders: int = 50
    # A node holds at most this many.
    most_remainders: int = 200
    # One is added if it is violated by this share of a cluster's mean weight.
    remainder_violation: float = 5e-4
    # They are sought if unions of clusters skip weights of this share of the mean.
    remainder_window: float = 0.15
    # A cut's curvature is multiplied by this, as it grows with the multiplier.
    remainder_curvature: float = 2.0

    # --- When a node ends, and when it proves its bound ---
    # Progress is measured over this many rounds.
    stall_rounds: int = 5
    # After this many rounds, Z has changed enough to be given to the heuristic.
    rounds_per_hint: int = 3
    # A proof may give up this share of the gap to the incumbent.
    proof_loss: float = 0.02
    # A watched node first proves its bound after this much work.
    first_proof_work: float = 0.02
    # It proves it again once its work has grown by this factor.
    proof_growth: float = 1.6
    # Its gap must also have shrunk by this factor.
    proof_gain: float = 0.9
    # A proof tries this many levels.
    proof_attempts: int = 12
    # The first is suggested in float32, if each cluster may lose this share of the slack's norm.
    float32_proof_from: float = 3e-6
    # That takes up to this many Rayleigh-Ritz steps.
    most_proof_steps: int = 6
    # On up to this many points, a full eigendecomposition in float64 takes little memory.
    exact_spectrum_up_to: int = 3500
    # From this many vectors for each point, it is quicker than refining them.
    exact_spectrum_from: float = 0.15
    # A proof that may lose this much stores its slack in float16.
    float16_from: float = 1e-6

    # --- Clarabel ---
    # Scaled costs are lowered to this, which keeps the bound valid and well conditioned.
    clarabel_cost_cap: float = 1e3
    # An interior point leaves multipliers of up to this on cuts that are not tight.
    clarabel_inactive: float = 1e-7


params = SdpParameters()
