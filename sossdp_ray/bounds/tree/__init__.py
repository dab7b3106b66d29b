"""Branch and cut on pairs of points, with an SDP at each node."""
