"""The tunable values of the upper bounds.

Values that a kernel reads stand beside that kernel.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class HeuristicParameters:
    # --- The first clustering ---
    # Larger data is searched on a sample of this many points.
    sample: int = 6000
    # The sample has this many more for each cluster.
    sample_per_cluster: int = 100
    # This many starts of k-means++ come before the searches begin.
    first_starts: int = 10
    # Then this many times their work goes into moving centres.
    first_relocation_factor: int = 2
    # Neither takes more work than this.
    first_work: float = 0.1
    # With pair costs they take this much, as the root's solution is the better start.
    first_pair_work: float = 0.01
    # One pass of all the trials of a search makes at most this many multiplications.
    products_per_search: float = 4e8

    # --- How long the heuristic goes on ---
    # It works until it has spent this many times what its last success took.
    patience: float = 3.0
    # From then on it gets this share of all the work.
    later_share: float = 0.04
    # A gain of this share of the gap asked for counts as a success.
    least_gain: float = 0.02
    # Before it first gives up, it has this work for each point and pair of clusters.
    least_work: float = 2e-8
    # Under limits a trial is dear, so that share and that work are multiplied by this.
    limited_factor: int = 4

    # --- Hartigan's descent ---
    # A descent calls its kernel at most this often.
    most_calls: int = 50
    # Each call does this much work, so that a stop is heard soon.
    work_per_call: float = 0.25
    # It measures at least this many distances for each point, to pay for its set-up.
    least_distances_per_call: int = 20
    # A pass that saves less than this share of the cost is the last.
    settled: float = 1e-9
    # From this many centres, a k-d tree finds the near ones.
    tree_from_centres: int = 48
    # It does so in up to this many columns.
    tree_up_to_columns: int = 8
    # A point may then move to this many near centres for each column.
    near_centres_per_column: int = 8

    # --- Under constraints ---
    # One repair of the cannot-links takes this many steps for each point.
    tabu_steps_per_point: int = 20
    # It checks for a stop after this many look-ups.
    tabu_lookups_per_call: float = 6e7
    # Dominated points are sought in a graph of up to this many.
    dominance_up_to: int = 2500
    # The far pairs of up to this many rows are all listed at once.
    far_pairs_listed_up_to: int = 600
    # On more rows, broken pairs are added in up to this many rounds.
    link_rounds: int = 60
    # A round adds at most this many.
    new_links: int = 3000
    # Lloyd's method takes at most this many steps.
    lloyd_steps: int = 100
    # It ends when a step saves less than this share of the cost.
    lloyd_settled: float = 1e-5
    # A centre overshoots its mean by this share of its move, until that first fails.
    momentum: float = 0.8
    # Integer programmes of these breadths are tried in turn.
    integer_breadths: tuple[int, ...] = (12, 50, 200)
    # The points are assigned afresh at most this often.
    reassignments: int = 3
    # Moves and swaps take at most this many passes.
    exchange_passes: int = 30
    # Swaps are tried on up to this many points.
    swaps_up_to: int = 4000
    # From this many points, a trial is judged roughly before it is finished.
    screened_from: int = 40
    # From this many columns, distances come from a matrix product.
    products_from_columns: int = 12
    # From this many points, a part of them gives a transport problem its first multipliers.
    transport_coarse_from: int = 4000
    # That part is one in this many.
    transport_coarsening: int = 4

    # --- Under general constraints ---
    # An assignment under limits is smoothed by this share of a point's mean cost.
    assignment_temperature: float = 0.02
    # Its multipliers take this many steps of L-BFGS for each step of Lloyd's method.
    assignment_steps: int = 8
    # A trial is finished unless its rough cost is above the best by this share.
    finishing_margin: float = 1e-3
    # Under limits the rough cost errs downwards, and must be below the best by this share.
    limited_finishing_margin: float = 3e-4
    # Repairs with about these numbers of moves are tried in turn.
    repair_moves: tuple[int, ...] = (120, 1000, 20_000)
    # A repair may cost this share more than the best one.
    repair_gap: float = 2e-4
    # Before the heuristic first gives up, it has this work for each point and cluster.
    general_least_work: float = 4e-5
    # A descent makes at most this many single moves, and tries as many for each.
    general_moves: int = 40
    # With outliers, this share of the starts are drawn uniformly.
    uniform_seeding_share: float = 0.7

    # --- With pair costs ---
    # Up to this many points, a kernel's clusterings are polished on its whole matrix.
    polished_up_to: int = 2500
    # A graph is contracted until it has this many vertices for each cluster.
    coarsest_per_cluster: int = 8
    # This many vertices for each cluster, the best on their own, are left out of a contraction.
    spared_per_cluster: int = 2
    # Large changes are tried on the levels of up to this many vertices.
    searched_vertices: int = 200
    # They may have this many more for each cluster.
    searched_per_cluster: int = 20
    # Each such level gets this many trials for each cluster.
    trials_per_cluster: int = 4
    # Annealing starts at this temperature, as a multiple of the mean weight of an edge.
    first_temperature: float = 0.8
    # On the way back to the whole graph, it takes this many sweeps on each level.
    level_sweeps: int = 30
    # A trial takes this many.
    trial_sweeps: int = 5
    # Then up to this many sweeps take only moves that pay.
    cold_sweeps: int = 60
    # Before the heuristic first gives up on a graph, it runs this many tasks.
    least_graph_tasks: int = 8


params = HeuristicParameters()
