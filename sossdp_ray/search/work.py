"""What each step costs, in units of about a second on one core.

The scheduler reads no clock, so that a seed repeats a solve. It goes by these figures, which
`python -m benchmarks.calibration` compares with the time that tasks really take.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class WorkModel:
    # --- Local search ---
    # One distance from a point to a centre.
    heuristic_distance: float = 2.8e-9
    # Each column of such a distance.
    heuristic_column: float = 1.2e-10
    # A point that need not be measured.
    heuristic_skip: float = 1.5e-9
    # What the interpreter adds to a call of the descent.
    heuristic_call: float = 5e-5
    # Each coordinate, in the passes over all the points that end a task.
    heuristic_coordinate: float = 2e-7
    # Each point and cluster or column, for the first clustering.
    heuristic_opening: float = 1e-8
    # The factor on that under a limit on load.
    opening_limited_factor: int = 20
    # A step of Lloyd's method under limits, beside its distances.
    heuristic_limited_step: float = 1.5e-4
    # An entry that a transport problem reads.
    heuristic_transport_entry: float = 3e-9
    # A call of HiGHS.
    heuristic_integer_call: float = 0.01
    # Each of its variables.
    heuristic_integer_variable: float = 6e-4
    # Each variable of a repair under general constraints.
    heuristic_repair_variable: float = 1.2e-3
    # Each pair of a point and a label, in a step under general constraints.
    heuristic_general_entry: float = 1e-8
    # An entry of the matrix, or a cluster, that a move with pair costs looks at.
    heuristic_pair_entry: float = 3e-9
    # An edge, in each contraction and each level's set-up.
    heuristic_contraction_edge: float = 5e-8

    # A dissimilarity of k-medoids, and each of its coordinates.
    medoid_pair: float = 1.5e-9
    medoid_coordinate: float = 3e-10
    # A coordinate of a squared distance that goes straight into a profit.
    medoid_fused_coordinate: float = 1.2e-10
    # A round of its prices.
    medoid_round: float = 4e-4
    # An entry of the lists, and a row, in one iteration.
    medoid_entry: float = 4e-10
    medoid_row: float = 8e-9
    # An entry that a swap looks at.
    medoid_swap_entry: float = 3e-9

    # Choosing a lattice's step.
    lattice_task: float = 0.1
    # A coordinate, as it is spread over the lattice.
    lattice_coordinate: float = 1.5e-8

    # --- The SDP ---
    # A node's task, beside its SDP.
    sdp_node: float = 3e-3
    # A subset's task, likewise.
    sdp_subset: float = 0.005
    # The least that a subset counts.
    sdp_least_subset: float = 1e-3
    # What the interpreter adds to an iteration of the ADMM.
    sdp_iteration: float = 3e-5
    # Each entry of Y in an iteration.
    sdp_entry: float = 8e-10
    # Each entry again, for each tracked vector.
    sdp_product: float = 7e-11
    # Each multiplication of a Rayleigh-Ritz step.
    sdp_ritz: float = 6e-10
    # Each entry of Y, where full eigendecompositions are used.
    sdp_dense_entry: float = 1.5e-9
    # Each entry again there, for each vector.
    sdp_dense_product: float = 8e-11
    # Each entry of such a decomposition.
    sdp_spectrum_entry: float = 6e-9
    # Each unit of the cube of its size.
    sdp_spectrum_cube: float = 1.2e-11
    # Each term of a cut in a sweep.
    sdp_cut_term: float = 6e-10
    # Proving a bound.
    sdp_proof: float = 1e-3
    # Each entry of Y in that proof.
    sdp_proof_entry: float = 2e-8
    # A subset's SDP takes about its size to this power.
    subset_size_power: float = 2.3
    # A round with its separation, over its iterations.
    round_factor: float = 1.5
    # The vectors that are usually tracked for each cluster.
    usual_vectors: int = 6
    # The terms that the cuts usually have for each point.
    usual_cut_terms: int = 300
    # An entry of an ADMM step, in multiply-adds of a matrix product.
    step_operations: int = 20
    # Each point of a star's growth, likewise.
    star_operations: int = 30

    # --- Partitions into subsets ---
    # Trying one partition.
    split_trial: float = 0.03
    # Each point of it.
    split_point: float = 4e-6
    # Each coordinate of it.
    split_coordinate: float = 1.5e-7

    # --- The fit of the prices ---
    # Setting up a task.
    fit_task: float = 5e-4
    # Each point of that.
    fit_setup_point: float = 3e-8
    # Each multiplication that turns the points onto their principal axes.
    fit_turn: float = 1.5e-9
    # Each coordinate, in splitting the groups.
    fit_grouping: float = 1e-7
    # A round.
    fit_round: float = 1.5e-3
    # Each point in a step.
    fit_point: float = 6e-8
    # Each pair of a point and a near centre in a step.
    fit_entry: float = 2.5e-10
    # The factor on that under a limit on load.
    limited_entry_factor: int = 7
    # The factor for a centre that a whole block pays.
    block_entry_factor: int = 4
    # Choosing a box to branch on.
    fit_branching: float = 0.02
    # Each cluster and centre, in a draw from the fractional solution.
    fit_draw: float = 1e-8
    # Each coordinate, in polishing a draw for recombination.
    fit_polishing: float = 6e-6
    # A set-covering problem.
    fit_recombination: float = 0.01
    # Each cluster in it.
    fit_recombined_cluster: float = 3e-4
    # What is expected of a root in the plane.
    fit_expected_root: float = 0.05
    # Each point of that root.
    fit_expected_point: float = 1e-5
    # The factor on that root under a limit on load.
    root_limited_factor: int = 5
    # The factor on it for each further column.
    root_column_factor: float = 1.8
    # What is expected of a first fit for each group.
    fit_expected_group: float = 1e-5

    # --- The cover ---
    # A cell.
    cover_cell: float = 7e-8
    # Each pair of a cell and a point.
    cover_pair: float = 1.8e-10
    # Each entry that is copied into a block.
    cover_entry: float = 1.6e-9
    # A pass of quartering, over a cell.
    quartering_factor: float = 1.6

    # --- Prices with types, and enumeration ---
    # What the interpreter adds to an evaluation.
    typed_step: float = 1.5e-4
    # Each point in a step of L-BFGS.
    typed_point: float = 1.5e-7
    # Each pair of a point and a cell, in each pass.
    typed_entry: float = 2e-10
    # A cell of a cover, beside its pairs.
    typed_cell: float = 2e-6
    # A cell, a point and an axis, in multiply-adds of a matrix product.
    typed_operations: int = 10
    # What is expected of a round, for each pair of a point and a centre of the pools.
    typed_round_pair: float = 2e-7
    # Each point and label of a partial labelling.
    enumeration_entry: float = 2e-8

    # --- The spectral bound and the line ---
    # Each coordinate.
    spectral_coordinate: float = 2e-8
    # Each multiplication of the scatter matrix.
    spectral_product: float = 4e-11
    # Each unit of the cube of the columns.
    spectral_cube: float = 3e-10
    # Each pair of a point and a group.
    spectral_group: float = 1.5e-9
    # The ADMM on the groups.
    spectral_signs: float = 0.4
    # Each point.
    line_point: float = 1e-6


WORK = WorkModel()
